# Checks of arguments' types. The commands check their values.

is_text <- function(value) {
  is.character(value) && length(value) == 1 && !is.na(value)
}

is_number <- function(value) {
  is.numeric(value) && length(value) == 1 && is.finite(value)
}

is_formula <- function(value, sides) {
  inherits(value, "formula") && length(value) - 1 == sides
}

# Whether `value` is a plain list in which each element has a name of its own.
is_named_list <- function(value) {
  keys <- names(value)
  is.list(value) && !is.data.frame(value) && length(keys) == length(value) &&
    !anyNA(keys) && all(nzchar(keys)) && !anyDuplicated(keys)
}

optional_text <- function(value, argument) {
  if (!is.null(value) && !is_text(value)) {
    fail("`", argument, "` must be one string.")
  }
  value
}

optional_number <- function(value, argument) {
  if (!is.null(value) && !is_number(value)) {
    fail("`", argument, "` must be one finite number.")
  }
  value
}

# Party names become file names and parts of flags, so they are checked before that.
check_party_names <- function(parties) {
  wrong <- parties[!grepl("^[A-Za-z0-9][A-Za-z0-9_-]*$", parties, perl = TRUE)]
  if (length(wrong)) {
    fail(
      quoted(wrong[1]), " cannot name a party. Use letters, digits, hyphens and underscores, ",
      "starting with a letter or digit."
    )
  }
}

`%||%` <- function(value, default) {
  if (is.null(value)) default else value
}
