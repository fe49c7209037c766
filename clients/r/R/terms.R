# From the right side of a formula to PrIDE's terms.
#
# An atom is a `column` under a `wrapper` such as "log", or under none. A term is a list of atoms,
# and an interaction has several. A list of terms has each term's text as its name.

# The wrappers that give features, by the names that a formula may use for them.
FEATURE_WRAPPERS <- c(log = "log", spline = "spline", factor = "factor", as.factor = "factor")

# The wrappers that name a column of the outcome, each of which is also a key of a plan.
OUTCOME_WRAPPERS <- c("strata", "cluster", "exposure")

# PrIDE's pattern for all of a party's columns.
ALL_COLUMNS <- list(`*` = list(list(column = NA_character_, wrapper = "all")))

# The terms of the right side `expression`, in the order in which they are written.
#
# A dot stands for the terms in `dot`.
read_terms <- function(expression, dot = ALL_COLUMNS) {
  # A sum nests to the left, so a loop takes long ones that recursion could not.
  steps <- list()
  while (is_call_to(expression, c("+", "-"), 2)) {
    steps <- c(list(expression), steps)
    expression <- expression[[2]]
  }
  terms <- read_product(expression, dot)
  for (step in steps) {
    terms <- if (called(step) == "+") {
      c(terms, read_product(step[[3]], dot))
    } else {
      without_terms(terms, step[[3]], dot)
    }
  }
  terms[!duplicated(term_keys(terms))]
}

read_product <- function(expression, dot) {
  if (is_call_to(expression, "(", 1)) {
    read_terms(expression[[2]], dot)
  } else if (is_call_to(expression, c("*", ":"), 2)) {
    left <- read_terms(expression[[2]], dot)
    right <- read_terms(expression[[3]], dot)
    c(if (called(expression) == "*") c(left, right), interactions(left, right, expression))
  } else if (identical(expression, quote(.))) {
    dot
  } else if (identical(expression, 1)) {
    list()
  } else {
    named_term(list(read_atom(expression)))
  }
}

read_atom <- function(expression) {
  if (is_column(expression)) {
    return(list(column = column_name(expression), wrapper = ""))
  }
  wrapper <- c(FEATURE_WRAPPERS, strata = "strata", cluster = "cluster")[called(expression)]
  inner <- expression
  if (is_call_to(expression, "offset", 1) && is_call_to(expression[[2]], "log", 1)) {
    wrapper <- "exposure"
    inner <- expression[[2]]
  }
  if (is.na(wrapper) || length(inner) != 2 || !is_column(inner[[2]])) {
    untranslatable(expression, term_advice(expression))
  }
  list(column = column_name(inner[[2]]), wrapper = unname(wrapper))
}

term_advice <- function(expression) {
  if (is.numeric(expression) || is_call_to(expression, "-", 1)) {
    return("Start with a column, and leave the intercept as it is.")
  }
  switch(called(expression),
    poly = , ns = , bs = , rcs = , pspline = , s = , spline =
      "For a curved effect, write spline(x), with one column and no other argument.",
    I = "For a curved effect, write spline(x). For anything else, add a column to the data.",
    log = , log2 = , log10 = , log1p =
      "Write log(x), the natural logarithm of one column, or add a column to the data.",
    offset = "Write offset(log(x)), where the column x has the person-time.",
    strata = , cluster = "Name one column in it. To combine several, add a column to the data.",
    `^` = , `/` = , `%in%` = "Write out the interactions, as in a + b + a:b.",
    `|` = "There are no random effects. To allow for groups, write cluster(x).",
    paste(
      "Write a column's name, log(x), spline(x), factor(x), a:b or a * b.",
      "For anything else, add a column to the data."
    )
  )
}

# The product of each of the terms `left` with each of the terms `right`.
interactions <- function(left, right, expression) {
  if (!all(wrappers_of(c(left, right)) %in% c("", FEATURE_WRAPPERS))) {
    untranslatable(
      expression,
      "An interaction cannot hold a dot, strata(), cluster() or offset(). Write columns in it."
    )
  }
  terms <- list()
  for (one in left) {
    for (other in right) terms <- c(terms, named_term(unique(c(one, other))))
  }
  terms
}

without_terms <- function(terms, expression, dot) {
  unwanted <- term_keys(read_terms(expression, dot))
  removal <- call("-", expression)
  if (!length(unwanted)) {
    untranslatable(removal, "Leave the intercept as it is.")
  }
  if (has_all_columns(terms)) {
    untranslatable(removal, "Nothing can be taken out of all columns. Name those that you want.")
  }
  if (!all(unwanted %in% term_keys(terms))) {
    untranslatable(removal, "The model has no such term. Correct it, or leave it out.")
  }
  terms[!term_keys(terms) %in% unwanted]
}

# A list with the one term that has these `atoms`.
named_term <- function(atoms) {
  texts <- vapply(atoms, function(atom) {
    name <- if (atom$wrapper %in% OUTCOME_WRAPPERS) atom$column else name_text(atom$column)
    if (nzchar(atom$wrapper)) paste0(atom$wrapper, "(", name, ")") else name
  }, "")
  setNames(list(atoms), paste(texts, collapse = ":"))
}

# For each of the `terms`, a key that is the same for a:b and b:a.
term_keys <- function(terms) {
  vapply(terms, function(atoms) {
    paste(sort(vapply(atoms, paste, "", collapse = "\n"), method = "radix"), collapse = "\n")
  }, "", USE.NAMES = FALSE)
}

# The wrapper of each term. An interaction has that of its first atom.
wrappers_of <- function(terms) {
  vapply(terms, function(atoms) atoms[[1]]$wrapper, "", USE.NAMES = FALSE)
}

has_all_columns <- function(terms) {
  "all" %in% wrappers_of(terms)
}

feature_terms <- function(terms) {
  terms[!wrappers_of(terms) %in% OUTCOME_WRAPPERS]
}

# The columns that the `terms` name.
term_columns <- function(terms) {
  columns <- unlist(lapply(terms, lapply, `[[`, "column"), use.names = FALSE)
  unique(as.character(columns[!is.na(columns)]))
}

# The `terms` as a plan has them, or NULL for all columns as they are, which is a plan's default.
terms_text <- function(terms) {
  terms <- feature_terms(terms)
  are_plain <- all(lengths(terms) == 1 & wrappers_of(terms) %in% c("", "all"))
  if (!(has_all_columns(terms) && are_plain)) paste(names(terms), collapse = " + ")
}
