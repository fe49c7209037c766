# The object that a call returns, made from the JSON of one party's result.

new_fit <- function(result, run_id, forecast = NULL) {
  if (is.null(result[["coefficients"]])) {
    fail(
      "Run ", run_id, " has no result at this site, which does not hold its response. Only a ",
      "site with the response gets coefficients."
    )
  }
  further <- result[["analyses"]]
  names(further) <- column_of(further, "name", "")
  fitted <- c(list(main = result), Filter(function(each) is.null(each[["error"]]), further))
  stacked <- function(table_of) by_analysis(fitted, table_of)
  coefficients <- stacked(function(each) as_ratios(coefficient_table(each)))
  is_further <- seq_len(nrow(coefficients)) > length(coefficient_records(result))
  structure(
    list(
      run_id = run_id,
      verdict = result[["verdict"]] %||% NA_character_,
      verdict_reason = result[["verdict_reason"]] %||% NA_character_,
      effects = stacked(effect_table),
      subgroups = stacked(subgroup_table),
      analyses = without_row_names(coefficients[is_further, ]),
      baseline = baseline_table(result),
      people = stacked(people_table),
      forecast = if (length(forecast)) forecast_table(forecast),
      warnings = cautions(result)$text,
      notes = as.character(result[["notes"]]),
      result = result
    ),
    class = "pride_fit"
  )
}

# The `fit`, after an R warning for each of its cautions.
with_warnings <- function(fit) {
  found <- cautions(fit$result)
  for (row in seq_len(nrow(found))) {
    warn(found$text[row], class = if (found$is_verdict[row]) "pride_verdict_warning")
  }
  fit
}
