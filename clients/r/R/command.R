# Running one of PrIDE's commands. Its arguments go to the process directly, through no shell.

# How long an interrupted command may take to cancel its run and stop its daemons.
SECONDS_TO_CANCEL <- 30

find_command <- function(command) {
  folder <- optional_text(getOption("pride.bin"), "options(pride.bin)") %||% Sys.getenv("PRIDE_BIN")
  # Sys.which() would start a shell.
  folders <- if (nzchar(folder)) folder else strsplit(Sys.getenv("PATH"), .Platform$path.sep)[[1]]
  paths <- file.path(path.expand(folders), command)
  path <- paths[utils::file_test("-x", paths) & !dir.exists(paths)][1]
  if (is.na(path)) {
    fail(
      "Cannot find the command ", command, if (nzchar(folder)) paste(" in", folder) else " on PATH",
      ". Install PrIDE, and name the folder of its commands with ",
      "options(pride.bin = \".venv/bin\") or the environment variable PRIDE_BIN."
    )
  }
  path
}

# The JSON that the command at `path` prints, as nested lists.
#
# Its progress lines become messages as they arrive, and its error becomes an R error. `variables`
# are added to its environment. If R leaves this function early, as on an interrupt, the command
# gets SIGINT.
run_command <- function(path, arguments, variables = character()) {
  process <- processx::process$new(
    path, arguments,
    stdout = "|", stderr = "|", encoding = "UTF-8",
    env = c("current", PYTHONIOENCODING = "utf-8", variables)
  )
  on.exit(cancel_command(process))
  said <- follow_command(process)
  status <- process$get_exit_status()
  if (length(said$error)) {
    fail(sub("^Error: ", "", paste(said$error, collapse = "\n")))
  }
  if (status != 0) {
    fail(basename(path), " stopped with the status ", status, ". ", said$last_line)
  }
  if (!jsonlite::validate(said$output)) {
    fail(basename(path), " printed no JSON. Check that ", path, " is PrIDE's command.")
  }
  jsonlite::parse_json(said$output)
}

# Read a `process` until it ends or the `deadline` passes, and show its progress lines.
#
# The result has its standard `output`, the lines of its `error`, and the `last_line` of standard
# error, which explains a crash. An error starts with "Error: " and runs to the end.
follow_command <- function(process, deadline = Inf) {
  output <- error <- last_line <- character()
  has_more <- function() process$is_incomplete_output() || process$is_incomplete_error()
  while ((has_more() || process$is_alive()) && Sys.time() < deadline) {
    if (has_more()) process$poll_io(200) else process$wait(200)
    output <- c(output, process$read_output())
    for (line in process$read_error_lines()) {
      if (length(error) || startsWith(line, "Error: ")) error <- c(error, line) else message(line)
      last_line <- line
    }
  }
  list(output = paste(output, collapse = ""), error = error, last_line = last_line)
}

# Ask a `process` that still runs to cancel its run, and kill it if it does not end in time.
cancel_command <- function(process) {
  on.exit(process$kill())
  if (process$is_alive()) {
    process$interrupt()
    for (line in follow_command(process, Sys.time() + SECONDS_TO_CANCEL)$error) message(line)
  }
}
