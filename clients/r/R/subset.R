# From a `subset` expression to PrIDE's test of a subgroup.

# Each comparison, with the one that means the same when its sides are swapped.
MIRRORED <- c("==" = "==", "!=" = "!=", "<" = ">", "<=" = ">=", ">" = "<", ">=" = "<=")

# The text of each comparison that `expression` joins by &, named by its column.
read_subset <- function(expression) {
  if (is.null(expression)) {
    character()
  } else if (is_call_to(expression, c("(", "~"), 1)) {
    read_subset(expression[[2]])
  } else if (is_call_to(expression, c("&", "&&"), 2)) {
    c(read_subset(expression[[2]]), read_subset(expression[[3]]))
  } else if (is_column(expression)) {
    read_comparison(call("==", expression, TRUE))
  } else if (is_call_to(expression, "!", 1) && is_column(expression[[2]])) {
    read_comparison(call("==", expression[[2]], FALSE))
  } else {
    read_comparison(expression)
  }
}

read_comparison <- function(expression) {
  if (is_call_to(expression, names(MIRRORED), 2)) {
    is_swapped <- !is_column(expression[[2]])
    operator <- if (is_swapped) MIRRORED[[called(expression)]] else called(expression)
    column <- expression[[2 + is_swapped]]
    value <- constant_text(expression[[3 - is_swapped]])
    if (is_column(column) && !is.null(value)) {
      name <- column_name(column)
      return(setNames(paste(name_text(name), operator, value), name))
    }
  }
  untranslatable(
    expression,
    "In `subset`, compare a column with a number or a quoted level, and join such tests by &, as ",
    "in age >= 65 & sex == \"F\". Variables are not looked up, so write their values."
  )
}

# A number, a level or a logical value as a test has it. It is NULL for any other expression.
constant_text <- function(expression) {
  if (is_call_to(expression, "-", 1) && is_number(expression[[2]])) {
    number_text(-expression[[2]])
  } else if (is_number(expression)) {
    number_text(expression)
  } else if (isTRUE(expression) || isFALSE(expression)) {
    as.character(expression)
  } else if (is_text(expression)) {
    level <- as_utf8(expression)
    marks <- Filter(function(mark) !grepl(mark, level, fixed = TRUE), c("\"", "'", "`"))
    if (length(marks)) paste0(marks[1], level, marks[1])
  }
}
