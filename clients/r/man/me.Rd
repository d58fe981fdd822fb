\name{me}
\alias{me}
\title{Mark a covariate as measured with error}
\description{For use in the formula of \code{\link{spatialme}}. Give at most one account of the error's size.}
\usage{
me(x, se = NULL, moe = NULL, moe_level = NULL, variance = NULL, repeats = NULL,
  kind = c("classical", "berkson"))
}
\arguments{
  \item{x}{The covariate as it was measured.}
  \item{se}{Each row's standard error, on the scale of \code{x}.}
  \item{moe, moe_level}{Each row's margin of error, and its level: 0.9 for the US census.}
  \item{variance}{One error variance for all rows.}
  \item{repeats}{A further measurement, or several from \code{cbind}.}
  \item{kind}{\code{"classical"} for a survey's or an instrument's reading; \code{"berkson"} for a model's prediction,
    such as a kriged surface.}
}
\value{The columns and their description.}
\examples{
deaths ~ me(insurance, se = insurance_se) * urban + offset(log(pop))
}
