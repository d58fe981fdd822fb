needs_server <- function() skip_if_not(nzchar(Sys.getenv("SPATIALME_URL")), "SPATIALME_URL names no server")

counties <- function() {
  skip_if_not_installed("spdep")
  nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  nc$share <- nc$NWBIR74 / nc$BIR74
  nc$share_se <- sqrt(nc$share * (1 - nc$share) / nc$BIR74)
  nc$urban <- factor(ifelse(nc$BIR74 > 3000, "yes", "no"), c("yes", "no"))
  nc
}

areas <- function(n = 80) {
  set.seed(1)
  data <- data.frame(x = runif(n), y = runif(n), z = rnorm(n), size = rpois(n, 30) + 1)
  data$group <- factor(sample(c("10", "2", "NA"), n, replace = TRUE), c("2", "10", "NA"))
  data$w <- sin(5 * data$x) + cos(4 * data$y) + rnorm(n, sd = 0.3)
  data$rate <- 1 + data$w + 0.3 * data$z + rnorm(n, sd = 0.3)
  data$cases <- rbinom(n, data$size, plogis(data$w - 1))
  data
}

expect_same_coefficients <- function(fit, label, peer) {
  expect_equal(sort(unname(coef(fit, label))), sort(unname(coef(peer))), tolerance = 1e-7)
}
