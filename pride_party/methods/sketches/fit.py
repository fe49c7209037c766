"""A holder's fit beside its peers' sketches, and the refits that those can serve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from pride_party.analysis.own_columns import OwnColumns
from pride_party.analysis.solving import Adjustment, FitJob
from pride_party.methods.envelope import StoredRelease
from pride_party.methods.interface.receipts import RefitScope
from pride_party.methods.sketches.header import as_received
from pride_party.model.arrays import Floats
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled
from pride_party.model.objective import Objective
from pride_party.model.outcome import Outcome
from pride_party.model.received import Received
from pride_party.privacy.scores import GRID, RANK_ATTENUATION, Ranks, score_table

SKETCH_REFITS = RefitScope(
    frozenset(
        {"response", "time", "exposure", "loss", "penalty", "solver"}
        | {"effect", "terms", "where", "missing"}
    ),
    reason="The stored sketches cannot serve that, so it needs a new run.",
)
"""A sketch has a row for each shared person, so it serves any question of the holder's own."""


@dataclass(frozen=True, repr=False)
class SketchAdjustment(Adjustment):
    """The peers' `sketches`, by their senders."""

    sketches: Mapping[str, Received]
    corrects_noise: bool

    @classmethod
    def load(cls, releases: Mapping[str, StoredRelease], corrects_noise: bool) -> Self:
        """Read these `releases`, all of which are sketches, from disk."""
        sketches = {name: as_received(each.load(), each.header) for name, each in releases.items()}
        return cls(sketches, corrects_noise)

    @property
    def rows(self) -> None:
        return None

    @property
    def sketch_columns(self) -> int:
        return sum(each.values.shape[1] for each in self.sketches.values())

    @property
    def describes_people(self) -> bool:
        return True

    def model(
        self, own: OwnColumns, outcome: Outcome, objective: Objective, job: FitJob
    ) -> tuple[Model, dict[str, Received]]:
        fitted = SketchAdjustment(
            {name: each[own.rows] for name, each in self.sketches.items()}, self.corrects_noise
        )
        model = fitted.beside(own.values, objective, job.cancelled, overwrite=True)
        return model, dict(fitted.sketches)

    def beside(
        self,
        features: Floats,
        objective: Objective,
        cancelled: Cancelled = lambda: False,
        overwrite: bool = False,
    ) -> Model:
        """The model of the own `features` and the sketches. It may `overwrite` the features."""
        sketches = list(self.sketches.values())
        return Model(
            features, sketches, objective, self.corrects_noise, _rank_scores, cancelled, overwrite
        )


def _rank_scores(columns: Floats) -> Floats:
    """The scores that a peer would give these `columns`, scaled to undo their attenuation."""
    return score_table(columns, [Ranks()] * columns.shape[1]).values / (GRID * RANK_ATTENUATION)
