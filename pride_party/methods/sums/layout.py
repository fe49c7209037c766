"""The columns of a holder's request and their weights, which follow from the schema and the plan.

The columns are the terms of all analyses, any `public` peers' columns, and then what each analysis
needs further. Imputations are drawn given these, so they must have all that a fit takes of its rows
and its outcome.

A column's weight multiplies it in the transfer, so the noise in its sums is in proportion to the
norm of all weights over its own. An effect's adjustment rests on the sums of that effect and of the
residual, and the sums of the bit centre both. The main analysis has the largest weights.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pride_party.analysis.features import is_factor
from pride_party.analysis.outcome import loss_of
from pride_party.analysis.selection import (
    MOST_NUMERIC_LEVELS,
    Part,
    distinct_terms,
    has_effect,
    named_part,
    planned_features,
    select,
)
from pride_party.config import Dataset
from pride_party.data.table import Column
from pride_party.methods.sums.analysis_cells import AnalysisCells
from pride_party.methods.sums.messages import MOST_WEIGHT
from pride_party.model.arrays import Floats
from pride_party.model.objective import ResponseType
from pride_party.model.strata import MOST_SEPARATE_STRATA, stratum_groups
from pride_party.privacy.coding import LEAST_BITS
from pride_protocol.choices import Missing
from pride_protocol.spec import RunSpec

BIT_WEIGHT = 3
"""Weight of the bit that marks a fitted row."""

RESIDUAL_WEIGHT = 4
"""Weight of the main analysis's residual."""

TERM_WEIGHT = 2
"""Weight of a public peer's column, and of each own feature if none is the effect. It is also the
least weight of the main effect's features, and that of the effect and residual in a subgroup."""

_SECOND_WEIGHT = 3
"""Weight of a further outcome's residual, and of the product on which the main analysis's
interaction with a peer's column rests."""

_LEAST_WEIGHT = 1
"""Weight of all other columns."""

BITS_BY_WEIGHT = {1: 3, 2: 4, 3: 5, 4: 5}
"""The bits that a transfer spends on a column of each weight. For a bell-shaped column, 3 bits add
about a tenth to the sampling variance of its sums, 4 bits 2%, and 5 bits 0.5%."""

Maker = Callable[[AnalysisCells], Floats]


@dataclass(frozen=True)
class Planned:
    """One column of an analysis."""

    key: tuple[object, ...]
    """What is equal for columns that differ at most in rows with missing values."""
    weight: int
    make: Maker
    is_curved: bool = False
    """Whether it is a function of earlier columns, so that it matters only if a relation bends."""


class AnalysisLayout:
    """The holder's terms in one analysis, with the effect's first, and its further columns."""

    def __init__(
        self, spec: RunSpec, columns: Sequence[Column], party: str, dataset: Dataset
    ) -> None:
        self.spec = spec
        question = spec.question
        effect = question.effect_among([party])[1]
        terms = distinct_terms(select(columns, question.terms_of(party), dataset))
        self.effect_terms = [term for term in terms if effect and has_effect(effect, [term])]
        self.terms = sorted(terms, key=self.effect_terms.__contains__, reverse=True)
        counts = planned_features(self.terms)
        self.effects = range(sum(counts[: len(self.effect_terms)]))
        """The places of the effect's features."""
        self._features = range(sum(counts))
        self.where = question.where.get(party)
        self.outcome = (spec.loss, *spec.outcome.items())
        self.rows = self.where, self.outcome, question.terms.get(party), question.missing
        """What is equal for analyses that fit the same rows, whatever the cells."""
        own = [column for column in question.by_columns if column.party in (None, party)]
        self._modifiers = [named_part(columns, column.name, dataset, "--by") for column in own]
        self._has_peers_by = len(own) < len(question.by)

    @property
    def effect_weight(self) -> int:
        """The weight of each of the effect's features, if this is the main analysis."""
        return max(TERM_WEIGHT, round(MOST_WEIGHT / max(len(self.effects), 1) ** 0.25))

    def further_columns(self, every: Sequence["AnalysisLayout"]) -> list[Planned]:
        """This analysis's columns beside the terms. `every` has all of the run's analyses."""
        main = every[0]
        is_main = self is main
        is_subgroup = any(other.where != self.where for other in every) and bool(self.where)
        weight = TERM_WEIGHT if self.where != main.where else _LEAST_WEIGHT
        weight = _SECOND_WEIGHT if self.outcome != main.outcome else weight
        weight = RESIDUAL_WEIGHT if is_main else weight
        columns = [Planned(("residual", self.rows), weight, lambda cells: cells.residual)]
        columns += self._outcome_columns(is_main)
        if may_differ := any(other.rows != self.rows for other in every):
            weight = BIT_WEIGHT if is_main and is_subgroup else _LEAST_WEIGHT
            columns.append(Planned(("rows", self.rows), weight, _indicator))
        # The terms' own columns cover all analyses' rows, and have no weights.
        is_apart = is_subgroup or bool(self.spec.question.weights)
        heavy = self.effect_weight if is_main else TERM_WEIGHT
        for place in self._features if is_apart else self.effects if may_differ else ():
            weight = heavy if is_apart and place in self.effects else _LEAST_WEIGHT
            key = "feature", self.rows, self.spec.question.effect, place
            columns.append(Planned(key, weight, partial(AnalysisCells.weighted, place=place)))
        columns += self._design_columns()
        for part in self._modifiers:
            columns += self._subgroup_columns(part, TERM_WEIGHT if is_main else _LEAST_WEIGHT)
        return columns

    def _outcome_columns(self, is_main: bool) -> Iterator[Planned]:
        """The response, and what the loss takes of the outcome beside it."""
        loss = loss_of(self.spec)

        def curved(role: object, make: Maker) -> Planned:
            return Planned((role, self.where, self.outcome), _LEAST_WEIGHT, make, is_curved=True)

        yield curved("response", lambda cells: cells.objective.y)
        if is_main:  # Rounding turns a repeated column into what its first copy has lost.
            yield curved("far values", lambda cells: cells.table[:, 0])
        if loss.response_type is ResponseType.EVENT:
            yield curved("hazard", lambda cells: cells.cumulative_hazard)
        if loss.response_type is ResponseType.COUNT:  # A feature is linear in the log of the rate.
            yield curved("rate", lambda cells: np.log1p(cells.objective.y) - cells.objective.offset)
        if self._has_peers_by:
            for place in self.effects:
                key = "interaction", self.rows, self.spec.question.effect, place
                weight = _SECOND_WEIGHT if is_main else _LEAST_WEIGHT
                yield Planned(key, weight, partial(_times_residual, place=place))
        elif not loss.is_quadratic:  # Such a loss weighs each row by a function of its response.
            yield curved("curvature", partial(_times_residual, place=0))

    def _design_columns(self) -> Iterator[Planned]:
        """What tells how a peer's columns vary with the weights, clusters, strata and entry."""
        question = self.spec.question

        def planned(role: object, name: str, make: Maker, weight: int = _LEAST_WEIGHT) -> Planned:
            return Planned((role, name, self.where), weight, make)

        if name := question.weights:
            yield planned("weights", name, lambda cells: cells.objective.weights, TERM_WEIGHT)
        if name := question.cluster:
            yield planned(("clusters", question.effect), name, _cluster_effects)
            yield planned(("clusters", self.rows), name, _cluster_residuals)
        if name := question.strata:
            for group in range(1, MOST_SEPARATE_STRATA):
                yield planned(("stratum", group), name, partial(_stratum, group=group))
            yield planned(("strata", question.effect), name, _stratum_effects)
        if name := question.entry:
            yield planned("entry", name, lambda cells: cells.outcome.columns["entry"])
            yield planned("exit", question.time, lambda cells: cells.outcome.columns["time"])

    def _subgroup_columns(self, part: Part, weight: int) -> Iterator[Planned]:
        """The subgroups by an own column, and the effect within them.

        If the effect is a peer's, the residual takes its place.
        """
        question = self.spec.question
        levels = part.column.levels
        is_term = any(part.place == other.place for term in self.terms for other in term)
        if not (is_term and question.missing == Missing.DROP):  # The subgroups may lack some rows.
            missing = partial(_where_missing, part=part)
            factors: list[Maker] = [lambda cells: cells.objective.weights, lambda c: c.residual]
            factors += [partial(AnalysisCells.weighted, place=place) for place in self.effects]
            for number, times in enumerate(factors):
                key = "missing", part, number, self.rows, question.effect
                yield Planned(key, _LEAST_WEIGHT, partial(missing, factor=times))
        for number in range(len(levels or range(MOST_NUMERIC_LEVELS)) - 1):
            is_certain = bool(levels) or not number
            base = part, number, self.where, question.weights
            if question.weights or not (is_certain and (part,) in self.terms and not self.where):
                yield Planned(base, _LEAST_WEIGHT, partial(_subgroup, part=part, number=number))
            for place in self.effects or [None]:
                make = partial(_within_subgroup, part=part, number=number, place=place)
                factor = (question.effect, place) if self.effects else self.rows
                yield Planned((*base, factor), weight if is_certain else _LEAST_WEIGHT, make)


class Layout:
    """All columns of a holder's request, but for those of `public` peers."""

    def __init__(
        self, spec: RunSpec, columns: Sequence[Column], party: str, dataset: Dataset
    ) -> None:
        self.analyses = [AnalysisLayout(each, columns, party, dataset) for each in spec.analyses]
        self.terms = distinct_terms([term for each in self.analyses for term in each.terms])
        self.further: list[tuple[int, Planned]] = []
        """Each column after the terms, with the number of its analysis."""
        keys = set()
        for number, analysis in enumerate(self.analyses):
            for column in analysis.further_columns(self.analyses):
                self.further += [(number, column)] * (column.key not in keys)
                keys.add(column.key)

    def weights(self, exact_columns: int = 0) -> list[int]:
        """The weight of each column, with so many `exact_columns` of peers after the terms."""
        main = self.analyses[0]

        def weight(term: tuple[Part, ...]) -> int:
            if set(term) in map(set, main.effect_terms) and not main.spec.question.weights:
                return main.effect_weight
            is_effect = any(term in analysis.effect_terms for analysis in self.analyses)
            return TERM_WEIGHT if is_effect or not main.effects else _LEAST_WEIGHT

        counts = zip(self.terms, planned_features(self.terms), strict=True)
        of_terms = [each for term, count in counts for each in [weight(term)] * count]
        return of_terms + [TERM_WEIGHT] * exact_columns + [c.weight for _, c in self.further]

    def bits(self, exact_columns: int = 0) -> list[int]:
        """The bits of each column that has one of the `weights`.

        The fewest hold an indicator exactly. They also do for a curved column, whose sums the
        imputations heed little.
        """
        counts = zip(self.terms, planned_features(self.terms), strict=True)
        are_few = [all(map(is_factor, term)) for term, count in counts for _ in range(count)]
        are_few += [False] * exact_columns + [column.is_curved for _, column in self.further]
        pairs = zip(self.weights(exact_columns), are_few, strict=True)
        return [LEAST_BITS if is_few else BITS_BY_WEIGHT[weight] for weight, is_few in pairs]


def _indicator(cells: AnalysisCells) -> Floats:
    return cells.fitted.astype(float)


def _times_residual(cells: AnalysisCells, place: int) -> Floats:
    return np.asarray(cells.residual * cells.table[:, place])


def _cluster_effects(cells: AnalysisCells) -> Floats:
    return cells.group_means(cells.outcome.clusters, cells.weighted(0))


def _cluster_residuals(cells: AnalysisCells) -> Floats:
    return cells.group_means(cells.outcome.clusters, cells.residual)


def _stratum(cells: AnalysisCells, group: int) -> Floats:
    return np.asarray(stratum_groups(cells.outcome.columns["strata"], cells.fitted) == group, float)


def _stratum_effects(cells: AnalysisCells) -> Floats:
    return cells.group_means(cells.outcome.strata, cells.weighted(0))


def _where_missing(cells: AnalysisCells, part: Part, factor: Maker) -> Floats:
    return np.asarray(cells.lacks(part) * factor(cells))


def _subgroup(cells: AnalysisCells, part: Part, number: int) -> Floats:
    return np.asarray(cells.modifier(part, number) * cells.objective.weights)


def _within_subgroup(cells: AnalysisCells, part: Part, number: int, place: int | None) -> Floats:
    factor = cells.residual if place is None else cells.weighted(place)
    return np.asarray(cells.modifier(part, number) * factor)
