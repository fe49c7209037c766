# One analysis: what the arguments of a call, or an element of its `also`, ask of the data.
#
# An analysis is a list of its `outcome`, `loss`, `terms`, `effect`, the `peers`' terms, `subset`,
# `weights`, `cluster`, `by` and `missing`.

# What an element of `also` may change.
ANALYSIS_ARGUMENTS <- c(
  "formula", "peers", "family", "effect", "by", "subset", "weights", "cluster", "missing"
)

# The loss that each of these wrappers needs, and how a formula asks for that loss.
WRAPPER_LOSSES <- list(
  strata = c(loss = "cox", advice = "strata() needs Surv() before the ~"),
  exposure = c(loss = "poisson", advice = "offset() needs family = poisson")
)

# The main analysis, with all of the `peers` named, and then each further one under its name.
read_analyses <- function(arguments, peers, also) {
  if (!is_formula(arguments$formula, 2)) {
    fail("`formula` must be a formula with two sides, such as outcome ~ exposure + age.")
  }
  if (!is.null(also) && !is_named_list(also)) {
    fail("`also` must be a list that names each analysis, such as list(relapse = relapse ~ .).")
  }
  check_party_names(peers)
  peers_terms <- lapply(setNames(nm = peers), function(peer) ALL_COLUMNS)
  main <- changed_analysis(list(terms = ALL_COLUMNS, peers = peers_terms), arguments)
  c(list(main), Map(further_analysis, names(also), also, list(main)))
}

further_analysis <- function(name, changes, main) {
  if (inherits(changes, "formula")) {
    changes <- list(formula = changes)
  }
  tryCatch(
    {
      if (!is_named_list(changes) || !all(names(changes) %in% ANALYSIS_ARGUMENTS)) {
        fail("Give a formula, or a list with any of ", toString(ANALYSIS_ARGUMENTS), ".")
      }
      changed_analysis(main, changes)
    },
    pride_error = function(error) {
      fail("In the analysis ", quoted(name), ": ", conditionMessage(error))
    }
  )
}

# The analysis `base`, but for the arguments in `changes`. A dot in a formula is what `base` has.
changed_analysis <- function(base, changes) {
  analysis <- changed_model(base, changes[["formula"]], changes[["family"]])
  analysis$effect <- optional_text(changes[["effect"]], "effect") %||% effect_of(analysis, base)
  analysis$peers <- changed_peers(base$peers, changes[["peers"]])
  readers <- list(
    by = function(value) read_by(value, names(base$peers)),
    subset = read_subset,
    weights = function(value) read_column(value, "weights"),
    cluster = function(value) read_column(value, "cluster"),
    missing = function(value) optional_text(value, "missing")
  )
  for (argument in intersect(names(readers), names(changes))) {
    analysis[argument] <- list(readers[[argument]](changes[[argument]]))
  }
  check_outcome_terms(analysis)
  analysis
}

changed_model <- function(base, formula, family) {
  formula <- formula %||% (. ~ .)
  if (!inherits(formula, "formula")) {
    fail("`formula` must be a formula, such as relapse ~ . or . ~ . - age.")
  }
  model <- base
  if (length(formula) == 3 && (is.null(base$outcome) || !identical(formula[[2]], quote(.)))) {
    model$outcome <- read_outcome(formula[[2]])
  }
  keeps_loss <- is.null(family) && is.null(model$outcome$time) && !identical(base$loss, "cox")
  model$loss <- (if (keeps_loss) base$loss) %||% read_loss(model$outcome, family)
  inherited <- base$terms[!wrappers_of(base$terms) %in% unsuited_wrappers(model$loss)]
  model$terms <- read_terms(formula[[length(formula)]], inherited)
  if (!length(feature_terms(model$terms))) {
    untranslatable(formula, "The site needs a column of its own after the ~. Name one.")
  }
  is_recoded <- lengths(model$terms) == 1 & wrappers_of(model$terms) %in% c("spline", "factor")
  if (has_all_columns(model$terms) && any(is_recoded)) {
    fail(
      "PrIDE cannot use ", names(model$terms)[is_recoded][1], " beside a dot, which would add the ",
      "same column again. Name the other columns."
    )
  }
  model
}

unsuited_wrappers <- function(loss) {
  names(Filter(function(needs) needs[["loss"]] != loss, WRAPPER_LOSSES))
}

# The first term of the `analysis`. If `base` starts with the same one, its effect stays.
effect_of <- function(analysis, base) {
  first <- feature_terms(analysis$terms)[1]
  if (!is.null(base$effect) && identical(first, feature_terms(base$terms)[1])) {
    return(base$effect)
  }
  if (has_all_columns(first)) {
    fail("The first term is the effect, so it cannot be a dot. Write outcome ~ exposure + .")
  }
  names(first)
}

changed_peers <- function(peers, formulas) {
  are_formulas <- is_named_list(formulas) && all(vapply(formulas, is_formula, NA, sides = 1))
  if (!is.null(formulas) && !are_formulas) {
    fail("Give each peer's terms as a one-sided formula, such as list(registry = ~ grade + age).")
  }
  for (peer in names(formulas)) {
    if (!peer %in% names(peers)) {
      fail(quoted(peer), " is no peer in this run. Name one of: ", toString(names(peers)), ".")
    }
    terms <- read_terms(formulas[[peer]][[2]], peers[[peer]])
    if (!length(terms) || length(feature_terms(terms)) < length(terms)) {
      untranslatable(
        formulas[[peer]],
        "The terms of ", peer, " need a column, and strata(), cluster() and offset() belong in ",
        "the site's own formula."
      )
    }
    peers[[peer]] <- terms
  }
  peers
}

# Each element of `by` as its `peer`, which is NA for the site itself, and its `column`.
read_by <- function(by, peers) {
  if (!is.null(by) && (!is.character(by) || anyNA(by))) {
    fail("`by` must name columns, such as c(\"sex\", \"registry:grade\").")
  }
  lapply(as_utf8(as.character(by)), function(text) {
    peer <- peers[startsWith(text, paste0(peers, ":"))][1]
    column <- if (is.na(peer)) text else substring(text, nchar(peer) + 2)
    list(peer = peer, column = sub("^`(.*)`$", "\\1", column))
  })
}

# The column that an `argument` names: bare, in quotes or after a ~.
read_column <- function(expression, argument) {
  expression <- without_tilde(expression)
  if (!is.null(expression) && !is_column(expression) && !is_text(expression)) {
    untranslatable(expression, "`", argument, "` must be the name of one of the site's columns.")
  }
  if (!is.null(expression)) column_name(expression)
}

check_outcome_terms <- function(analysis) {
  wrappers <- wrappers_of(analysis$terms)
  for (wrapper in intersect(wrappers, unsuited_wrappers(analysis$loss))) {
    fail(WRAPPER_LOSSES[[wrapper]][["advice"]], ". Add that, or leave the term out.")
  }
  columns <- outcome_columns(analysis)
  for (key in names(columns)[lengths(columns) > 1]) {
    fail(
      "PrIDE takes one column for the ", key, ", and this model has ",
      toString(quoted(columns[[key]])), ". Keep one, or combine them in a column of the data."
    )
  }
}

# The columns of the outcome of an `analysis`, by their keys in a plan.
outcome_columns <- function(analysis) {
  wrapped <- lapply(setNames(nm = OUTCOME_WRAPPERS), function(wrapper) {
    term_columns(analysis$terms[wrappers_of(analysis$terms) == wrapper])
  })
  wrapped$cluster <- union(wrapped$cluster, analysis$cluster)
  Filter(length, c(analysis$outcome, wrapped, list(weights = analysis$weights)))
}
