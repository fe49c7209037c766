skip_without_commands()
skip_on_os("windows")
skip_if_not_installed("survival")

study <- simulated_study()
federation <- local_federation(study, environment())
site <- federation$config[["clinic"]]

coordinator_status <- function(run_id) {
  jsonlite::parse_json(federation$run("coordinator", "status", run_id, "--json"))
}

test_that("a site gets a paper's tables from one call, and can read them again", {
  purpose <- "Th\u00e9rapie \"new\"; $(survival)"
  fit <- quietly(pride(
    Surv(years, death) ~ therapy + bmi,
    peers = list(registry = ~ age + grade), epsilon = 8, by = "sex", subset = bmi > 18,
    also = list(everyone = list(subset = NULL, by = NULL), score = list(formula = score ~ . - bmi, by = NULL)),
    site = site, purpose = purpose, reference = "EC 12/3"
  ))

  # The site's file has no order of levels, so the reference is the first in the alphabet.
  model <- survival::coxph(
    survival::Surv(years, death) ~ I(therapy == "usual") + bmi + age + grade, study$pooled,
    subset = bmi > 18
  )
  expect_lt(abs(coef(fit)[["therapy=usual"]] - coef(model)[[1]]), 2.5 * sqrt(vcov(model)[1, 1]))
  expect_equal(fit$people$analysis, c("main", "everyone", "score"))
  expect_equal(fit$people$fitted, c(model$n, nrow(study$pooled), model$n))
  expect_equal(fit$subgroups$level, c("F", "M"))
  at_registry <- jsonlite::parse_json(federation$run("registry", "audit", fit$run_id, "--json"))
  expect_true(any(grepl(purpose, unlist(at_registry), fixed = TRUE)))

  expect_equal(quietly(pride_result(fit$run_id, site))[c("effects", "baseline")], fit[c("effects", "baseline")])
  expect_error(
    pride_result(fit$run_id, federation$config[["registry"]]), "does not hold its response",
    class = "pride_error"
  )
})

test_that("a low verdict is a warning with its reason, and a local run has a forecast", {
  warning <- expect_warning(
    fit <- suppressMessages(pride(score ~ therapy + bmi, "registry", method = "local", site = site)),
    class = "pride_verdict_warning"
  )
  expect_equal(conditionMessage(warning), paste("The verdict is \"not adjusted\".", fit$verdict_reason))
  expect_equal(coef(fit)[["bmi"]], coef(lm(score ~ therapy + bmi, study$clinic))[["bmi"]], tolerance = 1e-6)
  expect_true("sums" %in% fit$forecast$method)
  expect_output(print(fit), "coefficient +95% interval.*Forecast")
  expect_error(tidy(fit, exponentiate = TRUE), "not logarithms of ratios")
})

test_that("a refusal is an R error with the site's reason", {
  expect_error(
    suppressMessages(pride(score ~ therapy + height, "registry", epsilon = 1, site = site)),
    "\"height\"", class = "pride_error"
  )
  expect_error(pride_result("20200101-00000000", site), "20200101-00000000", class = "pride_error")
  expect_error(pride_result("20200101-00000000", "nowhere.toml"), "There is no file nowhere.toml")
})

# A second R whose call waits for the registry's owner, with its `process` and the `run_id` it shows.
local_waiting_call <- function(envir = parent.frame()) {
  config <- federation$config[["registry"]]
  automatic <- readLines(config)
  withr::defer(writeLines(automatic, config), envir)
  writeLines(c(automatic, "approval = \"manual\""), config)
  process <- local_r_process(bquote(pride(score ~ therapy, "registry", epsilon = 1, site = .(site))), envir)
  lines <- lines_until(process, "registry waits")
  list(process = process, run_id = regmatches(lines, regexpr("[0-9]{8}-[0-9a-f]{8}", lines))[1])
}

test_that("a wait for approval is shown, and an interrupt cancels the run", {
  waiting <- local_waiting_call()
  waiting$process$interrupt()
  wait_until(function() !waiting$process$is_alive())
  expect_equal(coordinator_status(waiting$run_id)$state, "cancelled")
})

test_that("a run outlives the R that asked for it", {
  waiting <- local_waiting_call()
  waiting$process$kill_tree()
  expect_error(pride_result(waiting$run_id, site), waiting$run_id, class = "pride_error")

  federation$run("registry", "approve", waiting$run_id, "--yes")
  wait_until(function() coordinator_status(waiting$run_id)$state == "done")

  expect_equal(nobs(quietly(pride_result(waiting$run_id, site))), nrow(study$pooled))
})
