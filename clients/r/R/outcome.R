# From the left side of a formula, and a family, to PrIDE's response and loss.

# PrIDE's loss for each of R's families, with the only link that it fits.
FAMILIES <- list(
  gaussian = c(loss = "squared", link = "identity"),
  binomial = c(loss = "logistic", link = "logit"),
  poisson = c(loss = "poisson", link = "log")
)

# The `response` that the left side `expression` names, and for Surv() its `time` and `entry`.
read_outcome <- function(expression) {
  if (is_column(expression)) {
    return(list(response = column_name(expression)))
  }
  if (called(expression) != "Surv") {
    untranslatable(
      expression,
      "Write a column's name or Surv(time, event) before the ~. For anything else, add a column ",
      "to the data."
    )
  }
  given <- tryCatch(
    as.list(match.call(function(time, time2, event) NULL, expression, envir = emptyenv()))[-1],
    error = function(error) list()
  )
  if (length(given) < 2 || names(given)[1] != "time" || !all(vapply(given, is_column, NA))) {
    untranslatable(
      expression,
      "Write Surv(time, event) or Surv(entry, time, event), each with a column's name. For an ",
      "event such as status == 2, add a column to the data."
    )
  }
  setNames(lapply(given, column_name), c(if (length(given) == 3) "entry", "time", "response"))
}

# The loss for an `outcome`, with a `family` that is a name, a function, its result or NULL.
read_loss <- function(outcome, family) {
  if (!is.null(outcome$time)) {
    if (!is.null(family)) {
      fail("Surv() gives a Cox regression, which has no `family`. Leave that out.")
    }
    return("cox")
  }
  if (is.function(family)) {
    family <- family()
  }
  name <- if (inherits(family, "family")) family$family else family %||% "gaussian"
  if (!is_text(name) || !name %in% names(FAMILIES)) {
    fail("`family` must be gaussian, binomial or poisson. For survival, write Surv() before the ~.")
  }
  known <- FAMILIES[[name]]
  if (inherits(family, "family") && family$link != known[["link"]]) {
    fail("That family works only with the ", known[["link"]], " link. Write family = ", name, ".")
  }
  known[["loss"]]
}
