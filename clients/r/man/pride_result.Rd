\name{pride_result}
\alias{pride_result}
\title{Read a Finished Run Again}
\description{
  Reads the result of a run from the site's daemon, at no cost in privacy. Approvals can take days,
  and a run outlives the R process that asked for it, unless that call is interrupted.
}
\usage{
pride_result(run_id, site = "party.toml")
}
\arguments{
  \item{run_id}{The run's ID. \code{\link{pride}} shows it when the run starts, a fit has it as
    \code{run_id}, and \code{pride-party runs} lists all.}
  \item{site}{The path of the site's configuration. Its daemon must be running.}
}
\value{
  A \code{\link{pride_fit}} without a forecast. A run that has failed or still waits for an approval
  gives an error.
}
\examples{
\dontrun{
# This needs a site whose daemon is running.
fit <- pride_result("20260301-5f2a9c1e", site = "party.toml")
}
}
