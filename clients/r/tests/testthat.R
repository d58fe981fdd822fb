library(testthat)
library(spatialme)

test_check("spatialme")
