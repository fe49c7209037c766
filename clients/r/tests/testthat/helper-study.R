# A simulated study, in which age confounds the therapy and only the registry knows it.

simulated_study <- function(n = 3000) {
  withr::local_seed(1)
  age <- rnorm(n, 60, 10)
  grade <- factor(sample(c("low", "mid", "high"), n, TRUE), c("low", "mid", "high"))
  therapy <- factor(ifelse(runif(n) < plogis((age - 60) / 10), "new", "usual"), c("usual", "new"))
  bmi <- exp(rnorm(n, 3.2, 0.15))
  sex <- sample(c("F", "M"), n, TRUE)
  risk <- 0.06 * (age - 60) + 0.3 * as.integer(grade) - 0.4 * (therapy == "new") + 0.02 * (bmi - 25)
  entry <- runif(n)
  survival <- rexp(n, exp(risk) / 10)
  years <- pmin(survival, runif(n, 1, 10))
  clinic <- data.frame(
    id = seq_len(n), therapy, bmi, sex, entry, years,
    exit = entry + years, death = as.integer(survival == years),
    visits = rpois(n, years * exp(risk) / 2), score = risk + rnorm(n),
    ward = sample(60, n, TRUE), weight = runif(n, 0.5, 2), town = sample(c("A", "B", "C"), n, TRUE)
  )
  registry <- data.frame(id = seq_len(n), age, grade)[sample(n), ]
  list(clinic = clinic, registry = registry, pooled = merge(clinic, registry))
}

# The value of `code`, without its progress lines and the result's warnings.
quietly <- function(code) {
  suppressMessages(suppressWarnings(code, classes = "pride_warning"))
}
