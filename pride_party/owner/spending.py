"""What `pride-party budget` shows: a data set's ledger in terms of ε."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from pride_party.config import Budget, Dataset
from pride_party.privacy.calibration import epsilon_of
from pride_party.privacy.charge import Charge
from pride_party.site.ledger import cost_of, largest_epsilon
from pride_protocol.asking import Asking
from pride_protocol.choices import Unit
from pride_protocol.terminal import rows_text


@dataclass(frozen=True)
class Spending:
    """One data set's spent budget and its matches, as text or as JSON."""

    name: str
    dataset: Dataset | None
    """The data set's settings, or None if the ledger has its name but the configuration
    does not."""
    charges: Sequence[Charge]
    matches: Mapping[str, int]
    """How many matches each peer has had with the data set."""
    askings: Mapping[str, Asking]
    """Who asked for each run, and why, by its ID."""
    approvers: Mapping[str, str]
    """Who approved each run, by its ID: a person, "the owner" or "the policy"."""

    @property
    def _budget(self) -> Budget:
        return self.dataset.budget if self.dataset else Budget(epsilon=math.inf)

    def _epsilon(self, charges: Sequence[Charge]) -> float:
        return epsilon_of(sum((c.cost for c in charges), Fraction(0)), self._budget.delta)

    @property
    def _unit(self) -> str | None:
        """The unit of the total guarantee. One `cell` release makes it a `cell` guarantee."""
        units = {charge.unit for charge in self.charges if charge.cost}
        return Unit.CELL if Unit.CELL in units else next(iter(units), None)

    @property
    def _largest(self) -> float | None:
        """The largest ε of a run that still fits: 0 if none does, and None without a limit."""
        budget = self._budget
        limits = []
        if math.isfinite(budget.epsilon):
            limits.append(cost_of(budget.epsilon, budget.delta) - sum(c.cost for c in self.charges))
        if self.dataset and self.dataset.max_epsilon:
            limits.append(cost_of(self.dataset.max_epsilon, budget.delta))
        if not limits:
            return None
        largest = largest_epsilon(min(limits), budget.delta)
        return 0.0 if self.dataset and largest < (self.dataset.min_epsilon or 0) else largest

    def to_json(self) -> dict[str, object]:
        """One data set's entry in `budget --json`."""
        limit = self._budget.epsilon
        return {
            "budget": limit if math.isfinite(limit) else None,
            "delta": self._budget.delta,
            "spent": self._epsilon(self.charges),
            "unit": self._unit,
            "largest_epsilon": self._largest,
            "matches": dict(self.matches),
            "releases": [
                {
                    "run_id": charge.run_id,
                    "time": charge.time,
                    "method": charge.method,
                    "protected": bool(charge.cost),
                    "unit": charge.unit if charge.cost else None,
                    "epsilon": charge.epsilon,
                    "delta": charge.delta if charge.epsilon else None,
                    **self.askings.get(charge.run_id, Asking()).to_json(),
                    "approved_by": self.approvers.get(charge.run_id),
                }
                for charge in self.charges
            ],
        }

    def sentences(self) -> list[str]:
        """What has been spent, and what still fits."""
        budget = self._budget
        largest = self._largest
        limit = f"of {budget.epsilon:g}" if math.isfinite(budget.epsilon) else "without a limit"
        lines = [
            f'Data set "{self.name}" has spent ε = {self._epsilon(self.charges):.4g} {limit} '
            f"(δ = {budget.delta:g}{f', unit {self._unit}' if self._unit else ''})."
        ]
        if self.dataset is None:
            lines = [f'"{self.name}" is not in the configuration. The ledger keeps its releases.']
        elif largest is not None:
            run = f"--epsilon {largest:g} --delta {budget.delta:g}"
            fits = f"The largest run that fits has {run}. Runs add up more slowly than their ε."
            lines.append(fits if largest else "No run fits.")
        if bare := sum(not charge.cost for charge in self.charges):
            lines.append(f"UNPROTECTED releases: {bare}. The guarantee does not cover them.")
        if self.matches:
            most = self.dataset.max_matches if self.dataset else None
            counts = ", ".join(f"{count} with {peer}" for peer, count in self.matches.items())
            allowed = "" if most is None else f" Each peer may have {most}."
            lines.append(f"Matches of IDs, which the budget does not cover: {counts}.{allowed}")
        return lines

    def rows(self) -> list[dict[str, object]]:
        """A row for each release, by the headings of a table."""
        rows: list[dict[str, object]] = []
        for count, charge in enumerate(self.charges, 1):
            asking = self.askings.get(charge.run_id, Asking())
            rows.append(
                {
                    "run": charge.run_id,
                    "time": charge.time,
                    "method": charge.method,
                    "unit": charge.unit if charge.cost else "unprotected",
                    "ε": charge.epsilon,
                    "δ": charge.epsilon and charge.delta,
                    "total ε": round(self._epsilon(self.charges[:count]), 4)
                    if charge.cost
                    else None,
                    "asked by": asking.asker,
                    "approved by": self.approvers.get(charge.run_id),
                    "purpose": asking.purpose,
                }
            )
        return rows

    def __str__(self) -> str:
        return "\n".join(
            [*self.sentences(), *(["", rows_text(self.rows())] if self.charges else [])]
        )
