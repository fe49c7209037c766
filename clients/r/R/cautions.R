# What a reader must know before trusting a result.

# A row with the `text` of each caution in a `result`, and whether it `is_verdict`.
#
# A further analysis does not repeat what the main one has said.
cautions <- function(result) {
  main <- analysis_cautions(result)
  further <- lapply(result[["analyses"]], function(analysis) {
    found <- analysis_cautions(analysis)
    found <- found[!found$text %in% main$text, ]
    found$text <- sprintf("In the analysis %s: %s", quoted(analysis[["name"]]), found$text)
    found
  })
  do.call(rbind, c(list(main), further))
}

analysis_cautions <- function(analysis) {
  verdicts <- low_verdict(analysis, "The verdict")
  others <- c(
    sprintf("There is no fit. %s", analysis[["error"]]),
    as.character(analysis[["warnings"]]),
    sprintf("There are no intervals: %s.", analysis[["no_intervals"]])
  )
  for (subgroups in analysis[["subgroups"]]) {
    by <- with_peer(subgroups[["by"]], subgroups[["peer"]] %||% NA)
    others <- c(others, sprintf("There are no subgroups by %s. %s", by, subgroups[["error"]]))
    for (level in subgroups[["levels"]]) {
      if (!identical(level[["verdict_reason"]], analysis[["verdict_reason"]])) {
        subject <- paste("The verdict at", by, "=", level[["level"]])
        verdicts <- c(verdicts, low_verdict(level, subject))
      }
    }
  }
  data.frame(
    text = c(verdicts, others),
    is_verdict = rep(c(TRUE, FALSE), c(length(verdicts), length(others)))
  )
}

# A sentence on the verdict of a fit or a subgroup, unless that is "adjusted".
low_verdict <- function(judged, subject) {
  verdict <- judged[["verdict"]]
  if (!is.null(verdict) && verdict != "adjusted") {
    paste0(subject, " is ", quoted(verdict), ". ", judged[["verdict_reason"]])
  }
}
