# Strings and numbers as the commands read them, whatever R's locale and options are.

# R leaves text unmarked in the C locale, where enc2utf8() would spell out its bytes as <c3><a9>.
as_utf8 <- function(text) {
  if (length(text) && !l10n_info()[["Latin-1"]]) {
    unmarked <- Encoding(text) == "unknown" & validUTF8(text)
    Encoding(text)[unmarked] <- "UTF-8"
  }
  enc2utf8(text)
}

# One number, in 15 digits if those give it back exactly, and otherwise in 17.
number_text <- function(number) {
  short <- sprintf("%.15g", as.double(number))
  if (as.double(short) == number) short else sprintf("%.17g", as.double(number))
}

quoted <- function(text) {
  paste0("\"", text, "\"")
}

# Text from a file or a peer, without the control characters that a terminal would obey.
harmless <- function(text) {
  gsub("[\001-\010\013-\037\177]", "?", text)
}

write_harmless <- function(lines) {
  writeLines(harmless(lines))
}
