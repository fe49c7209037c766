"""How a party's commands show runs and results."""

import math
from collections.abc import Sequence

from pride_protocol.errors import UsageError
from pride_protocol.plan import round_name, state_name
from pride_protocol.spec import RunSpec
from pride_protocol.terminal import format_table
from pride_protocol.v1 import run_pb2
from pride_protocol.v1.owner_pb2 import GetCoefficientsResponse, Predictions, Release, SiteRun


def _ratio_name(result: GetCoefficientsResponse) -> str | None:
    return RunSpec.from_wire(result.run.plan.spec).loss.ratio


def _spec(run: SiteRun) -> RunSpec | None:
    """A party also keeps the offers that it refused as invalid."""
    try:
        return RunSpec.from_wire(run.plan.spec)
    except UsageError:
        return None


def _state(run: SiteRun) -> str:
    return "awaits approval" if run.request else state_name(run.state)


def run_json(run: SiteRun) -> dict[str, object]:
    """One entry of `runs --json`."""
    spec = _spec(run)
    return {
        "run_id": run.plan.run_id,
        "started": run.started,
        "state": state_name(run.state),
        "round": round_name(run.round),
        "awaits_approval": bool(run.request),
        "parameters": spec and spec.to_json(),
        "parties": [member.name for member in run.plan.members],
        "rows": run.rows or None,
        "error": run.error or None,
    }


def runs_text(runs: Sequence[SiteRun]) -> str:
    """A row for each run, and then the reason for each failure."""
    rows = []
    for run in runs:
        spec = _spec(run)
        asked = [spec.dataset, spec.response, spec.method, spec.epsilon] if spec else [None] * 4
        rows.append([run.plan.run_id, run.started, _state(run), *asked, run.rows or None])
    header = ["run", "started", "state", "data set", "response", "method", "ε", "shared rows"]
    errors = [f"\n{run.plan.run_id}: {run.error}" for run in runs if run.error]
    return "\n".join([format_table(header, rows), *errors])


def coefficient_rows(result: GetCoefficientsResponse) -> list[dict[str, str | float | None]]:
    """A ratio is one of odds or of rates, for one unit of the feature."""
    has_ratio = _ratio_name(result) is not None
    return [
        {
            "feature": c.feature,
            "value": c.value,
            "standardized": c.standardized,
            "unadjusted": c.unadjusted,
            "unadjusted_standardized": c.unadjusted_standardized,
            "lower": c.lower if c.HasField("lower") else None,
            "upper": c.upper if c.HasField("upper") else None,
            "ratio": math.exp(c.value) if has_ratio and c.value < 700 else None,
        }
        for c in result.fit.coefficients
    ]


def result_json(result: GetCoefficientsResponse) -> dict[str, object]:
    """The object that `coefficients --json` prints."""
    shown: dict[str, object] = {"rows": result.run.rows, "coefficients": None}
    if result.HasField("fit"):
        fit = result.fit
        shown = {
            "rows": result.run.rows,
            "lambda": fit.penalty,
            "intercept": fit.intercept,
            "coefficients": coefficient_rows(result),
            "fitted_rows": fit.fitted_rows,
            "filled_cells": fit.filled_cells,
            "positive_class": fit.positive_class if fit.HasField("positive_class") else None,
            "duality_gap": fit.duality_gap,
            "converged": fit.converged,
            "no_intervals": fit.no_intervals or None,
            "warnings": list(fit.warnings),
        }
    shown["notes"] = list(result.run.notes)
    released = result.HasField("release")
    return shown | {"release": _release_json(result.release) if released else None}


def _release_json(release: Release) -> dict[str, object]:
    noisy = release.HasField("epsilon")
    return {
        "epsilon": release.epsilon if noisy else None,
        "delta": release.delta if noisy else None,
        "unit": run_pb2.Unit.Name(release.unit).removeprefix("UNIT_").lower() if noisy else None,
        "columns": release.columns,
        "sigma": release.sigma,
        "sensitivity": release.sensitivity if noisy else None,
        "bytes": release.bytes,
        "form": "kernel" if release.is_kernel else "sketch",
    }


def release_text(result: GetCoefficientsResponse) -> str:
    """A sentence on what left the site in the run."""
    if not result.HasField("release"):
        return "This party released nothing."
    release = result.release
    form = f"a sketch of {release.columns:,} columns"
    if release.is_kernel:
        form = f"a kernel of {release.columns:,} × {release.columns:,}"
    elif release.has_correlations:
        form += " and its features' correlations"
    if not release.HasField("epsilon"):
        return f"This party released {form} WITHOUT NOISE."
    terms = f"ε = {release.epsilon:g}, δ = {release.delta:g} (σ = {release.sigma:.4g})"
    return f"This party released {form} at {terms}."


def fit_facts(result: GetCoefficientsResponse) -> list[str]:
    """Sentences on the rows, the gaps, λ, the intercept and missing intervals."""
    fit, facts = result.fit, []
    if fit.fitted_rows < result.run.rows:
        facts.append(f"The fit uses the {fit.fitted_rows:,} rows that have a response.")
    if fit.filled_cells:
        facts.append(f"It filled {fit.filled_cells:,} missing cells with their column's mean.")
    if fit.HasField("positive_class"):
        facts.append(f'The positive class is "{fit.positive_class}".')
    how = (
        ", chosen here by five-fold cross-validation" if fit.penalty_was_chosen and fit.path else ""
    )
    facts.append(f"λ = {fit.penalty:g}{how}.")
    facts.append(f"The intercept is {fit.intercept:.6g}, with every feature at its mean.")
    if fit.no_intervals:
        facts.append(f"There are no intervals: {fit.no_intervals}.")
    return facts


def coefficient_headings(result: GetCoefficientsResponse) -> dict[str, str]:
    """The columns of a table for people, by their keys in `coefficient_rows`."""
    headings = {"feature": "feature", "unadjusted": "own columns alone", "value": "adjusted"}
    if not result.fit.no_intervals:
        headings |= {"lower": "95% from", "upper": "to"}
    if ratio := _ratio_name(result):
        headings["ratio"] = ratio
    return headings | {"standardized": "per deviation"}


def result_text(result: GetCoefficientsResponse) -> str:
    """The whole result, for a terminal."""
    lines = [f"{result.run.rows:,} shared rows. {release_text(result)}", *result.run.notes]
    if not result.HasField("fit"):
        return "\n".join([*lines, "It does not hold the response, so it has no coefficients."])
    headings = coefficient_headings(result)
    rows = [[row[key] for key in headings] for row in coefficient_rows(result)]
    lines += ["", format_table(list(headings.values()), rows), "", *fit_facts(result)]
    return "\n".join([*lines, *(f"WARNING: {warning}" for warning in result.fit.warnings)])


def prediction_rows(predictions: Predictions) -> list[dict[str, str | float | None]]:
    """A row for each shared ID. What is missing or not finite is None."""
    return [
        {
            "id": person,
            "prediction": value if math.isfinite(value) else None,
            "response": None if math.isnan(response) else response,
        }
        for person, value, response in zip(
            predictions.ids, predictions.values, predictions.responses, strict=True
        )
    ]


def error_text(predictions: Predictions) -> str:
    """A sentence on the cross-validated error."""
    if not predictions.HasField("error"):
        return "There are too few rows for a cross-validated error."
    name = "mean deviance" if predictions.metric == "deviance" else predictions.metric.upper()
    return f"The cross-validated {name} is {predictions.error:.4g}."
