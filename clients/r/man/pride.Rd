\name{pride}
\alias{pride}
\alias{pride-package}
\title{Ask a Federation for an Adjusted Effect}
\description{
  Fits a regression on a site's own columns, adjusted for columns that its peers hold about the same
  people. The site's daemon submits the run, and the call waits for the owners' approvals and for
  the result. Each run with noise is charged to the privacy budget of the parties that release.
}
\usage{
pride(formula, peers, epsilon = NULL, family = NULL, by = NULL,
      subset = NULL, weights = NULL, cluster = NULL, also = NULL,
      effect = NULL, missing = NULL, method = NULL, delta = NULL,
      unit = NULL, hide_members = NULL, site = "party.toml",
      dataset = NULL, purpose = NULL, reference = NULL, user = NULL)
}
\arguments{
  \item{formula}{The outcome and the site's own terms. The first term is the effect. See
    \link{pride-formulas}.}
  \item{peers}{A named list with a one-sided formula of each peer's terms, where \code{~ .} takes
    all of its columns. A character vector of names takes all columns of each.}
  \item{epsilon}{What the run may cost each party. Smaller is more private and less exact. Methods
    with noise need it.}
  \item{family}{\code{gaussian} (the default), \code{binomial} or \code{poisson} with its usual
    link, as a function, its result or a name. Leave it out with \code{Surv()}.}
  \item{by}{Up to three columns, at whose levels the effect is wanted. Write a peer's as
    \code{"registry:grade"}.}
  \item{subset}{A test of the site's own columns, such as \code{age >= 65 & sex == "F"}. It is not
    evaluated, so it must hold values and not variables.}
  \item{weights}{The site's column of sampling or inverse-probability weights, bare or in quotes.
    They are not frequencies, and standard errors are then robust.}
  \item{cluster}{The site's column that names clusters, bare or in quotes.}
  \item{also}{A named list of up to eight further analyses, which the same release serves. See
    \sQuote{Further analyses}.}
  \item{effect}{The effect, if it is not the first term: one level such as \code{"stage=III"}, or a
    peer's column such as \code{"registry:grade"}.}
  \item{missing}{For a row that lacks one of the site's own terms: \code{"drop"} (the default) or
    \code{"mean"}. A peer's missing values are imputed.}
  \item{method}{By default \code{"sums"}. \code{"local"} costs no budget, checks the names and gives
    a forecast. \code{pride-party ask --help} lists the others.}
  \item{delta}{The delta of the guarantee, by default \code{1e-6}.}
  \item{unit}{What the guarantee hides: one \code{"cell"} (the default), or a person's whole
    \code{"record"}.}
  \item{hide_members}{The name of the party whose list of people nobody else may learn.}
  \item{site}{The path of the site's configuration. Its daemon must be running.}
  \item{dataset}{The data set, if the site has several.}
  \item{purpose}{Why the run is wanted, for those who approve it.}
  \item{reference}{The number of an ethics approval or an agreement, for those who approve the run.}
  \item{user}{The name of the person who asks. The default is the login name.}
}
\section{Further analyses}{
  Each element of \code{also} is the main analysis, but for what it names. It is a formula, or a list
  with any of \code{formula}, \code{peers}, \code{family}, \code{effect}, \code{by}, \code{subset},
  \code{weights}, \code{cluster} and \code{missing}.

  As in \code{\link[stats]{update.formula}}, a dot stands for what the main analysis has. A peer's
  terms may only become fewer. In the list, write \code{subset}, \code{weights} and \code{cluster}
  after a \code{~}. \code{NULL} takes one of those, or \code{by}, away. A \code{subset} replaces the
  main one.
}
\section{The commands}{
  The package runs PrIDE's commands. It looks for them in the folder \code{getOption("pride.bin")},
  or else in the folder that the environment variable \env{PRIDE_BIN} names, or else on the
  \env{PATH}.

  Their progress lines, such as the run's ID and who still has to approve, are messages. An
  interrupt cancels the run, and what a party has released by then stays charged.
}
\section{Conditions}{
  An error has the class \code{pride_error}, and the command's message. Each of the result's
  warnings is an R warning of the class \code{pride_warning}. So is a verdict below
  \code{"adjusted"}, of the main analysis, a further one or a subgroup. It gives the reason, and also
  has the class \code{pride_verdict_warning}.
}
\value{A \code{\link{pride_fit}}.}
\seealso{\code{\link{pride_lab}} tries a question on data frames, and \code{\link{pride_result}}
  reads a finished run again.}
\examples{
\dontrun{
# This needs a site whose daemon is running.
fit <- pride(
  Surv(days, death) ~ therapy + age + chemo,
  peers = list(registry = ~ grade + spline(nodes)),
  epsilon = 2, by = c("menopause", "registry:grade"),
  also = list(
    relapse = Surv(days_to_relapse, relapse) ~ .,
    "no chemotherapy" = list(formula = . ~ . - chemo, subset = ~ chemo == 0)
  ),
  site = "party.toml", purpose = "Hormone therapy and survival"
)
summary(fit)
}
}
