# The processes that tests start: PrIDE's commands, scripts in their place, and a second R.

skip_without_commands <- function() {
  found <- tryCatch(find_command("pride-lab"), pride_error = function(error) NULL)
  skip_if(is.null(found), "PrIDE's commands are not installed")
}

# Put a shell script with these `lines` in the place of a `command`, until the test ends.
local_command <- function(command, lines, envir = parent.frame()) {
  skip_on_os("windows")
  folder <- withr::local_tempdir(.local_envir = envir)
  writeLines(c("#!/bin/sh", lines), file.path(folder, command))
  Sys.chmod(file.path(folder, command), "0700")
  withr::local_options(pride.bin = folder, .local_envir = envir)
  folder
}

# A second R process that runs the quoted `code` with this package, until the test ends.
local_r_process <- function(code, envir = parent.frame()) {
  script <- withr::local_tempfile(.local_envir = envir)
  setup <- bquote({
    .libPaths(.(.libPaths()))
    options(pride.bin = .(getOption("pride.bin")))
    library(pride)
  })
  writeLines(c(deparse(setup), deparse(code)), script)
  process <- processx::process$new(
    file.path(R.home("bin"), "Rscript"), script,
    stdout = "|", stderr = "|", env = c("current", R_TESTS = "")
  )
  withr::defer(process$kill(), envir)
  process
}

# Wait until `is_met()` is true, and fail after a minute.
wait_until <- function(is_met) {
  deadline <- Sys.time() + 60
  while (!is_met()) {
    if (Sys.time() > deadline) stop("Gave up waiting for: ", deparse1(body(is_met)))
    Sys.sleep(0.05)
  }
}

# The lines of a `process`'s standard error, up to one that has the `text`.
lines_until <- function(process, text) {
  lines <- character()
  wait_until(function() {
    lines <<- c(lines, process$read_error_lines())
    any(grepl(text, lines, fixed = TRUE))
  })
  lines
}

folders_of_calls <- function() {
  list.files(tempdir(), "^pride-")
}
