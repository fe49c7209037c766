"""A run's loss, and its outcome as that loss takes it."""

import numpy as np

from pride_party.analysis.response import encode_counts, encode_events, encode_response
from pride_party.config import Dataset
from pride_party.data.table import Table
from pride_party.model.losses import LOSSES
from pride_party.model.objective import Objective, ResponseType
from pride_party.model.outcome import Outcome
from pride_protocol.errors import UsageError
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
        return encode_events(table, name, _time_column(spec, dataset), whole_file)
    if wanted is ResponseType.COUNT:
        return encode_counts(table, name, _exposure_column(spec, dataset), whole_file)
    return encode_response(table, name, wanted is ResponseType.TWO_CLASSES, whole_file)


def unchecked_outcome(table: Table, spec: RunSpec, dataset: Dataset) -> Outcome:
    """The values that `outcome_for` gives, by the same work for any cells, and with no refusal."""
    name = dataset.response_column(spec.response)
    wanted = loss_of(spec).response_type
    values = table.responses[name]
    classes = np.where(np.isnan(values), np.nan, values == np.fmax.reduce(values))
    has_classes = name in table.labels or wanted in (ResponseType.TWO_CLASSES, ResponseType.EVENT)
    return Outcome(
        classes if has_classes else values,
        time=table.responses.get(_time_column(spec, dataset)),
        exposure=table.responses.get(_exposure_column(spec, dataset)),
    )


def _time_column(spec: RunSpec, dataset: Dataset) -> str:
    """The site's name for the time of the event. It is empty if the run has none."""
    return dataset.response_column(spec.question.time)


def _exposure_column(spec: RunSpec, dataset: Dataset) -> str:
    """The site's name for a count's exposure: the run's, or else the configured one, or empty."""
    if loss_of(spec).response_type is not ResponseType.COUNT:
        return ""
    configured = dataset.exposures.get(dataset.response_column(spec.response), "")
    return dataset.response_column(spec.question.exposure) or configured
