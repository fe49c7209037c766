# The keys of the plan for the main analysis, where the site is called "own".
keys_of <- function(formula, ...) {
  analysis_keys(read_analyses(list(formula = formula, ...), "registry", NULL)[[1]], "own")
}

# The keys of the plan for a further analysis with these `changes`.
further_keys <- function(changes, formula, ...) {
  analyses <- read_analyses(list(formula = formula, ...), "registry", list(further = changes))
  keys <- lapply(analyses, analysis_keys, "own")
  changed_keys(keys[[1]], keys[[2]])
}

test_that("the first term is the effect, and the left side gives the loss", {
  expect_mapequal(
    keys_of(Surv(days, death) ~ therapy + age, peers = list(registry = ~ grade + log(nodes))),
    list(
      time = "days", response = "death", loss = "cox", effect = "therapy",
      terms = list(own = "therapy + age", registry = "grade + log(nodes)")
    )
  )
  expect_equal(keys_of(y ~ b:a + a)$effect, "b:a")
  expect_equal(keys_of(Surv(t, y) ~ strata(s) + a)$effect, "a")
  expect_equal(keys_of(y ~ a, effect = "registry:grade")$effect, "registry:grade")
})

test_that("terms expand as they do in R", {
  formulas <- c(
    y ~ a * b, y ~ a * b * c, y ~ a * (b + c) + d, y ~ (a + b):log(c), y ~ a * b - a:b,
    y ~ a + a + b:a + a:b, y ~ 1 + a:a, y ~ a * b * c - c:b:a + `d e`
  )
  in_any_order <- function(labels) vapply(strsplit(labels, ":"), function(x) toString(sort(x)), "")
  for (formula in formulas) {
    ours <- strsplit(keys_of(formula)$terms$own, " + ", fixed = TRUE)[[1]]
    expect_equal(sort(in_any_order(ours)), sort(in_any_order(labels(terms(formula)))))
  }
  many <- paste0("x", 1:1200)
  expect_equal(keys_of(reformulate(many, "y"))$terms$own, paste(many, collapse = " + "))
})

test_that("a dot takes all of a party's columns", {
  expect_null(keys_of(y ~ a + ., peers = list(registry = ~.))$terms)
  expect_equal(keys_of(y ~ a + a:b + .)$terms, list(own = "a + a:b + *"))
  expect_error(keys_of(y ~ spline(a) + .), "spline(a) beside a dot", fixed = TRUE)
})

test_that("the outcome's further columns become options, and are no terms", {
  keys <- keys_of(survival::Surv(a, event = d, b) ~ x + strata(s) + cluster(`c 1`), weights = quote(w))
  expect_equal(
    keys[c("entry", "time", "response", "strata", "cluster", "weights", "terms")],
    list(
      entry = "a", time = "b", response = "d", strata = "s", cluster = "c 1", weights = "w",
      terms = list(own = "x")
    )
  )
  expect_equal(keys_of(y ~ x + offset(log(years)), family = poisson)$exposure, "years")
})

test_that("a family may be a function, its result or a name", {
  for (family in list(binomial, binomial(), "binomial")) {
    expect_equal(keys_of(y ~ x, family = family)$loss, "logistic")
  }
  expect_equal(keys_of(y ~ x)$loss, "squared")
  expect_error(keys_of(y ~ x, family = binomial("probit")), "only with the logit link")
  expect_error(keys_of(y ~ x, family = Gamma), "gaussian, binomial or poisson")
  expect_error(keys_of(Surv(t, y) ~ x, family = poisson), "has no `family`")
})

test_that("a subset becomes a test", {
  test <- quote(age >= 0.1 & (-2 < `z score`) & town != 'the "Bay"' & !smoker)
  expect_equal(
    keys_of(y ~ x, subset = test)$where$own,
    "age >= 0.1 and `z score` > -2 and town != 'the \"Bay\"' and smoker == FALSE"
  )
  for (test in expression(age > cutoff, a == 1 | b == 1, a %in% 1:2, a == NA, log(a) > 1)) {
    expect_error(keys_of(y ~ x, subset = test), deparse1(test), fixed = TRUE, class = "pride_error")
  }
})

test_that("a colon in `by` names a peer only if the run has that peer", {
  expect_equal(keys_of(y ~ x, by = c("registry:grade", "a:b"))$by, list("registry:grade", "`a:b`"))
})

test_that("what cannot be translated is named, with what to write", {
  refusals <- list(
    "I\\(age\\^2\\).*write spline\\(x\\)" = y ~ x + I(age^2),
    "ns\\(age, 3\\).*write spline\\(x\\)" = y ~ splines::ns(age, 3),
    "log\\(x \\+ 1\\).*Write log\\(x\\)" = y ~ log(x + 1),
    "log\\(x, 2\\).*Write log\\(x\\)" = y ~ log(x, 2),
    "offset\\(t\\).*Write offset\\(log\\(x\\)\\)" = y ~ x + offset(t),
    "1 \\| ward.*write cluster\\(x\\)" = y ~ x + (1 | ward),
    "\\(a \\+ b\\)\\^2.*a \\+ b \\+ a:b" = y ~ (a + b)^2,
    "-1.*intercept" = y ~ x - 1,
    "0.*intercept" = y ~ 0 + x,
    "-z.*Name those" = y ~ x + . - z,
    "-z.*no such term" = y ~ x - z,
    "x:strata\\(s\\).*interaction" = Surv(t, y) ~ x:strata(s),
    "log\\(y\\).*column's name" = log(y) ~ x,
    "status == 2.*add a column" = Surv(t, status == 2) ~ x,
    "interval.*Write Surv\\(time, event\\)" = Surv(a, b, y, type = "interval") ~ x,
    "cannot be a dot" = y ~ .,
    "needs a column" = y ~ 1,
    "strata\\(\\) needs Surv" = y ~ x + strata(s),
    "needs family = poisson" = y ~ x + offset(log(t)),
    "one column for the strata" = Surv(t, y) ~ x + strata(a) + strata(b),
    "holds a backtick" = y ~ `a\`b`,
    "two sides" = ~x
  )
  for (message in names(refusals)) {
    expect_error(keys_of(refusals[[message]]), message, class = "pride_error")
  }
  expect_error(keys_of(y ~ x, peers = list(registry = ~ a + cluster(b))), "site's own formula")
  expect_error(keys_of(y ~ x, peers = list(lab = ~a)), "\"lab\" is no peer")
})

test_that("nothing in a formula, a subset or a column's argument is evaluated", {
  file <- withr::local_tempfile()
  trap <- bquote(file.create(.(file)))
  frame <- data.frame(id = 1:2, x = 1:2, y = 1:2)
  questions <- list(
    bquote(ask(y ~ x + .(trap))), bquote(ask(.(trap) ~ x)), bquote(ask(y ~ log(.(trap)))),
    bquote(ask(Surv(.(trap), y) ~ x)), bquote(ask(y ~ x + offset(log(.(trap))))),
    bquote(ask(y ~ (.(trap))(x))), bquote(ask(y ~ x, subset = x > .(trap))),
    bquote(ask(y ~ x, weights = .(trap))), bquote(ask(y ~ x, cluster = .(trap))),
    bquote(ask(y ~ x, also = list(a = . ~ . + .(trap))))
  )
  for (question in questions) {
    ask <- function(...) pride(..., peers = "registry")
    expect_error(eval(question), "cannot use .*file.create", class = "pride_error")
    ask <- function(...) pride_lab(..., data = frame, peers = list(registry = frame), id = "id")
    expect_error(eval(question), "cannot use .*file.create", class = "pride_error")
  }
  expect_error(pride(y ~ x, list(registry = eval(bquote(~ .(trap))))), "cannot use .*file.create")
  expect_false(file.exists(file))
  eval(trap)
  expect_true(file.exists(file))
})

test_that("a further analysis has only what it changes", {
  main <- Surv(days, death) ~ therapy + chemo + strata(ward)
  expect_mapequal(further_keys(Surv(months, relapse) ~ ., main), list(time = "months", response = "relapse"))
  expect_mapequal(
    further_keys(list(formula = ~ . - chemo, subset = ~ chemo == 0, by = NULL), main, by = "sex"),
    list(terms = list(own = "therapy"), where = list(own = "chemo == 0"), by = list())
  )
  expect_mapequal(
    further_keys(list(formula = death ~ ., family = binomial), main),
    list(loss = "logistic", time = "", strata = "")
  )
  expect_mapequal(
    further_keys(list(subset = NULL, weights = NULL), y ~ x, subset = quote(a > 1), weights = "w"),
    list(where = list(own = ""), weights = "")
  )
  expect_mapequal(further_keys(z ~ ., y ~ x, family = binomial), list(response = "z"))
  expect_equal(further_keys(~ chemo + ., main)$effect, "chemo")
  expect_error(further_keys(list(epsilon = 1), main), "In the analysis \"further\": Give a formula")
})

test_that("a plan is TOML whatever its texts hold and however R prints numbers", {
  withr::local_options(OutDec = ",", digits = 2)
  expect_equal(
    toml_lines(list(a = "\"x\"\n\\", b = NULL, c = 0.1 + 0.2, d = list(list(e = 1e-6), list()))),
    c(r"("a" = "\"x\"\u000A\\")", r"("c" = 0.30000000000000004)", r"("d" = [{"e" = 1e-06}, []])")
  )
})
