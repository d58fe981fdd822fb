test_that("a formula means what it means to lm and glm", {
  needs_server()
  data <- areas()
  data$`a b` <- data$z > 0
  data$w[3] <- NA
  fit <- spatialme(rate ~ me(w) * group + poly(z, 2) * x + `a b`, data, weights = size, methods = "ols")
  expect_same_coefficients(fit, "ols", lm(rate ~ w * group + poly(z, 2) * x + `a b`, data, weights = size))
  expect_equal(nobs(fit), 79)
  expect_true(all(c("w", "group[10]", "w:group['NA']", "a b") %in% names(coef(fit, "ols"))))
  gaps <- transform(data, z = ifelse(group == "2", NA, z))
  expect_same_coefficients(spatialme(rate ~ group + z, gaps, methods = "ols"), "ols", lm(rate ~ group + z, gaps))

  for (offset in c("offset(log(size))", "offset(log(size) - 1) + offset(z / 10)", "1")) {
    model <- function(term) as.formula(paste("cases ~", term, "+", offset))
    fit <- spatialme(model("me(exp(w))"), data, poisson, methods = "glm")
    expect_same_coefficients(fit, "glm", glm(model("exp(w)"), poisson, data))
  }
  fit <- spatialme(cbind(cases, size - cases) ~ me(w), data, binomial(), methods = "glm")
  expect_same_coefficients(fit, "glm", glm(cbind(cases, size - cases) ~ w, binomial, data))
  fit <- spatialme(group ~ ., data[c("group", "z", "rate")], "binomial", methods = "glm")
  expect_same_coefficients(fit, "glm", glm(group ~ z + rate, binomial, data))
})

test_that("each account of the error gives the same fit", {
  needs_server()
  data <- transform(areas(), s = 0.2)
  slope <- function(formula) coef(spatialme(formula, data, methods = "joint_ml"), "joint_ml")[["w"]]
  given <- slope(rate ~ me(w, variance = 0.04))
  expect_gt(given, coef(lm(rate ~ w, data))[["w"]])
  expect_equal(slope(rate ~ me(w, se = s)), given, tolerance = 1e-5)
  expect_equal(slope(rate ~ spatialme::me(w, moe = s * qnorm(0.95), moe_level = 0.9)), given, tolerance = 1e-5)
  half <- 0.2 * qnorm(0.975)
  bounded <- slope(rate ~ me(w, ci_low = w - half, ci_high = w + half, moe_level = 0.95, margins = "exact"))
  expect_equal(bounded, given, tolerance = 1e-5)
  repeated <- spatialme(rate ~ me(w, repeats = w + z / 5), data, methods = "joint_ml")
  expect_equal(repeated$result$provenance$request$error_prone[[1]]$repeats, list("w + z/5"))
})

test_that("me() keeps the positions of its arguments", {
  expect_equal(names(formals(me))[1:7], c("x", "se", "moe", "moe_level", "variance", "repeats", "kind"))
})

test_that("rows without a true value stay in, and decide the reference level too", {
  needs_server()
  data <- transform(areas(), true = ifelse(group == "2", NA, w + z / 5), s = size / 200)
  fit <- spatialme(rate ~ me(w, validation = true) + me(x, se = s, margins = "estimated") + group, data, methods = "ols")
  items <- fit$result$provenance$request$error_prone
  expect_equal(c(items[[1]]$validation, items[[2]]$margins), c("true", "estimated"))
  expect_same_coefficients(fit, "ols", lm(rate ~ w + x + group, data))
})

test_that("a correlation of errors is a number or a column", {
  needs_server()
  data <- transform(areas(), s = 0.1, rho = x / 4)
  sent <- function(correlations) {
    model <- rate ~ me(w, se = s) + me(z + x, se = s)
    fit <- spatialme(model, data, outcome_se = s, methods = "ols", error_correlations = correlations)
    fit$result$provenance$request$error_correlations
  }
  chosen <- -0.3
  expect_equal(sent(w + (z + x) ~ chosen), list(list("w", "z + x", -0.3)))
  expect_equal(sent(rate + me(w) ~ rho), list(list("rate", "w", "rho")))
  expect_equal(
    sent(list(rate + w ~ rho / 2, list("w", "z + x", "rho"), list("rate", "z + x", data$rho))),
    list(list("rate", "w", "rho/2"), list("w", "z + x", "rho"), list("rate", "z + x", "correlation of rate and z + x"))
  )
  expect_error(sent(w + w ~ 0.5), "two different columns", class = "spatialme_error")
})

test_that("what the server would fit as another model is refused here", {
  data <- areas()
  refused <- function(formula, words, ...) expect_error(spatialme(formula, data, ...), words, class = "spatialme_error")
  refused(rate ~ me(w) - 1, "intercept")
  refused(rate ~ me(w) + me(w):z, "both of its variables")
  refused(rate ~ me(w) * z * x, "two variables at most")
  refused(rate ~ log(me(w)), "outside other functions")
  refused(rate ~ me(w) + offset(z), "offset")
  refused(rate ~ me(w) + (1 | group), "random effects")
  refused(rate ~ me(group), "numeric")
  refused(rate ~ me(w, se = 0.1), "variance")
  refused(rate ~ me(w, se = 1:2), "80 rows")
  refused(rate ~ me(w, margins = z), "as `moe`")
  refused(rate ~ me(w, ci_low = 0, ci_high = z), "80 rows")
  for (wrong in list(w ~ 0.5, ~ w + z, w + z + x ~ 0.5, w + z ~ group, 0.5, list("w", "z", 0.5))) {
    refused(rate ~ me(w) + me(z), "such as w \\+ v ~ 0.5", error_correlations = wrong)
  }
  refused(rate ~ me(w) + me(z), "from -1 to 1", error_correlations = w + z ~ 40)
  refused(rate ~ me(w) + me(z), "no column 'rho'", error_correlations = w + z ~ "rho")
  refused(rate ~ me(w) + C(group, contr.sum), "contrasts")
  refused(rate ~ me(w), "no argument `subset`", subset = z > 0)
  refused(rate ~ me(w) + log(0 * size), "infinite")
  refused(cases ~ me(w), "usual link", family = poisson("identity"))
  refused(rate ~ me(w), "no column 'east'", coords = c("east", "y"))
  refused(rate ~ me(w), "sf object", neighbours = "queen")
})
