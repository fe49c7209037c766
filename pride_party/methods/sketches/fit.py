"""A holder's fit beside its peers' sketches, and the refits that those can serve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from pride_party.analysis.adjustment import Adjustment, FitJob, PeerDraws
from pride_party.analysis.own_columns import OwnColumns
from pride_party.data.source import fold, listing
from pride_party.data.table import DataError
from pride_party.methods.interface.receipts import Receipts, RefitScope
from pride_party.methods.sketches.header import as_received
from pride_party.model.arrays import Floats
from pride_party.model.fit import Model
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import PeerColumns, Received
from pride_party.privacy.scores import GRID, RANK_ATTENUATION, Ranks, score_table
from pride_protocol.terms import Function, Term, term_text

SKETCH_REFITS = RefitScope(
    frozenset(
        {"name", "response", "time", "exposure", "entry", "strata", "weights", "cluster"}
        | {"loss", "penalty", "solver", "effect", "terms", "where", "missing", "by"}
    ),
    reason="The stored sketches cannot serve that, so it needs a new run.",
)
"""A sketch has a row for each shared person, so it serves any question of the holder's own."""


@dataclass(frozen=True, repr=False)
class SketchAdjustment(Adjustment):
    """The peers' `sketches`, by their senders."""

    sketches: Mapping[str, Received]
    corrects_noise: bool
    released_terms: Mapping[str, str] = field(default_factory=dict)
    """The terms of the run's main analysis, by party."""

    @classmethod
    def load(cls, receipts: Receipts, corrects_noise: bool) -> Self:
        """Read the `receipts`, all of which are sketches, from disk."""
        releases = receipts.releases.items()
        sketches = {name: as_received(each.load(), each.header) for name, each in releases}
        return cls(sketches, corrects_noise, receipts.spec.question.terms)

    @property
    def rows(self) -> None:
        return None

    @property
    def sketch_columns(self) -> int:
        return sum(each.values.shape[1] for each in self.sketches.values())

    @property
    def describes_people(self) -> bool:
        return True

    def draws(self, own: OwnColumns, outcome: Outcome, job: FitJob) -> PeerDraws:
        question = job.spec.question
        fitted = {}
        for name, sketch in self.sketches.items():
            is_whole = question.terms.get(name) == self.released_terms.get(name)
            terms = None if is_whole else question.terms_of(name)
            chosen = (_with_terms(sketch, terms, name) if terms else sketch)[own.rows]
            fitted[name] = chosen.with_present_references(outcome.is_known)

        def model(
            features: Floats, objective: Objective, columns: Sequence[Sequence[PeerColumns]]
        ) -> Model:
            correct = self.corrects_noise
            return Model(
                features, columns[0], objective, correct, _rank_scores, job.cancelled, True
            )

        return PeerDraws([fitted], model)

    def beside(self, features: Floats, objective: Objective) -> Model:
        """The model of the own `features` and the whole sketches."""
        sketches = list(self.sketches.values())
        return Model(features, sketches, objective, self.corrects_noise, _rank_scores)


def _with_terms(sketch: Received, terms: Sequence[Term], peer: str) -> Received:
    """The `peer`'s `sketch` with only the columns of these `terms`."""
    wanted = {fold(term_text(term).replace("`", "")) for term in terms}
    kept = []
    for column in sketch.columns:
        is_spline = len(column.places) > 1 and not column.levels
        if is_spline and fold(f"{Function.SPLINE}({column.name})") in wanted:
            kept.append(column)
        elif fold(column.name) in wanted:
            kept.append(replace(column, places=column.places[:1]) if is_spline else column)
    if len(kept) < len(wanted):
        known = listing([column.name for column in sketch.columns], 20) or "none"
        raise DataError(
            f"Some --terms of {peer} cannot be told apart in what it sent. These can: {known}. "
            "That needs `share_schema` there, and --tau-subs 100%."
        )
    return sketch.with_columns(kept)


def _rank_scores(columns: Floats) -> Floats:
    """The scores that a peer would give these `columns`, scaled to undo their attenuation."""
    return score_table(columns, [Ranks()] * columns.shape[1]).values / (GRID * RANK_ATTENUATION)
