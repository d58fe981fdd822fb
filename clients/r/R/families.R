# What the package must know of a family. The server says, so that a new family needs no new package.

# Every server has these, and an older one does not describe them.
first_families <- list(
  gaussian = list(measure = "difference", is_ratio = FALSE),
  poisson = list(exposure = "expected", measure = "rate ratio", is_ratio = TRUE),
  binomial = list(exposure = "trials", measure = "odds ratio", is_ratio = TRUE)
)

# The server's name for each family object of stats and glmmTMB, by its name and link.
family_objects <- c(
  "gaussian identity" = "gaussian", "poisson log" = "poisson", "binomial logit" = "binomial",
  "nbinom2 log" = "negative_binomial", "betabinomial logit" = "beta_binomial"
)

family_name <- function(family) {
  if (is.function(family)) family <- family()
  if (inherits(family, "family")) family <- unname(family_objects[paste(family$family, family$link)])
  if (!is.character(family) || length(family) != 1 || is.na(family)) {
    refuse(
      "`family` is a name in quotes, or one of these families with its usual link: ",
      paste(sub(" .*", "", names(family_objects)), collapse = ", "), "."
    )
  }
  family
}

served_families <- function(server) {
  check_reachable(server)
  families <- tryCatch(
    parsed(call_server(server, "GET", "/v1/families")),
    spatialme_error = function(error) if (identical(error$code, "not_found")) NULL else stop(error)
  )
  if (is.null(families)) first_families else stats::setNames(families, vapply(families, `[[`, "", "name"))
}

# The request field that goes with the outcome: "expected", "trials", "event", or NULL for a measurement.
exposure_field <- function(family, server) {
  families <- if (family %in% names(first_families)) first_families else served_families(server)
  if (!family %in% names(families)) {
    refuse("This server's `family` is one of: ", paste(names(families), collapse = ", "), ".")
  }
  families[[family]][["exposure"]]
}

family_of <- function(result) result[["outcome_family"]] %or% first_families[[result$provenance$request$family]]
