"""The report's methods paragraph, in words that can go into a paper."""

from typing import Any

from pride_party.methods.descriptions import description_of
from pride_party.owner.result_data import spec_of, verdict_of
from pride_party.owner.tables import every_analysis
from pride_protocol.choices import Loss, Missing
from pride_protocol.question import OPTIONS
from pride_protocol.spec import RunSpec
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
    penalty = f"with a ridge penalty of {fit.penalty:g}" if fit.penalty else "without a penalty"
    sentences = [
        _linkage(result),
        f"Using PrIDE, we fitted {_model_text(spec)} to {fit.fitted_rows:,} of them, {penalty}.",
        *_design(spec),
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
        kind = "robust (HC0)"
        if question.cluster:
            kind = f"robust to clustering by {question.cluster}"
        elif spec.loss == Loss.COX:
            kind = "robust (Lin and Wei)" if question.weights else "model-based"
        noise = ", and widened for the noise" * any(peer.has_noise for peer in fit.peers)
        shrunk = " They are those of the fit without the penalty." * bool(fit.penalty)
        sentences.append(f"Standard errors and 95% intervals are {kind}{noise}.{shrunk}")
    if verdict := verdict_of(fit):
        sentences.append(f"PrIDE rated the estimates as {verdict} for the other sites' columns.")
    return " ".join(sentences + _subgroups(result) + _further(result) + _baseline(result))


def _linkage(result: GetCoefficientsResponse) -> str:
    run = result.run
    if not (hidden := run.plan.spec.hide_members):
        return (
            f"The {len(run.plan.members)} sites linked their records by private set intersection, "
            f"and had {run.rows:,} people in common."
        )
    match = f"The sites linked their records by a match whose outcome only {hidden} learned."
    if run.has_hidden_peer:
        return f"{match} It gave fixed values to those of our {run.rows:,} people whom it lacked."
    return f"{match} They had {run.rows:,} people in common."


def _model_text(spec: RunSpec) -> str:
    question = spec.question
    text = f"{_MODELS.get(spec.loss, f'a model with {spec.loss} loss')} of {spec.response}"
    text += f", with the time {question.time}," * bool(question.time)
    return text + f", with the logarithm of {question.exposure} as an offset," * bool(
        question.exposure
    )


def _design(spec: RunSpec) -> list[str]:
    question = spec.question
    sentences = {
        "People entered the risk set at {}.": question.entry,
        "Each level of {} had a baseline hazard of its own.": question.strata,
        "People were weighted by {}.": question.weights,
    }
    return [sentence.format(name) for sentence, name in sentences.items() if name]


def _subgroups(result: GetCoefficientsResponse) -> list[str]:
    found = [each for each in result.fit.subgroups if each.levels]
    sentences = [
        f"For subgroups by {' and by '.join(each.by for each in found)}, we added that column's "
        "interaction with the exposure, one column at a time and without a penalty, and tested it "
        "by a Wald test."
    ] * bool(found)
    if numbers := [each.by for each in found if each.per_unit]:
        sentences.append(
            f"The interaction with {' and with '.join(numbers)} was linear, and we give the effect "
            "at the quartiles."
        )
    return sentences


def _further(result: GetCoefficientsResponse) -> list[str]:
    """A sentence for each further analysis, with all in which it differs from the main one."""
    main = spec_of(result)
    sentences = []
    for each in every_analysis(result)[1:]:
        spec = spec_of(each)
        changes = [
            phrase
            for name in spec.question.differences(main.question)
            if name not in ("time", "exposure")  # Those are part of the model's text.
            for phrase in _change(name, getattr(spec.question, name), getattr(main.question, name))
        ]
        if spec.penalty != main.penalty:
            changes.append(f"a ridge penalty of {each.fit.penalty:g}")
        details = f" ({'; '.join(changes)})" * bool(changes)
        sentences.append(
            f"The analysis “{spec.name}” fitted {_model_text(spec)} to {each.fit.fitted_rows:,} "
            f"people{details}, and was rated as {verdict_of(each.fit)}."
        )
    if sentences and main.epsilon:
        sentences.append("All analyses used the same release, and so share its privacy budget.")
    return sentences


def _change(name: str, value: Any, before: Any) -> list[str]:
    """Phrases for the option with this `name`, whose `value` differs from the one `before`."""
    option = OPTIONS[name]
    if name == "missing":
        return ["own missing values " + ("dropped" if value == Missing.DROP else "set to the mean")]
    if name == "by" and not value:
        return []
    phrases = [each for each in option.phrases(value) if each not in option.phrases(before)]
    dropped = [each for each in option.phrases(before) if each not in option.phrases(value)]
    return phrases if value and phrases else [f"not with {each}" for each in dropped]


def _baseline(result: GetCoefficientsResponse) -> list[str]:
    noisy = {peer.name for peer in result.fit.peers if peer.has_noise}
    return [
        "Baseline values of other sites' columns were estimated from their releases, and are "
        "given with the standard error of that."
    ] * any(value.peer in noisy for value in result.fit.baseline)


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
