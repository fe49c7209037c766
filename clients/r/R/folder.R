# The temporary folder that holds the files of one call.

# Call `work` with a new folder that only this user can enter, and remove it however that ends.
with_private_folder <- function(work) {
  folder <- tempfile("pride-", tempdir(check = TRUE))
  on.exit(unlink(folder, recursive = TRUE, force = TRUE, expand = FALSE))
  if (!dir.create(folder, showWarnings = FALSE, mode = "0700")) {
    fail("Cannot make the folder ", folder, ". Check TMPDIR and the disk.")
  }
  work(folder)
}

# Write `lines` as UTF-8 to a file that only this user can read, and return its path.
write_private <- function(lines, folder, name) {
  path <- file.path(folder, name)
  mask <- Sys.umask("077")
  on.exit(Sys.umask(mask))
  writeLines(as_utf8(lines), path, useBytes = TRUE)
  path
}
