"""A run's loss, and its outcome as that loss takes it."""

from dataclasses import replace

import numpy as np

from pride_party.analysis.response import (
    check_design,
    encode_counts,
    encode_events,
    encode_response,
)
from pride_party.config import Dataset
from pride_party.data.table import DataError, Table
from pride_party.model.losses import LOSSES
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_protocol.errors import UsageError, in_analysis
from pride_protocol.spec import RunSpec


def loss_of(spec: RunSpec) -> type[Objective]:
    """The class of the run's loss. Without one, the run is invalid."""
    if spec.loss not in LOSSES:
        raise UsageError(f"This version of PrIDE cannot fit the loss {spec.loss}.")
    return LOSSES[spec.loss]


def outcome_for(table: Table, spec: RunSpec, dataset: Dataset, whole_file: bool = False) -> Outcome:
    """The run's outcome in the `table`, checked and coded for its loss.

    Others may hear of a `DataError` only if the table is the `whole_file`. A peer chooses the
    shared rows, and would read any person's response from whether those can be fitted.
    """
    name = dataset.response_column(spec.response)
    wanted = loss_of(spec).response_type
    if wanted is ResponseType.EVENT:
        outcome = encode_events(table, name, _time_column(spec, dataset), whole_file)
    elif wanted is ResponseType.COUNT:
        outcome = encode_counts(table, name, exposure_column(spec, dataset), whole_file)
    else:
        outcome = encode_response(table, name, wanted is ResponseType.TWO_CLASSES, whole_file)
    columns = {key: dataset.response_column(column) for key, column in spec.outcome.items()}
    check_design(table, columns, whole_file)
    return _with_design(outcome, table, spec, dataset)


def check_outcomes(whole_file: Table, spec: RunSpec, dataset: Dataset) -> None:
    """Refuse a run unless the outcome of each of its analyses suits that analysis."""
    for analysis in spec.analyses:
        try:
            outcome_for(whole_file, analysis, dataset, whole_file=True)
        except DataError as error:
            raise DataError(f"{in_analysis(analysis.name)}{error}") from None


def unchecked_outcome(table: Table, spec: RunSpec, dataset: Dataset) -> Outcome:
    """The values that `outcome_for` gives, by the same work for any cells, and with no refusal."""
    name = dataset.response_column(spec.response)
    wanted = loss_of(spec).response_type
    values = table.responses[name]
    classes = np.where(np.isnan(values), np.nan, values == np.fmax.reduce(values))
    has_classes = name in table.labels or wanted in (ResponseType.TWO_CLASSES, ResponseType.EVENT)
    outcome = Outcome(
        classes if has_classes else values,
        time=table.responses.get(_time_column(spec, dataset)),
        exposure=table.responses.get(exposure_column(spec, dataset)),
    )
    return _with_design(outcome, table, spec, dataset)


def _with_design(outcome: Outcome, table: Table, spec: RunSpec, dataset: Dataset) -> Outcome:
    """The `outcome` with its weights, clusters, strata and entry times.

    A weight of 0 and an entry that leaves no time at risk count as missing.
    """
    question = spec.question
    weights, clusters, strata, entry = (
        table.responses.get(dataset.response_column(name))
        for name in (question.weights, question.cluster, question.strata, question.entry)
    )
    if weights is not None:
        weights = np.where(weights > 0, weights, np.nan)
    if entry is not None and outcome.time is not None:
        entry = np.where(entry < outcome.time, entry, np.nan)
    return replace(outcome, weights=weights, clusters=clusters, strata=strata, entry=entry)


def _time_column(spec: RunSpec, dataset: Dataset) -> str:
    """The site's name for the time of the event. It is empty if the run has none."""
    return dataset.response_column(spec.question.time)


def exposure_column(spec: RunSpec, dataset: Dataset) -> str:
    """The site's name for a count's exposure: the run's, or else the configured one, or empty."""
    if loss_of(spec).response_type is not ResponseType.COUNT:
        return ""
    configured = dataset.exposures.get(dataset.response_column(spec.response), "")
    return dataset.response_column(spec.question.exposure) or configured
