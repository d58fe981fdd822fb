test_that("coefficients, intervals and tables agree with each other and with lm", {
  needs_server()
  data <- areas()
  before <- .Random.seed
  fit <- spatialme(rate ~ me(w) + z, data, coords = c("x", "y"), confidence_level = 0.9, steps = c(w = 2), seed = 5)
  expect_identical(.Random.seed, before)
  expect_equal(confint(fit, label = "ols"), confint(lm(rate ~ w + z, data), level = 0.9))
  table <- as.data.frame(fit)
  expect_equal(unname(coef(fit)), table$estimate[table$label == "spatial_iv"])
  expect_equal(confint(fit, "w")[[2]], table$conf.high[table$recommended & table$term == "w"])
  expect_error(confint(fit, level = 0.95), "confidence_level = 0.95")
  expect_output(print(fit), paste0("Recommended: spatial_iv.*per 2.*ols +", format(2 * coef(fit, "ols")[["w"]], digits = 4)))
  expect_output(print(summary(fit)), "spatial_iv \\(corrected\\).*<0.0001.*seed\\s5")
  expect_equal(spatialme_job(fit$job)$result, fit$result)
  expect_false(any(grepl(Sys.getenv("SPATIALME_API_KEY", "no key"), deparse(fit), fixed = TRUE)))
  skip_if_not_installed("generics")
  expect_equal(generics::tidy(fit, exponentiate = TRUE)$conf.low, exp(table$conf.low))
})

test_that("a fit without a recommendation or an estimate says so", {
  needs_server()
  fit <- spatialme(rate ~ me(z), areas(), coords = c("x", "y"), methods = c("ols", "moments"))
  expect_error(coef(fit), "No fit is recommended")
  expect_error(coef(fit, "moments"), "no estimate")
  expect_equal(as.data.frame(fit)$status, c("ok", "ok", "not_identified"))
  expect_output(print(fit), "No fit is recommended")
  expect_output(print(summary(fit)), "moments \\(corrected\\): no estimate")
})

test_that("print and summary say how robust a result is, where it says so itself", {
  needs_server()
  fit <- spatialme(rate ~ me(w), areas(), methods = "ols")
  fit$result["robustness"] <- list(NULL)
  expect_false(any(grepl("Robustness", capture.output(print(fit), print(summary(fit))))))
  fit$result$robustness <- list(sentences = list("It holds at 100% of scales.", "It needs much confounding."))
  shown <- "Robustness\n- It holds at 100% of scales.\n- It needs much confounding."
  expect_output(print(fit), shown, fixed = TRUE)
  expect_output(print(summary(fit)), shown, fixed = TRUE)
})

test_that("a refusal carries the server's own message and code", {
  needs_server()
  error <- expect_error(spatialme(rate ~ me(w, variance = 50), areas()), "variance", class = "spatialme_error")
  expect_equal(error$code, "error_variance_too_large")
  expect_error(spatialme(rate ~ me(w), areas(), sead = 1), "`sead`: Unknown field")
  expect_error(spatialme_job("none"), "no such job")
  expect_error(spatialme(rate ~ me(w), areas(), server = paste0(Sys.getenv("SPATIALME_URL"), "/wrong")), "Not Found")
  skip_if_not(nzchar(Sys.getenv("SPATIALME_API_KEY")))
  expect_error(spatialme(rate ~ me(w), areas(), server = spatialme_server(api_key = "wrong")), "valid API key")
})

test_that("progress is shown when asked for", {
  needs_server()
  shown <- capture.output(fit <- spatialme(rate ~ me(w), areas(), methods = "ols", progress = TRUE), type = "message")
  expect_match(shown, "100%", all = FALSE)
})
