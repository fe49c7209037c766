"""Fitting again on what a run has received. It costs nothing and calls nobody."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.suspects import warnings_for
from pride_party.config import Dataset
from pride_party.data.alignment import NO_ID
from pride_party.methods.interface.receipts import Receipts, RefitScope
from pride_party.methods.mechanisms import mechanism_of
from pride_party.model.gap import Cancelled
from pride_party.runs.record import section_of
from pride_party.runs.restoring import cohort_to_refit
from pride_party.site.cohorts import StoredCohort
from pride_party.site.run_store import RunStore
from pride_party.site.site import Site
from pride_party.site.worker import Work
from pride_protocol.choices import choice_to_wire
from pride_protocol.errors import PrideError
from pride_protocol.option_kinds import ColumnsOption, PartyOption, split_party
from pride_protocol.plan import Plan
from pride_protocol.question import OPTIONS, OUTCOME_OPTIONS
from pride_protocol.spec import MOST_FURTHER_ANALYSES, RunSpec, naming_analysis
from pride_protocol.v1 import owner_pb2 as wire
from pride_protocol.v1 import run_pb2

_NOT_PARAMETERS = ("run_id", "predict", "cross_validate", "replaces_also", "also", "file")
"""The fields of a refit's request that do not simply replace the run's field of the same name."""


@dataclass(frozen=True)
class Refit:
    """A refit that has been checked, as the work that the worker process is given.

    The worker also reads the file. The daemon's load would otherwise show a solve that failed.
    """

    original: wire.GetCoefficientsResponse
    spec: RunSpec
    predict: bool
    party: str
    dataset: Dataset
    schema: str | None
    cohort: StoredCohort
    receipts: Receipts
    extract: Path | None = None
    """A kept copy of the file that the run read, to read in place of the present one."""

    def __call__(self, cancelled: Cancelled) -> wire.RefitResponse:
        """The `original` result with the new fit."""
        original = self.original
        spec = self.spec
        party = self.party
        dataset = self.dataset
        loaded, file_warnings = cohort_to_refit(
            original.run.plan.run_id, self.cohort, dataset.source, self.schema, self.extract
        )
        job = FitJob(loaded.table, spec, party, dataset, cancelled, self.predict).on_members()
        fit, predictions = mechanism_of(spec).fit(self.receipts, job)
        fit.warnings[:0] = warnings_for(loaded.doubts, loaded.table.columns, spec, party, dataset)
        fit.changes[:] = _changed_options(self.receipts.spec, spec, party)
        fit.changes.extend(["this site's file has changed since the run"] * bool(file_warnings))
        fit.warnings.extend(file_warnings)
        if original.HasField("fit") and not fit.changes and not _fits_agree(original.fit, fit):
            fit.changes.append("this site's settings or its version of PrIDE have changed")
        reply = wire.RefitResponse(result=original, predictions=_of_people(predictions))
        reply.result.fit.CopyFrom(fit)
        reply.result.run.plan.spec.CopyFrom(spec.to_wire())
        reply.result.run.notes[:] = [*loaded.match_notes, *loaded.notes]
        return reply

    def own_fit(self, cancelled: Cancelled) -> wire.Fit:
        """The fit alone, for a run that has no other result for it to differ from."""
        fit = self(cancelled).result.fit
        fit.ClearField("changes")
        return fit


def _of_people(predictions: wire.Predictions | None) -> wire.Predictions | None:
    """The `predictions` without the rows of people who have left the file."""
    if predictions and NO_ID in predictions.ids:
        is_kept = [person != NO_ID for person in predictions.ids]
        predictions.ids[:] = [*compress(predictions.ids, is_kept)]
        for numbers in (predictions.values, predictions.responses):
            numbers[:] = [*compress(numbers, is_kept)]
    return predictions


def prepare_refit(
    site: Site, original: wire.GetCoefficientsResponse, request: wire.RefitRequest
) -> Refit:
    """The work of fitting the `original` run again, under the changes of the `request`."""
    plan = Plan.from_wire(original.run.plan)
    if (me := plan.member(site.name)) is None or not me.holds_response:
        raise PrideError(
            f"This party did not hold the response in run {plan.run_id}, so it received no release "
            "and has nothing to fit. Ask for a run with one of its own responses."
        )
    mechanism = mechanism_of(plan.spec)
    receipts = mechanism.load(RunStore(site.store, plan.run_id), plan, me)
    scope = mechanism.refit_scope(receipts)
    spec = _refit_spec(plan, me.name, request, scope)
    section = section_of(original.run)
    dataset = site.policy.read().datasets.get(section)
    unlisted = [n for n in spec.outcome_columns if dataset is None or not dataset.has_response(n)]
    if dataset is None or unlisted:
        raise PrideError(
            f'"{unlisted[0]}" is not a response of the data set "{section}". Add it to `responses`.'
        )
    scope.check(plan.spec, spec, me.name)
    schema = site.store.schema(section)
    cohort = site.store.cohort(plan.run_id)
    extract = Path(request.file) if request.file else None
    return Refit(
        original, spec, request.predict, me.name, dataset, schema, cohort, receipts, extract
    )


def solve_again(site: Site, run: wire.SiteRun) -> Work[wire.Fit]:
    """The work of the run's own fit, for a solve that failed or was cut short."""
    return prepare_refit(site, wire.GetCoefficientsResponse(run=run), wire.RefitRequest()).own_fit


def _refit_spec(plan: Plan, party: str, request: wire.RefitRequest, scope: RefitScope) -> RunSpec:
    """The run's parameters under the `request`, with its further analyses or else the run's."""
    _check_request_understood(request)
    main = _changed(plan.spec.analyses[0], plan, party, request, scope)
    if not request.replaces_also:
        return replace(main, also=plan.spec.also)
    further = []
    for changes in request.also[: MOST_FURTHER_ANALYSES + 1]:
        with naming_analysis(changes.name):
            further.append(_changed(main, plan, party, changes, scope))
    return replace(main, also=tuple(further))


def _changed(
    analysis: RunSpec, plan: Plan, party: str, request: wire.RefitRequest, scope: RefitScope
) -> RunSpec:
    """One `analysis` under the `request`. A new loss drops the columns that only the old took."""
    message = analysis.to_wire()
    if request.loss not in (message.loss, run_pb2.LOSS_UNSPECIFIED):
        for name in (name for name, option in OUTCOME_OPTIONS.items() if option.loss):
            setattr(message, name, "")
    message.missing = choice_to_wire(analysis.question.missing)
    if request.effect and not message.effect:
        message.ClearField("penalty")
        if "missing" in scope.options:
            message.ClearField("missing")
        message.solver = run_pb2.SOLVER_AUTO
    if request.WhichOneof("choice"):
        message.ClearField("penalty")
        message.cross_validate = not request.HasField("penalty")
    for field, given in request.ListFields():
        if isinstance(option := OPTIONS.get(field.name), PartyOption):
            texts = getattr(message, field.name)
            for name, parts in _by_party(plan, party, f"--{field.name}", given).items():
                texts[name] = option.joiner.join(filter(None, parts))
                if not texts[name]:
                    del texts[name]
        elif isinstance(option, ColumnsOption):
            getattr(message, field.name)[:] = filter(None, given)
        elif field.name not in _NOT_PARAMETERS:
            setattr(message, field.name, given)
    return RunSpec.from_wire(message)


def _check_request_understood(request: wire.RefitRequest) -> None:
    """Refuse a `request` with a field that this version would ignore."""
    known = deepcopy(request)
    known.DiscardUnknownFields()
    if known.ByteSize() != request.ByteSize():
        raise PrideError(
            "The running daemon is older than this command, and does not know one of the "
            "refit's options. Restart it: pride-party serve"
        )


def _by_party(plan: Plan, party: str, option: str, given: Sequence[str]) -> dict[str, list[str]]:
    """The `given` texts by party. One with no member's name, such as sex=F, is this `party`'s."""
    found: dict[str, list[str]] = {}
    for argument in given:
        named, text = split_party(argument)
        if named is None or named not in plan.names:
            named = party
            text = argument.strip()
        if option == "--where" and named != party and text != plan.spec.question.where.get(named):
            raise PrideError(f"A refit can have --where only for this site, {party}.")
        if option == "--terms" and named != party and not text:
            raise PrideError(
                f"--terms has no term for {named}. Name those to keep, or leave {named} out of it "
                'to keep all. Each result has the fit without any peer, as "own columns alone".'
            )
        found.setdefault(named, []).append(text)
    return found


def _changed_options(run: RunSpec, refitted: RunSpec, party: str) -> list[str]:
    """A phrase for each option that the refit has changed."""
    before, after = (
        spec.to_json()
        | {
            f"terms of {name}": spec.question.terms.get(name, "all columns")
            for name in sorted({*run.question.terms, *refitted.question.terms} - {party})
        }
        | {
            "terms": spec.question.terms.get(party, "all columns"),
            "where": spec.question.where.get(party, "all rows"),
        }
        for spec in (run, refitted)
    )
    return [
        f"--{key} is {_shown(after[key])}, and was {_shown(before[key])}"
        for key in after
        if after[key] != before[key] and key != "also"
    ] + ["the further analyses differ"] * (run.also != refitted.also)


def _shown(value: object) -> str:
    if isinstance(value, list):
        value = ", ".join(value) or None
    return (
        "not given" if value is None else f"{value:g}" if isinstance(value, float) else f'"{value}"'
    )


def _fits_agree(first: wire.Fit, second: wire.Fit) -> bool:
    """Whether two fits have the same coefficients and intervals, within the solvers' tolerance."""
    one, other = (
        np.nan_to_num([(c.value, c.lower, c.upper) for c in fit.coefficients])
        for fit in (first, second)
    )
    return one.shape == other.shape and bool(
        np.allclose(one, other, 1e-3, 1e-4 * np.abs(one).max())
    )
