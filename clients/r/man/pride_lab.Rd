\name{pride_lab}
\alias{pride_lab}
\title{Try a Question on Data Frames}
\description{
  Starts a coordinator and a daemon for each data frame on this machine, and runs the question as
  \code{\link{pride}} would. It is for data that one person may hold together, such as simulated or
  public data. The noise is new in each run, and \code{set.seed} has no effect on it.
}
\usage{
pride_lab(formula, data, peers, id, epsilon = NULL, family = NULL,
          by = NULL, subset = NULL, weights = NULL, cluster = NULL,
          also = NULL, effect = NULL, missing = NULL, method = NULL,
          delta = NULL, unit = NULL, hide_members = NULL, terms = NULL,
          name = "site", absent = NULL)
}
\arguments{
  \item{formula}{The outcome and the terms from \code{data}. The first term is the effect. See
    \link{pride-formulas}.}
  \item{data}{The data frame of the site that holds the response, with a row for each person.}
  \item{peers}{A named list with each peer's data frame.}
  \item{id}{The name of the column that identifies a person in every data frame, or several names.}
  \item{epsilon, family, by, subset, weights, cluster, also, effect, missing, method, delta, unit,
    hide_members}{As in \code{\link{pride}}. \code{method = "dual-loco"} adds no noise, and so gives
    the pooled fit.}
  \item{terms}{A named list with a one-sided formula for some peers. Any other peer gives all of its
    columns.}
  \item{name}{The name of the party that has \code{data}, as in messages and \code{hide_members}.}
  \item{absent}{If a peer's members are hidden: a named list with each column's value for a person
    whom that peer lacks.}
}
\details{
  The columns that the question needs are written to a temporary folder that only this user can
  enter. It is removed when the call ends, also by an error or an interrupt.

  \tabular{ll}{
    \strong{Column} \tab \strong{Is fitted as} \cr
    Number \tab Itself, in full precision \cr
    Factor \tab A category with the levels that occur, in their order. The first is the reference,
      also in an ordered factor \cr
    Character \tab The category that \code{factor()} makes of it \cr
    Logical \tab A category with the reference \code{FALSE} \cr
    Date or time \tab Days or seconds since 1970
  }

  As in \code{\link[stats]{glm}}, the second level of a factor response is the event. In a character
  response PrIDE knows the usual words, such as \code{"case"} and \code{"control"}. The printed fit
  names the event.

  IDs are matched as text, so \code{"007"} is not \code{7}. Numeric IDs from \eqn{2^{53}}{2^53} on
  are refused, since R may have rounded them.
}
\value{A \code{\link{pride_fit}}.}
\examples{
age <- rnorm(2000, 50, 12)
smoker <- runif(2000) < plogis((50 - age) / 15)
died <- runif(2000) < plogis((age - 60) / 10 + 0.5 * smoker)
clinic <- data.frame(id = 1:2000, died, smoker)
registry <- data.frame(id = 1:2000, age)

if (nzchar(Sys.which("pride-lab"))) {
  pride_lab(died ~ smoker, data = clinic, peers = list(registry = registry),
            id = "id", family = binomial, epsilon = 5)
}
}
