"""Warnings about the columns of one fit: doubts from the file, and a peer's copies of them."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from pride_party.analysis.fit_warnings import on_missing_times
from pride_party.analysis.outcome import exposure_column, unchecked_outcome
from pride_party.analysis.selection import MOST_DERIVED_FEATURES, columns_used, select
from pride_party.config import Dataset
from pride_party.data.source import fold, quoted
from pride_party.data.table import Column, Table
from pride_party.data.warnings.doubt import Doubt, Role
from pride_party.model.arrays import Floats
from pride_party.model.received import PeerColumns, is_noisy_sketch
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Function

_MOST_SHOWN = 10
"""Most warnings of each kind in one result."""

_EXACT_COPY = 0.995
"""Correlation above which a peer's column without noise counts as a copy of an own one."""

_NOISY_COPY = 0.93
"""Correlation above which a peer's noisy column counts as a copy of an own one. It is lower than
for an exact one, because clipping, ranks and imputation weaken the correlation."""

_LARGEST_ERROR = 0.05
"""Largest standard error of a correlation at which a peer's column is checked. With a larger one, a
copy cannot be told from a strong confounder."""

_MOST_PRODUCTS = 2**33
"""Most multiplications (rows · own features · a peer's features) that the search for copies at one
peer may take. A larger search is skipped."""

_CORRELATED_CELLS = 2**17
"""Cells of a peer's columns that are converted to float64 and correlated at a time."""

_LEAST_CORRELATED_ROWS = 256
"""Fewest rows that are correlated at a time, however many columns a peer has."""


def warnings_for(
    doubts: Sequence[Doubt], columns: Sequence[Column], spec: RunSpec, party: str, dataset: Dataset
) -> list[str]:
    """The `doubts` that concern the terms and the outcome which the `spec` gives this `party`."""
    if not doubts:
        return []
    used = set(map(dataset.response_column, spec.outcome_columns))
    roles = set[tuple[str, Role]]()
    for analysis in spec.analyses:
        selection = select(columns, analysis.question.terms_of(party), dataset)
        used.update(column.name for column in columns_used(selection))
        roles.update(_roles_in(analysis, dataset))
    used.update(name for name, _ in roles)
    found = [
        doubt.text
        for doubt in doubts
        if used.issuperset(doubt.columns)
        and (doubt.role is None or (doubt.columns[0], doubt.role) in roles)
    ]
    more = len(found) - _MOST_SHOWN
    return found[:_MOST_SHOWN] + [f"`pride-party check` has {more:,} more warnings."] * (more > 0)


def _roles_in(analysis: RunSpec, dataset: Dataset) -> list[tuple[str, Role]]:
    """The roles of the listed responses in one `analysis`. Clusters and strata have none."""
    question = analysis.question
    response, time, entry, weights = map(
        dataset.response_column,
        (analysis.response, question.time, question.entry, question.weights),
    )
    exposure = exposure_column(analysis, dataset)
    return [
        *((name, Role.QUANTITY) for name in (response, time, entry, weights, exposure)),
        *[(response, Role.STATUS)] * bool(time),
        *[(time, Role.TIME_SINCE_ENTRY)] * (not entry),
        (exposure, Role.TIME_SINCE_ENTRY),
    ]


def on_whole_file(whole_file: Table, spec: RunSpec, party: str, dataset: Dataset) -> list[str]:
    """Warnings for a holder on people without a time, and on factors with too many values.

    Their time depends on the cells, so they are only for when the owner looks at a request.
    """
    outcomes = (unchecked_outcome(whole_file, analysis, dataset) for analysis in spec.analyses)
    found = [*dict.fromkeys(text for outcome in outcomes for text in on_missing_times(outcome))]
    parts = dict.fromkeys(
        part
        for analysis in spec.analyses
        for term in select(whole_file.columns, analysis.question.terms_of(party), dataset)
        for part in term
        if part.function == Function.FACTOR
    )
    for part in parts:
        cells = whole_file.cells[:, part.place]
        if (count := len(np.unique(cells[~np.isnan(cells)]))) > part.planned_levels:
            found.append(
                f"{quoted(part.column.name)} has {count:,} values in your file. A factor() of "
                f"numbers can have {part.planned_levels} in a fit by sums, and at most "
                f"{MOST_DERIVED_FEATURES} in any fit. With more among the shared people, your fit "
                "fails after the peers have paid. Ask for spline() in its place."
            )
    return found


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
    found = []
    labels = [*names, spec.response]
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
    """For each own feature and the `outcome`, its largest absolute correlation with the `sketch`.

    Only the columns that the noise leaves visible count.
    """
    rows = len(outcome)
    visible = np.flatnonzero(sketch.correlation_errors <= _LARGEST_ERROR)
    products = np.zeros((standardized.shape[1] + 1, len(visible)))
    sums = np.zeros((2, len(visible)))
    step = max(_LEAST_CORRELATED_ROWS, _CORRELATED_CELLS // max(len(visible), 1))
    for piece in (slice(start, start + step) for start in range(0, rows, step)):
        values = sketch.values[piece].take(visible, axis=1).astype(float)
        products += np.vstack([standardized[piece].T @ values, outcome[piece] @ values]) / rows
        if not is_noisy_sketch(sketch):
            sums += [values.sum(axis=0) / rows, np.square(values).sum(axis=0) / rows]
    sds = (
        sketch.attenuation[visible] if is_noisy_sketch(sketch) else np.sqrt(sums[1] - sums[0] ** 2)
    )
    sizes = np.nan_to_num(np.abs(products / sds), posinf=0)
    return np.asarray(sizes.max(axis=1, initial=0))
