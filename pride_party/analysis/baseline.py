"""The baseline table: each feature's mean and spread, overall and at each level of the effect.

A holder's own columns are exact. A peer's come from the imputations, which have the released sums
of the effect's column. Their error is the spread between the imputations, and what clipping hides.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pride_party.analysis.adjustment import FitJob, PeerDraws
from pride_party.analysis.features import is_factor
from pride_party.analysis.levels import Level, levels_of
from pride_party.analysis.own_columns import OwnColumns
from pride_party.analysis.selection import MOST_SUBGROUPS, Part, has_effect, select
from pride_party.model.arrays import Floats, Mask
from pride_party.model.imputation.spread import Spread
from pride_party.model.objective import Objective
from pride_party.model.received import MOST_DESCRIBED_FEATURES, PeerColumn, PeerColumns
from pride_protocol.v1.owner_pb2 import BaselineValue


@dataclass(frozen=True, repr=False)
class _Summary:
    """One column. Each array has a row for each group, and a column for each of its features."""

    means: Floats
    sds: Floats
    missing: Floats
    """A single column with the share that lacks the value, or NaN if that is unknown."""
    errors: Floats


class _Groups:
    """All `fitted` rows, and then those of each of some `levels`."""

    def __init__(self, fitted: Mask, levels: Sequence[Level], weights: Floats) -> None:
        self._labels = [None, *(level.label for level in levels)]
        masks = np.array([fitted, *(level.rows for level in levels)])
        self._rows = masks.sum(axis=1)
        self._weights = masks * weights

    def mean(self, cells: Floats | float) -> Floats:
        """Each group's mean of one column."""
        return np.asarray((self._weights * cells).sum(axis=1) / self._weights.sum(axis=1))

    def summary(self, cells: Floats, observed: Mask | None) -> _Summary:
        """The summary of some features' `cells` in the `observed` rows, or else in all."""
        weights = self._weights if observed is None else self._weights * observed
        cells = cells if observed is None else np.where(observed[:, None], cells, 0)
        totals = weights.sum(axis=1, keepdims=True)
        size = np.abs(cells).max(initial=0) or 1  # So that no square overflows.
        centre = weights[0] @ (cells / size) / totals[0]
        centred = cells / size - centre
        means = weights @ centred / totals
        counts = np.count_nonzero(weights, axis=1)[:, None]
        variances = np.maximum(weights @ centred**2 / totals - means**2, 0) * counts / (counts - 1)
        missing = 1 - totals / self._weights.sum(axis=1, keepdims=True)
        return _Summary(
            (means + centre) * size,
            np.sqrt(variances) * size,
            missing + (np.nan if observed is None else 0),
            np.zeros(means.shape),
        )

    def values(
        self,
        name: str,
        levels: Sequence[str],
        found: _Summary,
        peer: str = "",
        has_units: bool = True,
    ) -> Iterator[BaselineValue]:
        """The entries for the column with this `name`, which has `levels` or is numeric."""
        means, sds = found.means, found.sds
        if levels:
            means = np.clip(means, 0, 1)
            sds = np.sqrt(means * (1 - means) * (self._rows / (self._rows - 1))[:, None])
        for place, feature in enumerate([f"{name}={level}" for level in levels] or [name]):
            for group, label in enumerate(self._labels):
                at = group, place
                numbers = {"mean": means[at], "sd": sds[at], "mean_error": found.errors[at]}
                numbers = numbers if has_units else {}
                numbers["missing"] = np.clip(found.missing[group, 0], 0, 1)
                if group > 1:
                    spread = np.hypot(sds[at], sds[1, place]) / np.sqrt(2)
                    numbers["standardized_difference"] = (means[at] - means[1, place]) / spread
                yield BaselineValue(
                    feature=feature,
                    peer=peer,
                    group=label,
                    rows=self._rows[group],
                    is_share=bool(levels),
                    **{key: value for key, value in numbers.items() if np.isfinite(value)},
                )


def baseline_table(
    job: FitJob, own: OwnColumns, objective: Objective, peers: PeerDraws
) -> list[BaselineValue]:
    """The table of the rows that the `objective` fits, among those of the `own` columns."""
    question = job.spec.question
    selection = select(job.shared.columns, question.terms_of(job.party), job.dataset)
    if len(selection) > MOST_DESCRIBED_FEATURES:
        return []
    parts = dict.fromkeys(Part(part.place, part.column) for term in selection for part in term)
    party, effect = question.effect_among([job.party, *peers.first])
    exposures = [
        part for part in parts if party in (None, job.party) and has_effect(effect, [(part,)])
    ]
    fitted = ~np.isnan(objective.y + objective.offset)
    levels = []
    if len(exposures) == 1:
        cells = job.shared.cells[own.rows, exposures[0].place]
        levels = levels_of(exposures[0].column, cells, fitted)
        # The sums with a number tell two of its values apart, and no more.
        has_indicators = any(
            is_factor(p) for t in selection for p in t if p.place == exposures[0].place
        )
        levels = levels if has_indicators or len(levels) == 2 else []
    groups = _Groups(fitted, levels if len(levels) <= MOST_SUBGROUPS else [], objective.weights)
    table = list[BaselineValue]()
    for part in parts:
        cells = job.shared.cells[own.rows, part.place][:, None]
        names = part.column.levels or ()
        if len(names) > MOST_DESCRIBED_FEATURES or (levels and part in exposures):
            continue
        features = (cells == np.arange(len(names))) * 1.0 if names else cells
        found = groups.summary(features, ~np.isnan(cells[:, 0]))
        table += groups.values(part.column.name, names, found)
    for peer, first in peers.first.items():
        for column in first.columns:
            found = _peers_summary(groups, [draw[peer] for draw in peers.draws], column)
            table += groups.values(
                column.name, column.levels, found, peer, column.origins is not None
            )
    return table


def _peers_summary(groups: _Groups, draws: Sequence[PeerColumns], column: PeerColumn) -> _Summary:
    """The summary of a peer's `column`, averaged over its `draws`."""
    first = draws[0]
    if not first.has_noise:
        return groups.summary(first.cells_of(column), None)
    found = [groups.summary(draw.cells_of(column), draw.observed(column)) for draw in draws]
    means = np.ma.masked_invalid([each.means.ravel() for each in found])
    spread = Spread.of(means)
    shape = found[0].means.shape
    clipping = np.repeat(groups.mean(first.clipping_error(column)), shape[1])
    errors = spread.widened(np.diag(spread.noise + spread.between) + clipping**2)
    return _Summary(
        means.mean(axis=0).filled(np.nan).reshape(shape),
        np.mean([each.sds for each in found], axis=0),
        np.mean([each.missing for each in found], axis=0),
        errors.reshape(shape),
    )
