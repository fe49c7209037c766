test_that("each caution of each analysis is an R warning, and is given once", {
  level <- function(name, verdict) list(level = name, verdict = verdict, verdict_reason = "Few rows.")
  result <- list(
    verdict = "adjusted", verdict_reason = "It is narrow.", warnings = list("A code of 999."),
    subgroups = list(
      list(by = "grade", peer = "lab", levels = list(level("1", "adjusted"), level("2", "not adjusted"))),
      list(by = "sex", error = "It does not vary.")
    ),
    analyses = list(
      list(name = "a", verdict = "partly adjusted", verdict_reason = "Noise.", warnings = list("A code of 999.")),
      list(name = "b", error = "No events."),
      list(name = "c", verdict = "adjusted", verdict_reason = "It is narrow.")
    )
  )
  expect_equal(capture_warnings(with_warnings(list(result = result))), c(
    "The verdict at lab:grade = 2 is \"not adjusted\". Few rows.",
    "A code of 999.",
    "There are no subgroups by sex. It does not vary.",
    "In the analysis \"a\": The verdict is \"partly adjusted\". Noise.",
    "In the analysis \"b\": There is no fit. No events."
  ))
  expect_silent(with_warnings(list(result = result[c("verdict", "verdict_reason")])))
})
