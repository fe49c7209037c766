# TOML, in which the commands take a plan and a data set's settings.

# The lines of a document with the keys of the named list `table`.
#
# A named list is a table, any other list is an array, and a key whose value is NULL is left out.
toml_lines <- function(table) {
  table <- Filter(Negate(is.null), table)
  sprintf("%s = %s", toml_string(names(table)), vapply(table, toml_value, ""))
}

toml_value <- function(value) {
  if (is.character(value)) {
    toml_string(value)
  } else if (is.numeric(value)) {
    number_text(value)
  } else if (is.null(names(value))) {
    paste0("[", paste(vapply(value, toml_value, ""), collapse = ", "), "]")
  } else {
    paste0("{", paste(toml_lines(value), collapse = ", "), "}")
  }
}

toml_string <- function(text) {
  text <- gsub("([\"\\\\])", "\\\\\\1", as_utf8(as.character(text)))
  for (code in c(1:31, 127)) {
    text <- gsub(intToUtf8(code), sprintf("\\u%04X", code), text, fixed = TRUE)
  }
  sprintf("\"%s\"", text)
}
