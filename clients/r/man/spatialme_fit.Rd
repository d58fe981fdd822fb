\name{spatialme_fit}
\alias{spatialme_fit}
\alias{print.spatialme_fit}
\alias{summary.spatialme_fit}
\alias{coef.spatialme_fit}
\alias{confint.spatialme_fit}
\alias{nobs.spatialme_fit}
\alias{as.data.frame.spatialme_fit}
\alias{tidy.spatialme_fit}
\title{The result of a fit}
\description{
\code{print} shows each method's effect for a step of the covariate, as a ratio for counts and for survival, and the warnings.
\code{summary} shows every coefficient, and the notes too. Both say how robust the conclusion is, where the
result has \code{robustness}. For a panel, both show the effects within and between places.
A survival fit's curves are in \code{fit$result$fits}, as \code{survival_curves}. \code{fit$result} is the server's whole answer, and
\code{fit$job} the job's id. A fit never holds the API key.
}
\usage{
\method{coef}{spatialme_fit}(object, label = NULL, ...)
\method{confint}{spatialme_fit}(object, parm, level = NULL, label = NULL, ...)
\method{as.data.frame}{spatialme_fit}(x, ...)
}
\arguments{
  \item{object, x}{From \code{\link{spatialme}}.}
  \item{label}{Which method's fit. Left out, the recommended one; if there is none, an error says why.}
  \item{parm}{The terms, by name or position.}
  \item{level}{Only the fit's own \code{confidence_level}: most intervals invert a test, and do not follow from a
    standard error.}
  \item{...}{Unused.}
}
\value{
Coefficients are per unit, and for counts and survival on the scale of log ratios. An unbounded end is infinite.
\code{as.data.frame} gives a tidy table, with a row per fit and term. A slope within one level of a category has
\code{by} and \code{level}. \code{tidy} from broom or generics gives the same, and takes \code{exponentiate}.
}
