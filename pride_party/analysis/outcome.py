"""A run's loss, and its response as that loss takes it."""

import numpy as np

from pride_party.config import Dataset
from pride_party.data.response import Response, encode_events, encode_response
from pride_party.data.table import Table
from pride_party.model.losses import LOSSES
from pride_party.model.objective import Objective, ResponseType
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec


def loss_of(spec: RunSpec) -> type[Objective]:
    """The class of the run's loss. Without one, the run is invalid."""
    if spec.loss not in LOSSES:
        raise UsageError(f"This version of PrIDE cannot fit the loss {spec.loss}.")
    return LOSSES[spec.loss]


def response_for(
    table: Table, spec: RunSpec, dataset: Dataset, whole_file: bool = False
) -> Response:
    """The run's response as its loss takes it.

    Others may hear of a `DataError` only if the table is the `whole_file`. A peer chooses the
    shared rows, and would read any person's response from whether those can be fitted.
    """
    name, wanted = dataset.response_column(spec.response), loss_of(spec).response_type
    time = _time_column(spec, dataset)
    if wanted is ResponseType.EVENT:
        return encode_events(table, name, time, whole_file)
    response = encode_response(table, name, wanted is ResponseType.TWO_CLASSES, whole_file)
    if wanted is ResponseType.COUNT:
        return response.as_counts(name, table, time or None, whole_file)
    return response


def unchecked_response(table: Table, spec: RunSpec, dataset: Dataset) -> Response:
    """The numbers of `response_for`, by the same work for any cells. It never refuses them."""
    name, wanted = dataset.response_column(spec.response), loss_of(spec).response_type
    values, time = table.responses[name], _time_column(spec, dataset)
    classes = np.where(np.isnan(values), np.nan, values == np.fmax.reduce(values))
    has_classes = name in table.labels or wanted in (ResponseType.TWO_CLASSES, ResponseType.EVENT)
    return Response(classes if has_classes else values, time=table.responses.get(time))


def _time_column(spec: RunSpec, dataset: Dataset) -> str:
    """The site's name for the time to the event or the exposure. It is empty if there is none."""
    if loss_of(spec).response_type is not ResponseType.COUNT:
        return dataset.response_column(spec.question.time)
    configured = dataset.exposures.get(dataset.response_column(spec.response), "")
    return dataset.response_column(spec.question.exposure) or configured
