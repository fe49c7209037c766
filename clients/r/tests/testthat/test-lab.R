skip_without_commands()
skip_if_not_installed("survival")
library(survival)

study <- simulated_study()
pooled <- study$pooled
in_lab <- function(formula, ...) {
  pride_lab(formula, study$clinic, list(registry = study$registry), "id", ...)
}

# Without noise, each analysis must be the one that R fits to the pooled data.
exact <- quietly(in_lab(
  Surv(years, death) ~ therapy + log(bmi),
  method = "dual-loco", by = "sex",
  also = list(
    design = list(
      formula = Surv(entry, exit, death) ~ . + strata(town) + cluster(ward), weights = ~weight, by = NULL
    ),
    logistic = list(formula = death ~ therapy * bmi, family = binomial, subset = ~ sex == "F", by = NULL),
    rates = list(formula = visits ~ . + offset(log(years)), family = poisson, by = NULL),
    linear = list(formula = score ~ ., by = NULL)
  )
))

further <- function(name) exact$analyses[exact$analyses$analysis == name, ]

# A `model`'s coefficients in the order of PrIDE's `terms`, which have "=" and the peer's name.
in_order <- function(values, terms) unname(values[gsub("=|registry:", "", terms)])

test_that("a Cox regression without noise is that of coxph", {
  model <- coxph(Surv(years, death) ~ therapy + log(bmi) + age + grade, pooled)
  terms <- c("therapy=new", "log(bmi)", "registry:age", "registry:grade=mid", "registry:grade=high")
  expect_named(coef(exact), terms)
  expect_equal(unname(coef(exact)), unname(coef(model)), tolerance = 1e-4)
  expect_equal(unname(confint(exact)), unname(confint(model)), tolerance = 1e-3)
  expect_equal(dimnames(confint(exact, "log(bmi)")), dimnames(confint(model, "log(bmi)")))
  expect_equal(nobs(exact), model$n)
  expect_equal(glance(exact)$events, model$nevent)
  expect_length(folders_of_calls(), 0)
})

test_that("tidy agrees with broom on the pooled fit, and names its scale", {
  skip_if_not_installed("broom")
  model <- coxph(Surv(years, death) ~ therapy + log(bmi) + age + grade, pooled)
  theirs <- as.data.frame(broom::tidy(model, conf.int = TRUE, exponentiate = TRUE))[-1]
  ours <- broom::tidy(exact, conf.int = TRUE, exponentiate = TRUE)
  expect_equal(ours[names(theirs)], theirs, tolerance = 1e-2)
  expect_equal(unique(ours$scale), "hazard ratio")
  expect_equal(unique(tidy(exact)$scale), "log hazard ratio")
  expect_error(tidy(exact, conf.level = 0.9), "only 95% intervals", class = "pride_error")
  expect_error(confint(exact, level = 0.99), "only 95% intervals", class = "pride_error")
})

test_that("entry, strata, clusters and weights are those of coxph", {
  model <- coxph(
    Surv(entry, exit, death) ~ therapy + log(bmi) + age + grade + strata(town),
    pooled,
    weights = weight, cluster = ward
  )
  expect_equal(further("design")$estimate, unname(exp(coef(model))), tolerance = 1e-4)
  expect_equal(further("design")$conf.low, unname(exp(confint(model)[, 1])), tolerance = 1e-2)
})

test_that("logistic, Poisson and linear analyses are those of glm", {
  models <- list(
    logistic = glm(death ~ therapy * bmi + age + grade, binomial, pooled, subset = sex == "F"),
    rates = glm(visits ~ therapy + log(bmi) + age + grade + offset(log(years)), poisson, pooled),
    linear = glm(score ~ therapy + log(bmi) + age + grade, gaussian, pooled)
  )
  scales <- c(logistic = "odds ratio", rates = "rate ratio", linear = "coefficient")
  for (name in names(models)) {
    table <- further(name)
    expected <- in_order(coef(models[[name]]), table$term)
    expect_equal(table$estimate, if (name == "linear") expected else exp(expected), tolerance = 1e-4)
    expect_equal(unique(table$scale), scales[[name]])
    expect_equal(exact$people$fitted[exact$people$analysis == name], nobs(models[[name]]))
  }
})

test_that("the tables of effects, subgroups and the baseline are those of the pooled data", {
  ratios <- function(terms) exp(coef(coxph(update(Surv(years, death) ~ 1, terms), pooled)))
  effects <- exact$effects[exact$effects$analysis == "main", ]
  expect_equal(effects$adjusted_for, c("nothing", "own columns", "all columns"))
  steps <- c(~therapy, ~ therapy + log(bmi), ~ therapy + log(bmi) + age + grade)
  expect_equal(effects$estimate, vapply(steps, function(x) ratios(x)[[1]], 0), tolerance = 1e-4)

  within_sex <- ratios(~ sex / therapy + log(bmi) + age + grade)[c("sexF:therapynew", "sexM:therapynew")]
  expect_equal(exact$subgroups$level, c("F", "M"))
  expect_equal(exact$subgroups$rows, as.vector(table(pooled$sex)))
  expect_equal(exact$subgroups$estimate, unname(within_sex), tolerance = 1e-4)

  bmi <- exact$baseline[exact$baseline$feature == "bmi", ]
  expect_equal(bmi$group, c(NA, "usual", "new"))
  expect_equal(bmi$mean, c(mean(pooled$bmi), as.vector(tapply(pooled$bmi, pooled$therapy, mean))))
})

test_that("printed estimates say what they are", {
  ratio <- format(signif(exp(coef(exact)[[1]]), 3))
  expect_output(print(exact), paste0("hazard ratio +95% interval.*all columns +", ratio))
  expect_output(print(exact), "method dual-loco, without noise")
  expect_output(print(summary(exact)), "Subgroups:.*logistic +therapy=new +odds ratio.*Baseline")
})

test_that("a private fit removes the confounding", {
  fit <- quietly(in_lab(death ~ therapy, family = binomial, epsilon = 10, terms = list(registry = ~age)))
  model <- glm(death ~ therapy + age, binomial, pooled)
  error <- sqrt(vcov(model)[2, 2])
  expect_gt(abs(coef(glm(death ~ therapy, binomial, pooled))[[2]] - coef(model)[[2]]), 5 * error)
  expect_lt(abs(coef(fit)[["therapy=new"]] - coef(model)[[2]]), 2.5 * error)
  expect_named(coef(fit), c("therapy=new", "registry:age"))
  expect_equal(glance(fit)[c("method", "epsilon")], data.frame(method = "sums", epsilon = 10))
})

test_that("odd names, R's types and missing values give the fit of glm", {
  n <- nrow(pooled)
  clinic <- with(pooled, data.frame(
    number = 9e15 + id %/% 2, code = c("007", "7")[1 + id %% 2],
    # PrIDE's own rule would make "yes" the event.
    outcome = factor(ifelse(death == 1, "yes", "no"), c("yes", "no")),
    backwards = factor(death, c(1, 0)),
    arm = factor(ifelse(therapy == "new", "a, \"b\"", "Z\u00fcrich"), c("unused", "Z\u00fcrich", "a, \"b\"")),
    smoker = replace(sex == "F", 1:20, NA),
    seen = as.Date("2020-01-01") + ward,
    tiny = replace(1 + bmi * 1e-6, 21:30, NA),
    region = factor(c("NA", "1.0", "", "01", NA)[1 + ward %% 5], c("NA", "1.0", "", "01"))
  ))
  names(clinic)[c(3, 5)] <- c("the \"outcome\"", "gr\u00f6\u00dfe [arm]")
  registry <- data.frame(number = sprintf("%.0f", clinic$number), code = factor(clinic$code), age = pooled$age)
  names(registry)[3] <- "age `at` entry"
  columns <- lapply(names(clinic), as.name)
  formula <- eval(bquote(.(columns[[3]]) ~ .(columns[[5]]) + smoker + seen + tiny + region))

  fit <- quietly(pride_lab(
    formula, clinic, list(registry = registry[n:1, ]), c("number", "code"),
    family = binomial, method = "dual-loco", also = list(digits = backwards ~ .)
  ))

  plain <- setNames(cbind(clinic[c(3, 5:9)], pooled$age), c("y", letters[1:6]))
  model <- glm(y ~ ., binomial, plain)
  expect_equal(unname(coef(fit) / coef(model)[-1]), rep(1, 8), tolerance = 1e-3)
  expect_equal(names(coef(fit))[1:2], c("gr\u00f6\u00dfe [arm]=a, \"b\"", "smoker=TRUE"))
  expect_equal(nobs(fit), nobs(model))
  expect_equal(fit$analyses$estimate[1], exp(coef(model)[[2]]), tolerance = 1e-4)
})

test_that("the command's refusal is an R error, and leaves no file", {
  expect_error(in_lab(score ~ therapy), "^--method sums adds noise, so it needs --epsilon", class = "pride_error")
  expect_length(folders_of_calls(), 0)
})
