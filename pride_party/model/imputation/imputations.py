"""One draw of one peer's columns."""

from dataclasses import dataclass

from pride_party.model.arrays import Floats
from pride_party.model.received import PeerColumns


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Imputations(PeerColumns):
    """Standardized columns that were drawn to have a peer's noisy sums. A fit corrects nothing."""

    sums_errors: Floats
    """For each column, the standard error that the sums' noise gives a correlation with it."""
    has_ranges: bool
    """Whether the histogram of each numeric column showed through its noise."""

    @property
    def has_noise(self) -> bool:
        return True

    @property
    def is_rough(self) -> bool:
        return not self.has_ranges

    @property
    def correlation_errors(self) -> Floats:
        return self.sums_errors

    @property
    def has_long_tail(self) -> bool:
        return bool(self.long_tailed)
