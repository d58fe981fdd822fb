test_that("a family that only the server knows takes its offset, and prints its ratio", {
  needs_server()
  data <- areas()
  data$cases <- rnbinom(nrow(data), size = 2, mu = data$size * exp(data$w / 2 - 1))
  model <- cases ~ me(w) + offset(log(size))
  fit <- spatialme(model, data, "negative_binomial", methods = "glm")
  expect_output(print(fit), "rate ratio")
  expect_output(print(summary(fit)), "log\\sratios")
  expect_error(spatialme(model, data, "gamma"), "one of: gaussian, .*negative_binomial", class = "spatialme_error")
  nbinom2 <- structure(list(family = "nbinom2", link = "log"), class = "family")
  expect_equal(coef(spatialme(model, data, nbinom2, methods = "glm"), "glm"), coef(fit, "glm"))
})

test_that("the result of an older server still prints its ratio", {
  needs_server()
  fit <- spatialme(cbind(cases, size - cases) ~ me(w), areas(), binomial, methods = "glm")
  fit$result$outcome_family <- NULL
  expect_output(print(fit), "odds ratio")
})
