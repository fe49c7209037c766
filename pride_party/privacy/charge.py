"""What a release costs, and the noise that its cost pays for."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from pride_party.privacy.calibration import total_cost

SUMS_PART = "sums"
"""The ledger's name for the part of a charge that pays for one holder's noisy sums."""

PRODUCTS_PART = "products"
"""The ledger's name for the part of a charge that pays for one holder's noisy products."""

COUNTS_PART = "counts"
"""The ledger's name for the part of a charge that pays for a hidden holder's own histograms."""

_NOT_COVERED = "A release tried to draw noise that its charge does not cover."
"""The message of the error for a draw of noise that no charge pays for."""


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
    """The noise multiplier σ/Δ. None marks a release that the guarantee does not cover."""

    @property
    def cost(self) -> Fraction:
        """The privacy cost μ² = (Δ/σ)², the quantity in which Gaussian releases add up."""
        return total_cost([self.multiplier] if self.multiplier else [])


@dataclass(frozen=True)
class ChargePart:
    """One use of a charge, such as the histograms, with its `share` of the cost."""

    name: str
    share: Fraction
    holder: str = ""
    """The one holder for which the part is set aside. It is empty if all get the same release."""
    is_drawn: bool = True
    """Whether the part's noise has been drawn."""


class Allowance:
    """The right to draw the noise of one run. Its parts together cost no more than its charge."""

    def __init__(self, multiplier: float) -> None:
        self.multiplier = multiplier
        self._drawn: dict[str, Fraction] = {}
        self._set_aside: list[ChargePart] = []

    @property
    def parts(self) -> list[ChargePart]:
        """The parts that have been drawn and those that are set aside, as the ledger keeps them."""
        return [ChargePart(name, share) for name, share in self._drawn.items()] + self._set_aside

    def spend(self, share: Fraction, part: str) -> Fraction:
        """Use a `share` of the cost for this `part`, and give the least (σ/Δ)² that it pays for."""
        self._check(share)
        self._drawn[part] = self._drawn.get(part, Fraction(0)) + share
        return Fraction(self.multiplier) ** 2 / share

    def set_aside(self, share: Fraction, part: str, holder: str) -> None:
        """Keep a `share` of the cost for a `part` that is drawn later, for one `holder`."""
        self._check(share)
        self._set_aside.append(ChargePart(part, share, holder, is_drawn=False))

    def _check(self, share: Fraction) -> None:
        left = 1 - sum(part.share for part in self.parts)
        if not (self.multiplier > 0 and 0 < share <= left):
            raise ValueError(_NOT_COVERED)


class HolderAllowance:
    """The parts of a stored charge that are still set aside for one holder. Each is drawn once."""

    def __init__(self, multiplier: float, parts: Iterable[ChargePart], holder: str) -> None:
        """Pick the `holder`'s undrawn parts from all `parts` that the ledger has for the charge."""
        self._multiplier = multiplier
        self.shares = {p.name: p.share for p in parts if p.holder == holder and not p.is_drawn}
        """The share of the cost of each part that is left, by its name."""

    def price(self, part: str) -> Fraction:
        """The least (σ/Δ)² that the `part` pays for. A part that is not left raises an error."""
        if not (self._multiplier > 0 and part in self.shares):
            raise ValueError(_NOT_COVERED)
        return Fraction(self._multiplier) ** 2 / self.shares[part]

    def spend(self, part: str) -> Fraction:
        """Use up the `part`, and give its `price`."""
        price = self.price(part)
        del self.shares[part]
        return price
