# Data frames from the JSON of one analysis. Each estimate has a `scale` that says what it is.

# What the exponential of a coefficient is called, for each loss that has such a ratio.
RATIOS <- c(logistic = "odds ratio", poisson = "rate ratio", cox = "hazard ratio")

loss_of <- function(analysis) {
  analysis[["parameters"]][["loss"]]
}

# One field of all `records`, as a vector with the type of `type`. JSON's null becomes NA.
column_of <- function(records, field, type = 0) {
  vapply(records, function(record) record[[field]] %||% type[NA], type, USE.NAMES = FALSE)
}

# A peer's feature or column is named as in `by`, such as "registry:grade".
with_peer <- function(names, peers) {
  paste0(ifelse(is.na(peers), "", paste0(peers, ":")), names)
}

without_row_names <- function(table) {
  rownames(table) <- NULL
  table
}

# The `table` with these columns before its own. Each has one value for all rows.
with_columns <- function(table, ...) {
  cbind(as.data.frame(lapply(list(...), rep, nrow(table))), table)
}

# The tables of all `analyses` below each other, with a column that names the analysis.
by_analysis <- function(analyses, table_of) {
  tables <- Map(function(each, name) {
    with_columns(table_of(each), analysis = name)
  }, analyses, names(analyses))
  without_row_names(do.call(rbind, unname(tables)))
}

# The site's own coefficients, and then those of its peers that are known.
coefficient_records <- function(analysis) {
  theirs <- lapply(unname(analysis[["peers"]]), `[[`, "coefficients")
  do.call(c, c(list(analysis[["coefficients"]]), theirs))
}

# A row for each of the `records` of an `analysis`, on the scale of its linear predictor.
#
# `fields` names a record's estimate and the two ends of its interval.
estimate_table <- function(records, analysis, fields = c("value", "lower", "upper")) {
  ratio <- RATIOS[loss_of(analysis)]
  data.frame(
    term = with_peer(column_of(records, "feature", ""), column_of(records, "peer", "")),
    estimate = column_of(records, fields[1]),
    conf.low = column_of(records, fields[2]),
    conf.high = column_of(records, fields[3]),
    p.value = column_of(records, "p_value"),
    scale = rep(if (is.na(ratio)) "coefficient" else paste("log", ratio), length(records))
  )
}

# The `table` with each log ratio and its interval as a ratio.
as_ratios <- function(table) {
  is_log <- startsWith(table$scale, "log ")
  for (column in c("estimate", "conf.low", "conf.high")) {
    table[[column]][is_log] <- exp(table[[column]][is_log])
  }
  table$scale <- sub("^log ", "", table$scale)
  table
}

coefficient_table <- function(analysis) {
  records <- coefficient_records(analysis)
  cbind(
    estimate_table(records, analysis),
    peer = column_of(records, "peer", ""),
    is_effect = column_of(records, "is_effect", NA),
    verdict = column_of(records, "verdict", "")
  )
}

# The effect with no other column, with the site's own columns, and with all columns.
effect_table <- function(analysis) {
  records <- analysis[["effect"]]
  less_adjusted <- function(field, label) {
    table <- estimate_table(records, analysis, paste0(field, c("", "_lower", "_upper")))
    table$p.value[] <- NA
    table$verdict <- rep(NA_character_, nrow(table))
    with_columns(table[!is.na(table$estimate), ], adjusted_for = label)
  }
  adjusted <- cbind(estimate_table(records, analysis), verdict = column_of(records, "verdict", ""))
  as_ratios(rbind(
    less_adjusted("crude", "nothing"),
    less_adjusted("unadjusted", "own columns"),
    with_columns(adjusted, adjusted_for = "all columns")
  ))
}

# The effect at each level of each `by`. For a number, a further row has its change per unit.
subgroup_table <- function(analysis) {
  level_rows <- function(records, subgroups, level, rows = NULL) {
    table <- cbind(
      as_ratios(estimate_table(records, analysis)),
      p.interaction = rep(subgroups[["p_interaction"]] %||% NA_real_, length(records)),
      verdict = column_of(records, "verdict", "")
    )
    by <- with_peer(subgroups[["by"]], subgroups[["peer"]] %||% NA)
    with_columns(table, by = by, level = level, rows = as.double(rows %||% NA))
  }
  table <- level_rows(list(), list(by = ""), "")
  for (subgroups in analysis[["subgroups"]]) {
    for (level in subgroups[["levels"]]) {
      at_level <- level_rows(level[["effect"]], subgroups, level[["level"]], level[["rows"]])
      table <- rbind(table, at_level)
    }
    per_unit <- level_rows(subgroups[["per_unit"]], subgroups, "change per unit")
    per_unit$scale <- sub("^(.* ratio)$", "ratio of \\1s", per_unit$scale)
    table <- rbind(table, per_unit)
  }
  table
}

# A table with a column for each of the `texts` and `numbers`, which are fields of the `records`.
field_table <- function(records, texts, numbers) {
  as.data.frame(c(
    lapply(setNames(nm = texts), column_of, records = records, type = ""),
    lapply(setNames(nm = numbers), column_of, records = records)
  ))
}

baseline_table <- function(analysis) {
  field_table(
    analysis[["baseline"]], c("feature", "peer", "group"),
    c("rows", "mean", "sd", "mean_error", "missing", "standardized_difference")
  )
}

people_table <- function(analysis) {
  counts <- c(
    shared = "rows", outside_subset = "rows_outside", dropped = "dropped_rows",
    fitted = "fitted_rows", events = "events"
  )
  setNames(field_table(list(analysis), character(), unname(counts)), names(counts))
}

forecast_table <- function(forecast) {
  field_table(
    forecast, c("method", "verdict"),
    c("epsilon", "width", "share", "least_epsilon", "bytes", "seconds")
  )
}
