\name{spatialme_server}
\alias{spatialme_server}
\alias{spatialme_job}
\alias{spatialme_report}
\alias{spatialme_observations}
\title{A server, and what it keeps of a job}
\description{Name a server; fetch an earlier fit, its HTML report, or its table of predictions.}
\usage{
spatialme_server(url = Sys.getenv("SPATIALME_URL", "http://127.0.0.1:8000"),
  api_key = Sys.getenv("SPATIALME_API_KEY"), retry_seconds = 30)
spatialme_job(job, server = spatialme_server(), progress = interactive())
spatialme_report(fit, file = "report.html", server = fit$url)
spatialme_observations(fit, server = fit$url)
}
\arguments{
  \item{url}{Where the server listens.}
  \item{api_key}{Needed if the server has keys.}
  \item{retry_seconds}{How long to wait through an outage. No job is doubled by a retry.}
  \item{job}{A job's id.}
  \item{server}{From \code{spatialme_server}, or a URL.}
  \item{progress}{Whether to show a progress bar.}
  \item{fit}{From \code{\link{spatialme}}.}
  \item{file}{Where to write the report.}
}
\value{In order: a server; a \code{\link{spatialme_fit}}; the file's name; a data frame with a line per row and method.}
\examples{
spatialme_server("localhost:8000")
}
