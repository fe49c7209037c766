# The main analysis of a fit, through the generics of stats and broom.

coef.pride_fit <- function(object, ...) {
  table <- coefficient_table(object$result)
  setNames(table$estimate, table$term)
}

confint.pride_fit <- function(object, parm, level = 0.95, ...) {
  check_level(level, "level")
  table <- coefficient_table(object$result)
  ends <- cbind(`2.5 %` = table$conf.low, `97.5 %` = table$conf.high)
  rownames(ends) <- table$term
  if (missing(parm)) {
    return(ends)
  }
  if (is.character(parm) && !all(parm %in% table$term)) {
    fail("`parm` must name coefficients among ", toString(quoted(table$term), width = 400), ".")
  }
  ends[parm, , drop = FALSE]
}

nobs.pride_fit <- function(object, ...) {
  object$result[["fitted_rows"]]
}

tidy.pride_fit <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
  check_level(conf.level, "conf.level")
  table <- coefficient_table(x$result)
  table$std.error <- column_of(coefficient_records(x$result), "standard_error")
  table$statistic <- table$estimate / table$std.error
  if (exponentiate) {
    if (!loss_of(x$result) %in% names(RATIOS)) {
      fail("This model's coefficients are not logarithms of ratios. Leave out `exponentiate`.")
    }
    table <- as_ratios(table)
  }
  table[c(
    "term", "estimate", "std.error", "statistic", "p.value",
    if (conf.int) c("conf.low", "conf.high"), "scale", "peer", "is_effect"
  )]
}

glance.pride_fit <- function(x, ...) {
  parameters <- field_table(
    list(x$result[["parameters"]]), c("loss", "method", "unit"), c("epsilon", "delta")
  )
  parameters[is.na(parameters$epsilon), c("unit", "delta")] <- NA
  people <- people_table(x$result)
  data.frame(
    verdict = x$verdict, nobs = nobs(x), shared = people$shared, events = people$events,
    parameters, converged = x$result[["converged"]], run_id = x$run_id
  )
}

# An interval allows for the noise, and the verdict vouches for it only at 95%.
check_level <- function(level, argument) {
  if (!isTRUE(all.equal(level, 0.95))) {
    fail("PrIDE gives only 95% intervals. Leave `", argument, "` at 0.95.")
  }
}
