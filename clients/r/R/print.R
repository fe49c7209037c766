# How a fit is shown. A table's heading always says what its estimates are.

MODEL_NAMES <- c(
  squared = "Linear regression", logistic = "Logistic regression", poisson = "Poisson regression",
  cox = "Cox regression", `smooth-hinge` = "Classifier"
)

print.pride_fit <- function(x, digits = 3, ...) {
  show_heading(x)
  show_effect(x, digits)
  if (!length(x$result[["effect"]])) {
    show_coefficients(x, digits)
  }
  show_verdict(x, digits)
  cat("\nsummary() shows all tables.\n")
  invisible(x)
}

summary.pride_fit <- function(object, ...) {
  structure(list(fit = object), class = "summary.pride_fit")
}

print.summary.pride_fit <- function(x, digits = 3, ...) {
  fit <- x$fit
  show_heading(fit)
  show_effect(fit, digits)
  show_coefficients(fit, digits)
  subgroups <- fit$subgroups
  subgroups$p.interaction <- p_text(subgroups$p.interaction)
  labels <- c(if (nrow(fit$analyses)) "analysis", "by", "level", "rows", "term")
  show_estimates("Subgroups", subgroups, labels, c("p.interaction", "verdict"), digits)
  further <- fit$analyses[fit$analyses$is_effect, ]
  show_estimates("Further analyses", further, c("analysis", "term"), "verdict", digits)
  show_baseline(fit$baseline, digits)
  show_table("People", fit$people)
  show_verdict(fit, digits)
  show_list("Notes", fit$notes)
  invisible(x)
}

show_heading <- function(fit) {
  facts <- glance(fit)
  event <- fit$result[["positive_class"]]
  privacy <- if (is.na(facts$epsilon)) {
    "without noise"
  } else {
    sprintf("epsilon = %g, delta = %g, unit %s", facts$epsilon, facts$delta, facts$unit)
  }
  peers <- names(fit$result[["peers"]])
  write_harmless(c(
    paste0(
      MODEL_NAMES[[facts$loss]], " of ", fit$result[["parameters"]][["response"]],
      if (!is.null(event)) paste(" =", event),
      if (length(peers)) paste(", with columns of", toString(peers))
    ),
    paste0(
      sprintf("%.0f of %.0f shared people fitted", facts$nobs, facts$shared),
      if (!is.na(facts$events)) sprintf(", %.15g events", facts$events)
    ),
    paste0("Run ", fit$run_id, ", method ", facts$method, ", ", privacy)
  ))
}

show_effect <- function(fit, digits) {
  show_estimates("Effect", effect_table(fit$result), c("term", "adjusted_for"), "p.value", digits)
}

show_coefficients <- function(fit, digits) {
  table <- as_ratios(coefficient_table(fit$result))
  show_estimates("Coefficients", table, "term", "p.value", digits)
}

show_verdict <- function(fit, digits) {
  cat("\n")
  write_harmless(strwrap(paste0("Verdict: ", fit$verdict, ". ", fit$verdict_reason), exdent = 2))
  show_list("Warnings", setdiff(fit$warnings, low_verdict(fit$result, "The verdict")))
  if (!is.null(fit$forecast)) {
    forecast <- fit$forecast[c("method", "epsilon", "verdict", "width")]
    forecast$width <- figure_text(forecast$width, digits)
    show_table("Forecast, with the interval's width as a multiple of pooling's", forecast)
  }
}

# Show the estimates of a `table` and their intervals, between its columns `before` and `after`.
show_estimates <- function(title, table, before, after, digits) {
  table$p.value <- p_text(table$p.value)
  ends <- lapply(table[c("conf.low", "conf.high")], figure_text, digits)
  interval <- sprintf("%s to %s", ends$conf.low, ends$conf.high)
  interval[is.na(table$conf.low)] <- ""
  figures <- data.frame(estimate = figure_text(table$estimate, digits), interval = interval)
  is_one_scale <- length(unique(table$scale)) == 1
  names(figures) <- c(if (is_one_scale) table$scale[1] else "estimate", "95% interval")
  show_table(title, cbind(table[c(before, if (!is_one_scale) "scale")], figures, table[after]))
}

show_baseline <- function(baseline, digits) {
  show_table("Baseline, by the level of the effect", data.frame(
    feature = with_peer(baseline$feature, baseline$peer),
    group = replace(baseline$group, is.na(baseline$group), "all"),
    rows = baseline$rows,
    lapply(baseline[c("mean", "sd", "missing", "standardized_difference")], figure_text, digits)
  ))
}

show_table <- function(title, table) {
  if (nrow(table)) {
    table[] <- lapply(table, function(column) {
      ifelse(is.na(column), "", if (is.numeric(column)) sprintf("%.15g", column) else column)
    })
    cat("\n", title, ":\n", sep = "")
    print(table, row.names = FALSE, right = FALSE)
  }
}

show_list <- function(title, texts) {
  if (length(texts)) {
    cat("\n", title, ":\n", sep = "")
    write_harmless(strwrap(paste("-", texts), indent = 1, exdent = 3))
  }
}

figure_text <- function(numbers, digits) {
  texts <- vapply(numbers, function(x) format(signif(x, digits), digits = digits), "")
  replace(texts, is.na(numbers), "")
}

p_text <- function(p) {
  replace(figure_text(p, 2), which(p < 0.001), "<0.001")
}
