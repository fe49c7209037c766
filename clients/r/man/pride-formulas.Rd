\name{pride-formulas}
\alias{pride-formulas}
\title{Formulas in PrIDE}
\description{
  A formula is translated into PrIDE's terms, and nothing in it is evaluated. So its names are always
  columns, and \code{Surv()} needs no package. What cannot be translated is an error that says what to
  write.
}
\section{Before the tilde}{
  \tabular{ll}{
    \code{y} \tab A number, two classes or a count, as \code{family} says \cr
    \code{Surv(time, event)} \tab Cox regression \cr
    \code{Surv(entry, time, event)} \tab Cox regression with delayed entry
  }
}
\section{After the tilde}{
  \tabular{lll}{
    \strong{Term} \tab \strong{Meaning} \tab \strong{For a peer} \cr
    \code{x}, \code{`blood pressure`} \tab The column \tab yes \cr
    \code{.} \tab All of the party's columns, but for IDs and outcomes \tab yes \cr
    \code{log(x)} \tab The natural logarithm. A value of 0 or less is missing \tab yes \cr
    \code{spline(x)} \tab A restricted cubic spline, or at a peer the column and its square \tab yes \cr
    \code{factor(x)} \tab A number's values as levels \tab no \cr
    \code{a:b}, \code{a * (b + c)} \tab Interactions of up to three columns \tab no \cr
    \code{strata(x)} \tab A baseline hazard for each level \tab no \cr
    \code{cluster(x)} \tab Standard errors that allow for clusters \tab no \cr
    \code{offset(log(x))} \tab Person-time in a Poisson model \tab no
  }

  The first term is the effect, so write \code{y ~ x + .} and not \code{y ~ .}. Terms keep the order
  in which they are written. \code{- x} takes out a term that is named, here or in the main analysis,
  but not one of all columns. A dot cannot stand beside \code{spline(x)} or \code{factor(x)}, whose
  column it would repeat.

  A site must list the columns of the outcome, the strata, the clusters, the weights and the offset in
  the \code{responses} of its configuration. \code{\link{pride_lab}} does that by itself. Such a
  column is then a term, or in \code{by}, in no analysis of the run.
}
\seealso{\code{\link{pride}}, \code{\link{pride_lab}}}
