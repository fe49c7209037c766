# From a data frame to a CSV file, and to the settings that leave PrIDE nothing to guess about it.

# The most levels that PrIDE allows in a category.
MOST_LEVELS <- 1000

# The lines of a `party`'s `table` and `settings`, with the `id` and the columns that it `uses`.
party_files <- function(frame, party, uses, id) {
  wanted <- union(c(id, uses$columns), if (uses$all) names(frame))
  check_columns(frame, party, wanted)
  if (!NROW(frame[[id[1]]])) {
    fail("The data frame of ", party, " has no rows. Give it a row for each person.")
  }
  # With a dot, the features come in the order of the file.
  frame <- frame[names(frame) %in% wanted]
  columns <- Map(function(values, column) {
    refuse <- function(...) fail("The column ", quoted(column), " of ", party, " ", ...)
    if (inherits(values, "POSIXlt")) {
      values <- as.POSIXct(values)
    }
    if (!is.atomic(values) || is.complex(values) || is.raw(values) || NCOL(values) != 1) {
      refuse("must have one number, date, level or logical in each row. Convert or remove it.")
    }
    if (column %in% id) {
      list(cells = id_cells(values, refuse))
    } else if (is.character(values) && column %in% uses$responses) {
      list(cells = text_cells(values)) # Words have no order, and PrIDE knows the usual ones.
    } else if (is.character(values) || is.factor(values) || is.logical(values)) {
      category_column(values, column %in% uses$groups, refuse)
    } else if (any(is.infinite(values))) {
      refuse("is infinite in row ", which(is.infinite(values))[1], ". Correct it, or make it NA.")
    } else {
      list(cells = number_cells(values))
    }
  }, frame, names(frame))
  cells <- unname(lapply(columns, `[[`, "cells"))
  check_ids(cells[names(frame) %in% id], party)
  levels <- Filter(length, lapply(columns, function(column) as.list(column$levels)))
  list(
    table = c(paste(text_cells(names(frame)), collapse = ","), do.call(paste, c(cells, sep = ","))),
    settings = toml_lines(list(
      encoding = "utf-8", separator = ",", quote = "\"", decimal = ".", header_line = 1,
      categories = as.list(names(levels)), levels = if (length(levels)) levels
    ))
  )
}

check_columns <- function(frame, party, wanted) {
  for (column in wanted) {
    count <- sum(names(frame) %in% column)
    if (count != 1) {
      fail(
        "The data frame of ", party, " has ", if (count) "several columns " else "no column ",
        quoted(column), ". Its columns are: ", toString(quoted(names(frame)), width = 400), "."
      )
    }
  }
}

# The `cells` and `levels` of a category. As in glm(), a level that no row has is dropped.
#
# A column that `is_group` only tells rows apart, so numbers can stand for any count of levels.
category_column <- function(values, is_group, refuse) {
  known <- if (is.logical(values)) {
    factor(values, c(FALSE, TRUE))
  } else if (is.factor(values)) {
    droplevels(values)
  } else {
    factor(values)
  }
  if (nlevels(known) < 2 || nlevels(known) > MOST_LEVELS) {
    if (is_group) {
      return(list(cells = number_cells(as.integer(known))))
    }
    refuse(
      "has ", nlevels(known), " different values, and a category needs from 2 to ", MOST_LEVELS,
      ". Leave it out of the terms, or out of the data frame."
    )
  }
  levels <- level_names(levels(known))
  if (anyDuplicated(levels)) {
    twice <- levels[duplicated(levels)][1]
    refuse("has two levels that PrIDE reads as ", quoted(twice), ". Rename one.")
  }
  list(cells = text_cells(levels[as.integer(known)]), levels = levels)
}

# The `levels` as PrIDE reads them in a cell, where spacing and a whole number's ".0" do not count.
#
# A blank cell is a missing value there, so a blank level and one from addNA() get names.
level_names <- function(levels) {
  names <- trimws(gsub("[[:space:]]+", " ", as_utf8(levels)))
  names[is.na(names)] <- "(missing)"
  names[names == ""] <- "(blank)"
  sub("^(-?[0-9]+)[.,]0+$", "\\1", names)
}

text_cells <- function(text) {
  ifelse(is.na(text), "", quoted(gsub("\"", "\"\"", as_utf8(text), fixed = TRUE)))
}

# 17 digits give back every double. As in glm(), a date counts days and a time seconds since 1970.
number_cells <- function(values) {
  values <- as.double(values)
  ifelse(is.na(values), "", sprintf("%.17g", values))
}

# IDs are matched as text, so 100000 must be spelled alike as an integer, a double and a string.
id_cells <- function(values, refuse) {
  if (inherits(values, "POSIXct")) {
    return(text_cells(format(values, "%Y-%m-%d %H:%M:%S")))
  }
  if (!is.double(values) || inherits(values, c("Date", "integer64"))) {
    return(text_cells(as.character(values)))
  }
  values <- as.double(values)
  if (any(abs(values) >= 2^53, na.rm = TRUE)) {
    refuse("has numbers so large that R may have lost their last digits. Read the IDs as text.")
  }
  text_cells(ifelse(values == round(values), sprintf("%.0f", values), sprintf("%.15g", values)))
}

# PrIDE would find these faults too, but could only name a line of a file that is already gone.
check_ids <- function(cells, party) {
  empty <- which(Reduce(`|`, lapply(cells, `%in%`, c("", "\"\""))))
  if (length(empty)) {
    fail("Row ", empty[1], " of ", party, " has no ID. Fill it in, or remove the row.")
  }
  ids <- do.call(paste, cells)
  repeated <- anyDuplicated(ids)
  if (repeated) {
    fail(
      "Row ", repeated, " of ", party, " repeats the ID of row ", match(ids[repeated], ids),
      ". Keep one row for each person."
    )
  }
}
