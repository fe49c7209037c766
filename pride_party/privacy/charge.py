"""What a release costs, and the noise that its cost pays for."""

from dataclasses import dataclass
from fractions import Fraction

from pride_party.privacy.calibration import total_cost


@dataclass(frozen=True)
class Charge:
    """One release, as the ledger records it."""

    run_id: str
    dataset: str
    time: str
    method: str
    unit: str
    epsilon: float | None
    delta: float
    multiplier: float | None
    """σ/Δ of the release. None marks one that the guarantee does not cover."""

    @property
    def cost(self) -> Fraction:
        """μ², in which Gaussian releases add up."""
        return total_cost([self.multiplier] if self.multiplier else [])


class Allowance:
    """The right to draw noise for one release. The parts of a release share it, and use it up."""

    def __init__(self, multiplier: float) -> None:
        self.multiplier = multiplier
        self.spent = Fraction(0)
        """The share that has been drawn."""

    def spend(self, share: Fraction) -> Fraction:
        """Take a `share` of the cost, and give the least (σ/Δ)² of noise that costs no more."""
        if not (self.multiplier > 0 and 0 < share <= 1 - self.spent):
            raise ValueError("A release tried to draw noise that its charge does not cover.")
        self.spent += share
        return Fraction(self.multiplier) ** 2 / share
