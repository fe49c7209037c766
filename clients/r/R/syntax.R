# Looking at language objects. Nothing here, or in its callers, evaluates one.

# The name of the function that `expression` calls, without its package, or "" if it calls none.
called <- function(expression) {
  if (!is.call(expression)) {
    return("")
  }
  callee <- expression[[1]]
  if (is.call(callee) && identical(callee[[1]], quote(`::`))) {
    callee <- callee[[3]]
  }
  if (is.name(callee)) as.character(callee) else ""
}

# Whether `expression` calls one of the functions `names` with this `count` of arguments.
is_call_to <- function(expression, names, count) {
  called(expression) %in% names && length(expression) - 1 == count
}

is_column <- function(expression) {
  is.name(expression) && !as.character(expression) %in% c("", ".")
}

column_name <- function(expression) {
  as_utf8(as.character(expression))
}

# The right side of a one-sided formula. Any other expression is returned as it is.
without_tilde <- function(expression) {
  if (is_call_to(expression, "~", 1)) expression[[2]] else expression
}

# A column's name as PrIDE's terms and tests spell it.
name_text <- function(column) {
  if (grepl("`", column, fixed = TRUE)) {
    fail(
      "PrIDE cannot name the column ", quoted(column), " in a term or a subset, because its name ",
      "holds a backtick. Rename the column, or take all columns with a dot."
    )
  }
  if (grepl("^[A-Za-z0-9_.]+$", column, perl = TRUE)) column else paste0("`", column, "`")
}
