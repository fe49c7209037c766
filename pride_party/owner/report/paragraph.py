"""The report's methods paragraph, in words that can go into a paper."""

from pride_party.methods.descriptions import description_of
from pride_party.owner.result_data import spec_of, verdict_of
from pride_protocol.choices import Loss
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse

_MODELS = {
    Loss.SQUARED: "a linear regression",
    Loss.LOGISTIC: "a logistic regression",
    Loss.POISSON: "a Poisson regression",
    Loss.COX: "a Cox regression, with Efron's method for ties,",
    Loss.SMOOTH_HINGE: "a classifier with a smoothed hinge loss",
}
"""The name of each loss's model, as a paper would give it."""


def methods_text(result: GetCoefficientsResponse) -> str:
    """The model, the rows, the guarantee and the intervals of a `result` that has a fit."""
    spec = spec_of(result)
    fit = result.fit
    question = spec.question
    model = _MODELS.get(spec.loss, f"a model with {spec.loss} loss")
    outcome = spec.response + f", with the time {question.time}," * bool(question.time)
    outcome += f", with the logarithm of {question.exposure} as an offset," * bool(
        question.exposure
    )
    penalty = f"with a ridge penalty of {fit.penalty:g}" if fit.penalty else "without a penalty"
    sentences = [
        f"The {len(result.run.plan.members)} sites linked their records by private set "
        f"intersection, and had {result.run.rows:,} people in common.",
        f"Using PrIDE, we fitted {model} of {outcome} to {fit.fitted_rows:,} of them, {penalty}.",
    ]
    if fit.rows_outside:
        tests = " or ".join(question.where.values())
        sentences.append(f"The subgroup with {tests} leaves out {fit.rows_outside:,}.")
    if fit.dropped_rows:
        sentences.append(f"We left out {fit.dropped_rows:,} with a missing value in our own terms.")
    elif fit.filled_cells:
        sentences.append("Missing values in our own terms were replaced by the mean.")
    if "spline(" in "".join(c.feature for c in fit.coefficients):
        sentences.append("Splines are restricted cubic ones, with up to four knots at quantiles.")
    sentences += _guarantee(result)
    if fit.verdict and not fit.no_intervals:
        kind = "model-based" if spec.loss == Loss.COX else "robust (HC0)"
        noise = ", and widened for the noise" * any(peer.has_noise for peer in fit.peers)
        shrunk = " They are those of the fit without the penalty." * bool(fit.penalty)
        sentences.append(f"Standard errors and 95% intervals are {kind}{noise}.{shrunk}")
    if verdict := verdict_of(fit):
        sentences.append(f"PrIDE rated the estimates as {verdict} for the other sites' columns.")
    return " ".join(sentences)


def _guarantee(result: GetCoefficientsResponse) -> list[str]:
    """Sentences on how the peers' columns were shared, and under what privacy guarantee."""
    spec = spec_of(result)
    peers = result.fit.peers
    if not spec.method.rules.releases:
        return ["No other site's columns entered the model."]
    noisy = [peer.name for peer in peers if peer.has_noise]
    sentences = []
    if plain := [peer.name for peer in peers if not peer.has_noise]:
        sentences.append(
            f"The columns of {' and '.join(plain)} were shared without noise, and so without a "
            "privacy guarantee."
        )
    if noisy:
        sentences += description_of(spec).describe_for_paper(spec, noisy)
    if any(each.share for peer in peers for each in peer.missing):
        sentences.append(
            "Values that were missing at another site were imputed from all other columns and the "
            "outcome."
        )
    if unseen := [peer.name for peer in peers if not peer.missing]:
        sentences.append(
            f"Missing values at {' and '.join(unseen)} were replaced by a central one."
        )
    return sentences
