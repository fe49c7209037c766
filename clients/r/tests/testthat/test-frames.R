# The cells of a `frame`'s file, as text.
written <- function(frame, ...) {
  files <- party_files(as.list(frame), "clinic", list(all = TRUE, ...), "id")
  utils::read.csv(text = files$table, colClasses = "character", na.strings = "", check.names = FALSE)
}

test_that("every double comes back exactly", {
  x <- c(0.1 + 0.2, pi * 1e-300, .Machine$double.xmax, 1 + .Machine$double.eps, -1e15 / 3, NA)
  expect_identical(as.double(written(data.frame(id = seq_along(x), x))$x), x)
})

test_that("IDs keep every digit, and are spelled alike in every type", {
  ids <- function(id) written(data.frame(id, x = seq_along(id)))$id
  expect_equal(ids(c(1e5, 2^53 - 1)), c("100000", "9007199254740991"))
  expect_equal(ids(c(100000L, 7L)), c("100000", "7"))
  expect_equal(ids(factor(c("007", "7"))), c("007", "7"))
  expect_equal(ids(as.Date("1970-12-31")), "1970-12-31")
  expect_error(ids(c(1, 2^53 + 2)), "Read the IDs as text")
  expect_error(ids(c(1, NA)), "Row 2 of clinic has no ID")
  expect_error(ids(c(1, 2, 1)), "Row 3 of clinic repeats the ID of row 1")
})

test_that("only the columns that a question names are written", {
  frame <- list(id = 1:2, x = 3:4, name = c("a", "b"), visits = list(1, 2:3))
  files <- party_files(frame, "clinic", list(all = FALSE, columns = "x"), "id")
  expect_equal(files$table, c("\"id\",\"x\"", "\"1\",3", "\"2\",4"))
})

test_that("any number of clusters may be words", {
  ward <- paste0("ward ", rep(1:1500, 2))
  cells <- written(data.frame(id = seq_along(ward), ward), groups = "ward")$ward
  expect_equal(match(cells, cells), match(ward, ward))
})

test_that("a column that cannot be fitted is named", {
  frame <- data.frame(id = 1:3, y = factor(c("a", "b", "a")), x = 1:3, one = c("a", NA, "a"))
  frame$matrix <- diag(3)
  ask <- function(formula, ...) pride_lab(formula, frame, list(registry = frame["id"]), "id", ...)
  expect_error(ask(x ~ age), "site has no column \"age\"", class = "pride_error")
  expect_error(ask(x ~ one), "\"one\" of site has 1 different values")
  expect_error(ask(x ~ matrix), "\"matrix\" of site must have one number")
  frame$rate <- 1 / 2:0
  expect_error(ask(x ~ rate), "\"rate\" of site is infinite in row 3")
  expect_error(ask(y ~ x), "Give family = binomial")
  expect_error(ask(x ~ y, name = "../up"), "cannot name a party")
})
