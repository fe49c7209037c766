"""A result for programs: the rows of its CSV and its data frame, and its JSON."""

import math
from collections.abc import Iterable

from pride_party.methods.descriptions import description_of
from pride_protocol.choices import Verdict
from pride_protocol.spec import RunSpec
from pride_protocol.v1 import owner_pb2 as wire
from pride_protocol.v1 import run_pb2

Row = dict[str, str | float | bool | None]
"""One coefficient, by the columns of `coefficients --csv`."""

_LARGEST_LOG_RATIO = 700
"""The bound below which a coefficient is also given as a ratio. Its exponential would overflow a
float from about 709."""


def spec_of(result: wire.GetCoefficientsResponse) -> RunSpec:
    """The parameters of the `result`, which for a refit are the refit's."""
    return RunSpec.from_wire(result.run.plan.spec)


def verdict_of(fit: wire.Fit) -> Verdict | None:
    """The `fit`'s verdict, or None in a result that PrIDE's first release stored."""
    name = wire.Verdict.Name(fit.verdict).removeprefix("VERDICT_")
    return Verdict[name] if fit.verdict else None


def rows_of(
    result: wire.GetCoefficientsResponse,
    coefficients: Iterable[wire.Coefficient],
    peer: str | None = None,
) -> list[Row]:
    """A row for each of the `coefficients`, which are the `peer`'s or else this party's own.

    A row's ratio is one of odds, rates or hazards, for one unit of the feature.
    """
    has_ratio = spec_of(result).loss.ratio
    verdict = verdict_of(result.fit)
    rows = []
    for coefficient in coefficients:
        row: Row = {"feature": coefficient.feature}
        for key in ("value", "standardized", "unadjusted", "unadjusted_standardized"):
            row[key] = None if math.isnan(value := getattr(coefficient, key)) else value
        optional = {
            key: getattr(coefficient, key) if coefficient.HasField(key) else None
            for key in ("lower", "upper", "standard_error", "p_value")
        }
        ratio, lowest, highest = (
            math.exp(value)
            if has_ratio and value is not None and value < _LARGEST_LOG_RATIO
            else None
            for value in (coefficient.value, optional["lower"], optional["upper"])
        )
        # The columns that PrIDE's first release had keep their places.
        row |= {"lower": None, "upper": None, "ratio": ratio} | optional
        row |= {"ratio_lower": lowest, "ratio_upper": highest, "is_effect": coefficient.is_effect}
        rows.append(row | {"peer": peer, "verdict": verdict and str(verdict)})
    return rows


def peer_rows(result: wire.GetCoefficientsResponse) -> list[Row]:
    """A row for each of the peers' coefficients that is known."""
    return [row for p in result.fit.peers for row in rows_of(result, p.coefficients, p.name)]


def table_rows(result: wire.GetCoefficientsResponse) -> list[Row]:
    """A row for each own feature, and then for the effect if that is a peer's."""
    theirs = [row for row in peer_rows(result) if row["is_effect"]]
    return rows_of(result, result.fit.coefficients) + theirs


def effect_rows(result: wire.GetCoefficientsResponse) -> list[Row]:
    """The rows of the effect that was asked for. A category or a spline has several."""
    return [row for row in table_rows(result) if row["is_effect"]]


def result_json(result: wire.GetCoefficientsResponse) -> dict[str, object]:
    """The object that `coefficients --json` prints."""
    shown: dict[str, object] = {"rows": result.run.rows, "coefficients": None}
    if result.HasField("fit"):
        fit = result.fit
        shown = {
            "verdict": verdict_of(fit),
            "verdict_reason": fit.verdict_reason or None,
            "effect": effect_rows(result) or None,
            "rows": result.run.rows,
            "lambda": fit.penalty,
            "intercept": fit.intercept,
            "coefficients": rows_of(result, fit.coefficients),
            "peers": {
                peer.name: {
                    "features": list(peer.features) or None,
                    "coefficients": rows_of(result, peer.coefficients, peer.name) or None,
                    "missing": [{"column": m.column, "share": m.share} for m in peer.missing]
                    or None,
                }
                for peer in fit.peers
            },
            "fitted_rows": fit.fitted_rows,
            "events": fit.events if fit.HasField("events") else None,
            "rows_outside": fit.rows_outside,
            "dropped_rows": fit.dropped_rows,
            "filled_cells": fit.filled_cells,
            "positive_class": fit.positive_class if fit.HasField("positive_class") else None,
            "duality_gap": fit.duality_gap,
            "converged": fit.converged,
            "no_intervals": fit.no_intervals or None,
            "warnings": list(fit.warnings),
            "changes": list(fit.changes),
        }
    shown |= {"parameters": spec_of(result).to_json(), "notes": list(result.run.notes)}
    released = result.HasField("release")
    return shown | {"release": _release_json(result) if released else None}


def _release_json(result: wire.GetCoefficientsResponse) -> dict[str, object]:
    release = result.release
    noisy = release.HasField("epsilon")
    return {
        "epsilon": release.epsilon if noisy else None,
        "delta": release.delta if noisy else None,
        "unit": run_pb2.Unit.Name(release.unit).removeprefix("UNIT_").lower() if noisy else None,
        "columns": release.columns,
        "sigma": release.sigma,
        "sensitivity": release.sensitivity if noisy else None,
        "bytes": release.bytes,
        "form": description_of(spec_of(result)).form_of(release),
    }
