\name{me}
\alias{me}
\title{Mark a covariate as measured with error}
\description{For use in the formula of \code{\link{spatialme}}. Give at most one account of the error's size.}
\usage{
me(x, se = NULL, moe = NULL, moe_level = NULL, variance = NULL, repeats = NULL,
  kind = c("classical", "berkson"), ci_low = NULL, ci_high = NULL,
  validation = NULL, margins = NULL, per = NULL)
}
\arguments{
  \item{x}{The covariate as it was measured.}
  \item{se}{Each row's standard error, on the scale of \code{x}.}
  \item{moe}{Each row's margin of error.}
  \item{moe_level}{The level of \code{moe}, or of \code{ci_low} and \code{ci_high}: 0.9 for the US census.}
  \item{variance}{One error variance for all rows.}
  \item{repeats}{A further measurement, or several from \code{cbind}.}
  \item{kind}{\code{"classical"} for a survey's or an instrument's reading; \code{"berkson"} for a model's prediction,
    such as a kriged surface.}
  \item{ci_low, ci_high}{The bounds of each row's interval, in place of \code{moe}.}
  \item{validation}{The true value on some rows, and \code{NA} on the others. The error's size is then estimated, and
    so are any shift and scale of the reading.}
  \item{margins}{\code{"estimated"} if the rows' errors are a survey's own estimates; \code{"exact"} if they are known.
    Left out, the recommended fit takes errors that differ by row as estimated.}
  \item{per}{\code{"row"} if each row has its own true value, as with a person's blood pressure. Left out, it is
    \code{"place"}: the rows of an area share one true value in each period.}
}
\value{The columns and their description.}
\examples{
deaths ~ me(insurance, se = insurance_se) * urban + offset(log(pop))
rate ~ me(smoking, ci_low = lower, ci_high = upper, moe_level = 0.95, margins = "estimated")
rate ~ me(sensor, validation = reference)
months ~ me(pressure, repeats = second_pressure, per = "row") + age
}
