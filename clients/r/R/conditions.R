# The errors and warnings of this package, which callers can catch by their classes.

fail <- function(...) {
  stop(errorCondition(harmless(paste0(...)), class = "pride_error"))
}

warn <- function(..., class = character()) {
  warning(warningCondition(harmless(paste0(...)), class = c(class, "pride_warning")))
}

# Refuse a part of a formula, and say what to write in its place.
untranslatable <- function(expression, ...) {
  fail("PrIDE cannot use ", deparse1(expression, backtick = TRUE), ". ", ...)
}
