"""A result for programs: the rows of its CSV and its data frame, and its JSON."""

import math
from collections.abc import Iterable

from google.protobuf.message import Message

from pride_party.methods.descriptions import description_of
from pride_protocol.asking import Asking
from pride_protocol.choices import Loss, Verdict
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


def verdict_of(fit: wire.Fit | wire.Subgroup) -> Verdict | None:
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
    loss = spec_of(result).loss
    verdict = verdict_of(result.fit)
    rows = []
    for coefficient in coefficients:
        row: Row = {"feature": coefficient.feature}
        for key in ("value", "standardized", "unadjusted", "unadjusted_standardized"):
            row[key] = None if math.isnan(value := getattr(coefficient, key)) else value
        optional = optional_fields(coefficient, "lower", "upper", "standard_error", "p_value")
        ratios = ratios_of(loss, coefficient.value, optional["lower"], optional["upper"])
        # The columns that earlier releases of PrIDE had keep their places.
        row |= {"lower": None, "upper": None, "ratio": None} | optional | ratios
        row |= {
            "is_effect": coefficient.is_effect,
            "peer": peer,
            "verdict": verdict and str(verdict),
        }
        row |= optional_fields(coefficient, "unadjusted_lower", "unadjusted_upper")
        rows.append(row | optional_fields(coefficient, "crude", "crude_lower", "crude_upper"))
    return rows


def optional_fields(message: Message, *names: str) -> Row:
    """The fields of a `message` with these `names`, with None for one that is absent."""
    return {name: getattr(message, name) if message.HasField(name) else None for name in names}


def ratios_of(loss: Loss, *estimate_and_ends: object) -> Row:
    """An estimate and its interval as ratios, if the `loss` has such."""
    return {
        key: math.exp(value)
        if loss.ratio and isinstance(value, float) and value < _LARGEST_LOG_RATIO
        else None
        for key, value in zip(
            ("ratio", "ratio_lower", "ratio_upper"), estimate_and_ends, strict=True
        )
    }


def further_results(result: wire.GetCoefficientsResponse) -> list[wire.GetCoefficientsResponse]:
    """A result of its own for each further analysis. One that has failed has no fit."""
    found = []
    for spec, analysis in zip(result.run.plan.spec.also, result.fit.analyses, strict=False):
        fit = analysis.fit if analysis.HasField("fit") else None
        found.append(wire.GetCoefficientsResponse(run=result.run, fit=fit))
        found[-1].run.plan.spec.CopyFrom(spec)
    return found


def effects_peer(fit: wire.Fit) -> str | None:
    """The peer that has the effect, unless that is this party."""
    return next((p.name for p in fit.peers if any(c.is_effect for c in p.coefficients)), None)


def level_rows(result: wire.GetCoefficientsResponse, level: wire.Subgroup) -> list[Row]:
    """A row for each of the effect's features at one `level`, with that level's verdict."""
    rows = rows_of(result, level.effect, effects_peer(result.fit))
    return [row | {"verdict": str(verdict_of(level))} for row in rows]


def baseline_rows(result: wire.GetCoefficientsResponse) -> list[Row]:
    """A row for each feature in each group. The group None has all fitted rows."""
    numbers = "mean", "sd", "mean_error", "missing", "standardized_difference"
    return [
        {"feature": each.feature, "peer": each.peer or None}
        | optional_fields(each, "group")
        | {"rows": each.rows}
        | optional_fields(each, *numbers)
        for each in result.fit.baseline
    ]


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
    """The object that `coefficients --json` prints. A figure that is not known is null.

    `Fit` in owner.proto explains the fields that have the same names there, and `lambda` is its
    `penalty`. A party that is no holder has null `coefficients`, and no other field of a fit. The
    further fields are:

        run_id, asker, asked_by, purpose, reference
                     the run, the site and the person who asked, and why. `asker` is null if the
                     operator asked
        rows         the number of shared rows, or the site's whole list if a peer is hidden
        effect       the coefficients that --effect asked for
        peers        each peer's `features`, their `coefficients`, and under `missing` each
                     `column` with its noisy `share` of missing values
        subgroups    for each `by`, its `peer`, `p_interaction` and `levels`, or an `error`. A
                     number at its quartiles has no `rows`, and has the coefficients `per_unit`
        baseline     a row for each `feature` and `group`. `peer` is null for the site's own
        analyses     each further analysis's `name`, `parameters` and fit, or its `error`
        parameters   the options of this fit, with what each of `also` changes
        notes        how many rows matched, what was mended in the file, and the columns that were
                     left out or have a unit. Without a fit, also the warnings about the columns
        release      what the site sent, in the `form` sums, sketch or kernel. Without noise,
                     `sigma` is 0 and the terms of the guarantee are null
    """
    shown: dict[str, object] = {"rows": result.run.rows, "coefficients": None}
    if result.HasField("fit"):
        further = zip(result.fit.analyses, further_results(result), strict=True)
        shown = _fit_json(result) | {
            "baseline": baseline_rows(result),
            "analyses": [_analysis_json(*each) for each in further],
        }
    shown |= {"run_id": result.run.plan.run_id, **Asking.stored_in(result.run.plan).to_json()}
    shown |= {"parameters": spec_of(result).to_json(), "notes": list(result.run.notes)}
    released = result.HasField("release")
    return shown | {"release": _release_json(result) if released else None}


def _fit_json(result: wire.GetCoefficientsResponse) -> dict[str, object]:
    fit = result.fit
    return {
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
                "missing": [{"column": m.column, "share": m.share} for m in peer.missing] or None,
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
        "subgroups": [_subgroups_json(result, each) for each in fit.subgroups],
    }


def _analysis_json(
    analysis: wire.FurtherFit, result: wire.GetCoefficientsResponse
) -> dict[str, object]:
    named: dict[str, object] = {"name": analysis.name, "error": analysis.error or None}
    failed = dict.fromkeys(["verdict", "effect", "coefficients"])
    return (
        named
        | (failed if analysis.error else _fit_json(result))
        | {"parameters": spec_of(result).to_json()}
    )


def _subgroups_json(
    result: wire.GetCoefficientsResponse, subgroups: wire.Subgroups
) -> dict[str, object]:
    return {
        "by": subgroups.by,
        "peer": subgroups.peer or None,
        **optional_fields(subgroups, "p_interaction"),
        "levels": [
            {
                "level": level.level,
                **optional_fields(level, "rows"),
                "effect": level_rows(result, level),
                "verdict": verdict_of(level),
                "verdict_reason": level.verdict_reason,
            }
            for level in subgroups.levels
        ],
        "per_unit": rows_of(result, subgroups.per_unit, effects_peer(result.fit)) or None,
        "error": subgroups.error or None,
    }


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
