"""The joint model of an outcome and its error-prone covariates."""
