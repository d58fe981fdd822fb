test_that("counts in polygons fit alike with an nb and by contiguity", {
  needs_server()
  nc <- counties()
  model <- SID74 ~ me(share, se = share_se) * urban + offset(log(BIR74))
  fit <- spatialme(model, nc, poisson, spdep::poly2nb(nc), id = FIPS, methods = c("glm", "joint_ml"))
  expect_same_coefficients(fit, "glm", glm(SID74 ~ share * urban + offset(log(BIR74)), poisson, nc))
  expect_equal(fit$result$links, sum(spdep::card(spdep::poly2nb(nc))) / 2)
  touching <- spatialme(model, nc, poisson, "queen", methods = list(name = "joint_ml", covariance = "car"))
  expect_equal(coef(touching), coef(fit), tolerance = 1e-4)
  expect_output(print(fit), "share where urban = no, per 0.1\n method +rate ratio")
  expect_equal(spatialme_observations(fit)$id[1:100], nc$FIPS)
  expect_match(readLines(spatialme_report(fit, tempfile()), warn = FALSE), "Smoothed relative risk", all = FALSE)
})

test_that("an sf object's points are located as its coordinates are", {
  needs_server()
  skip_if_not_installed("sf")
  data <- areas()
  slope <- function(data, ...) coef(spatialme(rate ~ me(w), data, methods = "gls", ...), "gls")
  for (crs in c(NA, 4326)) {
    points <- sf::st_as_sf(data, coords = c("x", "y"), crs = crs)
    expect_equal(slope(points), slope(data, coords = c("x", "y"), lonlat = !is.na(crs)), tolerance = 1e-6)
  }
})

test_that("an nb serves several rows per area, and an island; and is never misaligned in silence", {
  needs_server()
  nc <- counties()
  nb <- structure(spdep::droplinks(spdep::poly2nb(nc), 1), region.id = nc$FIPS)
  data <- sf::st_drop_geometry(nc)
  years <- rbind(transform(data, deaths = SID74, births = BIR74), transform(data, deaths = SID79, births = BIR79))
  fit <- function(rows, ...) spatialme(deaths ~ me(share) + offset(log(births)), rows, poisson, nb, methods = "glmm", ...)
  both <- fit(years, area = FIPS)
  expect_equal(both$result[c("n", "places", "links")], list(n = 200, places = 100, links = 242))
  expect_equal(coef(fit(years[order(years$births), ], area = "FIPS"), "glmm"), coef(both, "glmm"), tolerance = 1e-6)
  expect_error(fit(years), "100 areas and the data 200 rows")
  expect_error(fit(years, area = NAME), "region.id")
  expect_warning(fit(years[100:1, ], area = FIPS), "by position")
})
