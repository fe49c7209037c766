\name{pride_fit}
\alias{pride_fit}
\alias{print.pride_fit}
\alias{summary.pride_fit}
\alias{print.summary.pride_fit}
\alias{coef.pride_fit}
\alias{confint.pride_fit}
\alias{nobs.pride_fit}
\alias{tidy.pride_fit}
\alias{glance.pride_fit}
\alias{tidy}
\alias{glance}
\title{The Result of a Run}
\description{
  \code{\link{pride}}, \code{\link{pride_lab}} and \code{\link{pride_result}} return a list with a
  paper's tables. \code{print} shows the effect and the verdict, and \code{summary} all tables. The
  other methods describe the main analysis. \code{tidy} and \code{glance} are the generics that
  \pkg{broom} uses.
}
\usage{
\method{print}{pride_fit}(x, digits = 3, ...)
\method{summary}{pride_fit}(object, ...)
\method{print}{summary.pride_fit}(x, digits = 3, ...)
\method{coef}{pride_fit}(object, ...)
\method{confint}{pride_fit}(object, parm, level = 0.95, ...)
\method{nobs}{pride_fit}(object, ...)
\method{tidy}{pride_fit}(x, conf.int = FALSE, conf.level = 0.95,
     exponentiate = FALSE, ...)
\method{glance}{pride_fit}(x, ...)
}
\arguments{
  \item{x, object}{A fit, or its summary.}
  \item{digits}{The significant digits to show.}
  \item{parm}{The names or places of some coefficients. By default all.}
  \item{level, conf.level}{The level of the intervals. Any other than 0.95 is an error.}
  \item{conf.int}{Whether to add the intervals.}
  \item{exponentiate}{Whether to give estimates and intervals as odds, rate or hazard ratios.
    Standard errors stay on the log scale. It is an error for a linear model.}
  \item{...}{Not used.}
}
\section{Elements}{
  In these data frames, \code{estimate}, \code{conf.low} and \code{conf.high} are ratios if the model
  has such, and \code{scale} says what they are. The main \code{analysis} is called \code{"main"}.
  \describe{
    \item{\code{effects}}{Each analysis's effect, \code{adjusted_for} nothing, the site's own columns,
      and all columns.}
    \item{\code{subgroups}}{The effect at each \code{level} of each \code{by}, with its
      \code{verdict} and \code{p.interaction}. A number has its quartiles, and the change per unit.}
    \item{\code{analyses}}{All coefficients of each further analysis.}
    \item{\code{baseline}}{Each feature's \code{mean}, \code{sd} and \code{missing} share in each
      \code{group}, which is a level of the effect or \code{NA} for all fitted rows. A \code{peer}'s
      figures are noisy, and \code{mean_error} is the noise's standard deviation in the mean.}
    \item{\code{people}}{Each analysis's counts, from shared to fitted, and its events.}
    \item{\code{forecast}}{After \code{method = "local"}: the verdict to expect at a few epsilons, and
      the interval's \code{width} as a multiple of pooling's. Otherwise \code{NULL}.}
  }
  The other elements are \code{run_id}, \code{verdict}, \code{verdict_reason}, the texts of the
  \code{warnings} and \code{notes}, and \code{result}, which is the command's JSON as nested lists.
}
\value{
  \code{coef} gives a named vector and \code{confint} a matrix. As for \code{\link[stats]{glm}}, they
  hold \emph{logarithms} of odds, rate or hazard ratios, unless the model is linear. They have no
  intercept. A level is named like \code{smoker=Yes}. If a peer shares its schema, its coefficients
  follow the site's own, and are named like \code{registry:age}.

  \code{nobs} gives the number of fitted people, also in a Cox regression.

  \code{tidy} gives a data frame with a row for each coefficient. Beside the usual columns it has
  \code{scale}, such as \code{"log odds ratio"} or \code{"odds ratio"}, \code{peer} and
  \code{is_effect}.

  \code{glance} gives one row with the verdict, the counts, the privacy parameters and the run's ID.
}
