library(testthat)
library(pride)

test_check("pride")
