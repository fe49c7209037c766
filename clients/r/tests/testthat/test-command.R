frame <- data.frame(id = 1:3, y = c(1, 3, 2), x = 1:3)
ask <- function() pride_lab(y ~ x, frame, list(registry = frame[c("id", "x")]), "id", epsilon = 1)

test_that("commands are found by the option, then the variable, then PATH", {
  folders <- vapply(rep("pride-lab", 3), local_command, "", "true", environment(), USE.NAMES = FALSE)
  withr::local_options(pride.bin = folders[1])
  withr::local_envvar(PRIDE_BIN = folders[2])
  withr::local_path(folders[3])
  expect_equal(dirname(find_command("pride-lab")), folders[1])
  options(pride.bin = NULL)
  expect_equal(dirname(find_command("pride-lab")), folders[2])
  Sys.setenv(PRIDE_BIN = "")
  expect_equal(dirname(find_command("pride-lab")), normalizePath(folders[3]))
  options(pride.bin = R.home())
  expect_error(ask(), "Cannot find the command pride-lab in .*PRIDE_BIN", class = "pride_error")
})

test_that("arguments pass through no shell", {
  folder <- local_command("pride-lab", r"(printf '"%s"' "$1")")
  argument <- "$(echo a) `echo b`; * 'c'"
  expect_equal(run_command(file.path(folder, "pride-lab"), argument), argument)
})

test_that("a progress line is shown while the command still runs", {
  folder <- local_command("pride-lab", c(
    "echo waiting >&2",
    "for i in $(seq 200); do [ -e \"$1\" ] && echo true && exit; sleep 0.05; done; echo false"
  ))
  seen <- file.path(folder, "seen")
  was_seen_in_time <- withCallingHandlers(
    run_command(file.path(folder, "pride-lab"), seen),
    message = function(message) {
      file.create(seen)
      invokeRestart("muffleMessage")
    }
  )
  expect_true(was_seen_in_time)
})

test_that("an error has all lines of the command's message, and leaves no file", {
  local_command("pride-lab", r"(printf 'started\nError: It failed.\nDo this.' >&2; exit 2)")
  expect_message(expect_error(ask(), "^It failed.\nDo this.$", class = "pride_error"), "^started\n$")
  expect_length(folders_of_calls(), 0)
})

test_that("an error names a data frame, and not its temporary file", {
  local_command("pride-lab", r"(echo "Error: $TMPDIR/registry.csv has no feature." >&2; exit 1)")
  expect_error(ask(), "^registry's data frame has no feature.$", class = "pride_error")
})

test_that("a crash and stray output are errors", {
  local_command("pride-lab", "echo MemoryError >&2; exit 3")
  expect_error(suppressMessages(ask()), "stopped with the status 3. MemoryError", class = "pride_error")
  local_command("pride-lab", "echo hello")
  expect_error(ask(), "printed no JSON", class = "pride_error")
})

test_that("only the user can read the files of a call", {
  local_command("pride-lab", r"(echo Error: $(ls -ld "$TMPDIR" "$TMPDIR"/* | cut -c1-10) >&2; exit 1)")
  expect_error(ask(), "^drwx------( -rw-------){5}$")
})

test_that("an interrupt reaches the command as SIGINT, and leaves no file", {
  local_command("pride-lab", c(
    "trap 'echo cancelled >&2; exit 130' INT",
    "echo started >&2",
    "for i in $(seq 600); do sleep 0.1; done"
  ))
  process <- local_r_process(quote({
    frame <- data.frame(id = 1:3, y = 1:3, x = 1:3)
    tryCatch(
      pride_lab(y ~ x, frame, list(registry = frame), "id"),
      interrupt = function(condition) cat("files left:", length(list.files(tempdir(), "^pride-")))
    )
  }))
  lines_until(process, "started")
  process$interrupt()
  expect_equal(process$read_all_error_lines(), "cancelled")
  expect_equal(process$read_all_output(), "files left: 0")
})
