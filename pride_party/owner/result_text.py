"""A result for people: the sentences and tables that the terminal and the report share."""

import math
from collections.abc import Sequence

from pride_party.methods.descriptions import description_of
from pride_party.owner.result_data import (
    Row,
    effect_rows,
    peer_rows,
    rows_of,
    spec_of,
    verdict_of,
)
from pride_party.owner.tables import flow_of_people
from pride_protocol.choices import Loss, Verdict
from pride_protocol.v1.owner_pb2 import Fit, GetCoefficientsResponse, PeerFit, Subgroup

_LARGEST_SHOWN_LOG_RATIO = 100
"""The bound on the absolute logarithm of an unadjusted ratio, below which a sentence states it."""

_MOST_FEATURES_NAMED = 30
"""The most features that a sentence lists by name."""

_LEAST_P_VALUE = 0.001
"""The least p-value that is shown as a number. A smaller one rests on the far tail of a normal
approximation."""


def verdict_text(fit: Fit | Subgroup) -> str:
    """The verdict with its reason."""
    if (verdict := verdict_of(fit)) is None:
        return "None, as an earlier version stored this result. `pride-party refit` gives one."
    return f"{verdict.capitalize()}. {fit.verdict_reason}"


def refit_text(fit: Fit) -> str:
    """How a refit differs from the run's own result. It is empty if it does not."""
    changes = "; ".join(fit.changes)
    return changes and f"This is a refit, and differs from the run's own result: {changes}."


def matched_text(result: GetCoefficientsResponse) -> str:
    """A sentence on the run's rows, and on who knows them."""
    run = result.run
    if run.has_hidden_peer:
        hidden = run.plan.spec.hide_members
        return f"{run.rows:,} rows, the whole file. Only {hidden} knows which of them it has."
    return (
        f"{run.rows:,} shared rows"
        + ", which no other party knows" * bool(run.plan.spec.hide_members)
        + "."
    )


def release_text(result: GetCoefficientsResponse) -> str:
    """A sentence on what left the site in the run."""
    if not result.HasField("release"):
        traffic = description_of(spec_of(result)).describe_traffic()
        return f"This party released nothing. The bytes that it sent were {traffic}."
    return description_of(spec_of(result)).describe_release(result.release)


def effect_text(result: GetCoefficientsResponse, row: Row) -> str:
    """One feature of the effect, as a paper would state it."""
    ratio = spec_of(result).loss.ratio
    keys = ("ratio", "ratio_lower", "ratio_upper") if ratio else ("value", "lower", "upper")
    value, lower, upper = (row[key] for key in keys)
    if value is None:
        return f"{feature_text(row)}: no estimate."
    text = f"{feature_text(row)}: {ratio or 'coefficient'} {value:.3g}"
    if lower is not None and upper is not None:
        text += f" (95% interval {lower:.3g} to {upper:.3g}, {p_text(row['p_value'], 'p = ')})"
    if (
        ratio
        and isinstance(alone := row["unadjusted"], float)
        and abs(alone) < _LARGEST_SHOWN_LOG_RATIO
    ):
        return f"{text}. From own columns alone it is {math.exp(alone):.3g}."
    return f"{text}."


def feature_text(row: Row) -> str:
    """The name of the `row`'s feature. A peer's feature has that peer's name in front."""
    return f"{row['peer']}: {row['feature']}" if row["peer"] else str(row["feature"])


def p_text(value: object, prefix: str = "") -> str:
    if not isinstance(value, float):
        return ""
    if value < _LEAST_P_VALUE:
        return f"{prefix.replace('= ', '')}< {_LEAST_P_VALUE}"
    return f"{prefix}{value:.2g}"


def effect_notes(result: GetCoefficientsResponse) -> list[str]:
    """Sentences that warn against misreading the effect of an interaction or of a spline."""
    rows = effect_rows(result)
    notes = []
    if any(":" in str(row["feature"]) for row in rows) and len(rows) > 1:
        notes.append(
            "With an interaction, the plain term is the effect where the other column is 0 or at "
            "its first level."
        )
    if any(str(row["feature"]).startswith("spline(") for row in rows):
        notes.append("A spline's coefficients describe a curve together, and mean little apart.")
    return notes


def people(result: GetCoefficientsResponse) -> dict[str, str]:
    """The counts of people from the shared rows to the fitted ones, and of events, by label.

    A count of people that is 0 is left out.
    """
    fit = result.fit
    spec = spec_of(result)
    found = {label: f"{count:,}" for label, count in flow_of_people(result).items() if count}
    if fit.HasField("events"):
        which = f' ({spec.response} = "{fit.positive_class}")' if fit.positive_class else ""
        found[f"events{which}"] = f"{fit.events:,.10g}"
    return found


def peer_text(result: GetCoefficientsResponse, peer: PeerFit) -> str:
    """What the fit was adjusted for at this `peer`, as far as that is known here."""
    if peer.features:
        return feature_list(peer.features)
    unnamed = (
        f"{_feature_count_text(peer.feature_count)}, whose names it does not share (`share_schema`)"
    )
    return spec_of(result).question.terms.get(peer.name, unnamed)


def _feature_count_text(count: int) -> str:
    return f"{count:,} feature" + "s" * (count != 1)


def feature_list(features: Sequence[str]) -> str:
    """The names of the first `features`, and how many more there are."""
    more = len(features) - _MOST_FEATURES_NAMED
    return ", ".join(features[:_MOST_FEATURES_NAMED]) + f" and {more:,} more" * (more > 0)


def fit_facts(result: GetCoefficientsResponse) -> list[str]:
    """Sentences on the missing values, λ, the intercept, and why there are no intervals."""
    fit = result.fit
    facts = []
    if fit.filled_cells:
        facts.append(f"It filled {fit.filled_cells:,} missing cells with their column's mean.")
    for peer in fit.peers:
        if lacking := [f"{m.share:.1%} of {m.column}" for m in peer.missing if m.share]:
            facts.append(
                f"{peer.name} lacks about {', '.join(lacking)}. Those values were imputed."
            )
    if fit.HasField("positive_class"):
        censored = " All others count as censored." * (spec_of(result).loss == Loss.COX)
        facts.append(f'The positive class is "{fit.positive_class}".{censored}')
    how = (
        ", chosen here by five-fold cross-validation" if fit.penalty_was_chosen and fit.path else ""
    )
    facts.append(f"λ = {fit.penalty:g}{how}.")
    if spec_of(result).loss != Loss.COX:
        facts.append(f"The intercept is {fit.intercept:.6g}, with every feature at its mean.")
    if fit.no_intervals:
        facts.append(f"There are no intervals: {fit.no_intervals}.")
    return facts


def coefficient_table(result: GetCoefficientsResponse) -> tuple[list[str], list[list[object]]]:
    """The headings and rows of the own coefficients, and then of the peers' that are known."""
    fit = result.fit
    ratio = spec_of(result).loss.ratio
    is_adjusted = verdict_of(fit) in (None, Verdict.ADJUSTED)
    headings = {"feature": "feature", "unadjusted": "own columns alone"}
    headings["value"] = "adjusted" if is_adjusted else "estimate"
    if fit.verdict and not fit.no_intervals:
        headings |= {"standard_error": "std. error", "p_value": "p"}
    if ratio:
        headings["ratio"] = ratio
    if not fit.no_intervals:
        start = "ratio_" if ratio else ""
        headings |= {f"{start}lower": "95% from", f"{start}upper": "to"}
    headings["standardized"] = "per SD"
    rows: list[list[object]] = []
    for row in rows_of(result, fit.coefficients) + peer_rows(result):
        shown = {key: float(f"{v:.4g}") if isinstance(v, float) else v for key, v in row.items()}
        shown |= {"feature": feature_text(row), "p_value": p_text(row["p_value"])}
        rows.append([shown[key] for key in headings])
    return list(headings.values()), rows
