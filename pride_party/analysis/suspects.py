"""Warnings about the columns of one fit: doubts from the file, and a peer's copies of them."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from pride_party.analysis.selection import columns_used, select
from pride_party.config import Dataset
from pride_party.data.source import fold, quoted
from pride_party.data.table import Column
from pride_party.data.warnings.doubts import Doubt
from pride_party.model.arrays import Floats
from pride_party.model.received import PeerColumns, is_noisy_sketch
from pride_protocol.spec import RunSpec

_MOST_SHOWN = 10

_EXACT_COPY, _NOISY_COPY, _LARGEST_ERROR = 0.995, 0.93, 0.05
"""A copy has at least this correlation. Clipping, ranks and stand-ins weaken a noisy one, and with
a larger standard error it cannot be told from a strong confounder."""

_MOST_PRODUCTS = 2**33
_PIECE_CELLS, _LEAST_ROWS = 2**17, 256


def warnings_for(
    doubts: Sequence[Doubt], columns: Sequence[Column], spec: RunSpec, party: str, dataset: Dataset
) -> list[str]:
    """Those `doubts` that concern the terms and the outcome which the `spec` gives this `party`."""
    if not doubts:
        return []
    selection = select(columns, spec.question.terms_of(party), dataset)
    response, *others = map(dataset.response_column, spec.outcome_columns)
    used = {*(column.name for column in columns_used(selection)), response, *others}
    used.add(dataset.exposures.get(response, response))
    found = [doubt.text for doubt in doubts if used.issuperset(doubt.columns)]
    more = len(found) - _MOST_SHOWN
    return found[:_MOST_SHOWN] + [f"`pride-party check` has {more:,} more warnings."] * (more > 0)


def on_copies(
    standardized: Floats,
    names: Sequence[str],
    response: Floats,
    spec: RunSpec,
    received: Mapping[str, PeerColumns],
    dataset: Dataset,
) -> list[str]:
    """Warnings, if a peer seems to have the `response` too, or one of the own features."""
    known = ~np.isnan(response)
    outcome = np.where(known, response - response[known].mean(), 0)
    outcome *= len(known) / known.sum() / response[known].std()
    found, labels = [], [*names, spec.response]
    for peer, sketch in received.items():
        if sketch.is_compressed or standardized.size * sketch.features > _MOST_PRODUCTS:
            continue
        largest = _largest_correlations(standardized, outcome, sketch)
        for name, size in zip(labels, largest, strict=True):
            column = fold(name.partition("=")[0])
            if any(column == fold(p) or fnmatchcase(column, fold(p)) for p in dataset.as_is):
                continue
            if size > (_NOISY_COPY if sketch.has_noise else _EXACT_COPY):
                found.append(
                    f"{peer} seems to have {quoted(name)} too: a column of its has the correlation "
                    f"{min(size, 1):.2f} with it. That distorts the effects, so leave it out there "
                    "by --terms or `exclude`. If it is another measure, add this one to `as_is`."
                )
    return found[:_MOST_SHOWN]


def _largest_correlations(standardized: Floats, outcome: Floats, sketch: PeerColumns) -> Floats:
    """Of each own feature and of the `outcome`, with any column that the noise leaves visible."""
    rows = len(outcome)
    visible = np.flatnonzero(sketch.correlation_errors <= _LARGEST_ERROR)
    products, sums = (
        np.zeros((standardized.shape[1] + 1, len(visible))),
        np.zeros((2, len(visible))),
    )
    step = max(_LEAST_ROWS, _PIECE_CELLS // max(len(visible), 1))
    for piece in (slice(start, start + step) for start in range(0, rows, step)):
        values = sketch.values[piece].take(visible, axis=1).astype(float)
        products += np.vstack([standardized[piece].T @ values, outcome[piece] @ values]) / rows
        if not is_noisy_sketch(sketch):
            sums += [values.sum(axis=0) / rows, np.square(values).sum(axis=0) / rows]
    deviations = (
        sketch.attenuation[visible] if is_noisy_sketch(sketch) else np.sqrt(sums[1] - sums[0] ** 2)
    )
    sizes = np.nan_to_num(np.abs(products / deviations), posinf=0)
    return np.asarray(sizes.max(axis=1, initial=0))
