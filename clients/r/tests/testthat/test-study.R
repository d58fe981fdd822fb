# Three rows in each of 30 zones.
zone_rows <- function() {
  set.seed(1)
  data <- expand.grid(zone = 1:30, year = 2001:2003)
  true <- rnorm(30)[data$zone] + rnorm(90)
  data$w <- true + rnorm(90, sd = 0.3)
  data$rate <- true + rnorm(30, sd = 0.3)[data$zone] + rnorm(90, sd = 0.3)
  data$state <- factor(data$zone %% 5)
  data$clinic <- sample(letters[1:4], 90, replace = TRUE)
  data$months <- rexp(90, exp(true / 2))
  data$status <- sample(c("dead", "alive"), 90, replace = TRUE, prob = c(0.8, 0.2))
  data
}

test_that("a panel prints its periods, and its slopes within and between places", {
  needs_server()
  fit <- spatialme(rate ~ me(w, variance = 0.09), zone_rows(), area = zone, time = year, methods = c("ols", "joint_ml"))
  slopes <- fit$result$fits[[2]]$panel_slopes[[1]]
  for (side in c("within", "between")) {
    shown <- paste0("Effect of w ", side, " places, per 1\n[^\n]*\n joint_ml\\* +", format(slopes[[side]]$estimate, digits = 4))
    expect_output(print(fit), shown)
    expect_output(print(summary(fit)), shown)
  }
  expect_output(print(fit), "over\\s3\\speriods")
  expect_setequal(spatialme_observations(fit)$period, c("2001", "2002", "2003"))
})

test_that("dates are sent as dates, with or without quotes", {
  needs_server()
  data <- zone_rows()
  data$month <- as.Date(paste0("2020-", data$year - 2000, "-01"))
  fit <- spatialme(rate ~ me(w), data, area = zone, time = month, methods = "ols")
  expect_equal(unlist(fit$result$periods), c("2020-01-01", "2020-02-01", "2020-03-01"))
  expect_same_coefficients(fit, "ols", lm(rate ~ w + factor(month), data))
  expect_equal(spatialme(rate ~ me(w), data, area = zone, time = "month", methods = "ols")$result$periods, fit$result$periods)
})

test_that("groups are one column or several, with or without quotes", {
  needs_server()
  data <- zone_rows()
  sent <- function(fit) unlist(fit$result$provenance$request$groups)
  both <- c("state", "clinic")
  expect_equal(sent(spatialme(rate ~ me(w), data, groups = clinic, methods = "gls")), "clinic")
  expect_equal(sent(spatialme(rate ~ me(w), data, groups = c(state, "clinic"), methods = "gls")), both)
  expect_equal(sent(spatialme(rate ~ me(w), data, groups = both, methods = "gls")), both)
  expect_error(spatialme(rate ~ me(w), data, groups = "county"), "no column 'county'", class = "spatialme_error")
  expect_error(spatialme(rate ~ me(w), data, groups = ~state), "no formula", class = "spatialme_error")
})

test_that("times to an event take their event, their entry and a row's own readings", {
  needs_server()
  data <- zone_rows()
  fit <- spatialme(
    months ~ me(w, variance = 0.09, per = "row"), data, "survival",
    event = status == "dead", entry = months / 4, area = zone, methods = "glm"
  )
  request <- fit$result$provenance$request
  expect_equal(c(request$entry, request$error_prone[[1]]$per), c("months/4", "row"))
  expect_output(print(fit), paste0("hazard ratio.*with\\s", sum(data$status == "dead"), "\\sevents"))
  expect_error(spatialme(months ~ me(w), data, "survival"), "`event` go together")
  expect_error(spatialme(cbind(months, 1) ~ me(w), data, "survival"), "the time alone")
  expect_error(me(data$w, per = "person"), "`per` in me")
})

test_that("released arguments keep their positions", {
  expect_equal(match("methods", names(formals(spatialme))), 11)
  expect_equal(names(formals(spatialme))[12], "...")
  expect_equal(match("margins", names(formals(me))), 11)
})
