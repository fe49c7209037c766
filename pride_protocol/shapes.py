"""The form that a release takes. It follows from the sender's shape and the noise alone.

A `multiplier` is s, the noise's standard deviation over the sensitivity.
"""

import math
from dataclasses import dataclass

_MOST_KERNEL_ROWS, _KERNEL_ROWS_PER_FEATURE = 5000, 50
"""The first keeps a kernel within 50 MB. Beyond the second, a sketch has the less noise."""

_LEAST_AUTO_WIDTH, _MOST_AUTO_WIDTH, _MOST_AUTO_CELLS = 8, 1024, 2**28
"""Fewer columns mix too many features. More cost time and memory, and add little."""

_WIDTH_DIVISOR = 7
"""In the rule for the automatic width. It was chosen on the accuracy panel."""

_MOST_MOMENT_FEATURES = 512
"""The correlations travel in a sketch's header, which must stay within one message."""

_LEAST_MOMENT_ROWS, _MOMENT_ROWS_PER_FEATURE = 200, 30
"""With fewer, a histogram shows no range, and the receiver cannot use the correlations."""

_AMPLE_ROWS, _AMPLE_ROWS_PER_FEATURE = 1500, 170
"""Times s, the histograms stand out from their noise at their least share of the cost. Times s and
the number of features, the correlations do."""

_LEAST_MOMENT_SHARE, _MOST_MOMENT_SHARE = 0.15, 0.45

MOST_SUMS_FEATURES = 50
"""The most features that a party may have under `sums`. A transfer's bytes grow with the product of
the two sides' features."""

_HISTOGRAM_ROWS, _LEAST_HISTOGRAM_SHARE, _MOST_HISTOGRAM_SHARE = 200, 0.25, 0.45
"""Under sums, the share for ranges and histograms is the first times s over the rows. The tails
that a histogram misses cost about as much as the noise in the sums, so it never gets little."""

_SKETCH_SHARE, _PRODUCTS_SHARE = 0.6, 0.15
"""Each is of what the parts before it leave."""

_ERROR_OF_SUMS = 25
"""Times s over the rows, the error of a correlation from sums that get the whole cost. It is the
sensitivity 2, times 2 for a main column's weight, times 2.5 for the range at either side."""


def favours_kernel(rows: int, features: int) -> bool:
    """Whether a party of this shape sends a kernel, when the method is `kernel`."""
    return rows <= min(_MOST_KERNEL_ROWS, _KERNEL_ROWS_PER_FEATURE * features)


def moment_share(rows: int, features: int, multiplier: float) -> float:
    """The share of the cost for ranges and correlations, or 0 if they would be mostly noise.

    It grows as the rows become fewer, so that accuracy falls off gradually.
    """
    ample = multiplier * max(_AMPLE_ROWS, _AMPLE_ROWS_PER_FEATURE * features)
    share = _LEAST_MOMENT_SHARE * max(1, ample / rows)
    least_rows = max(_LEAST_MOMENT_ROWS, _MOMENT_ROWS_PER_FEATURE * features)
    if features > _MOST_MOMENT_FEATURES or rows < least_rows or share > _MOST_MOMENT_SHARE:
        return 0.0
    return share


def automatic_width(rows: int, features: int, multiplier: float) -> int:
    """The number of a sketch's columns, where the run states none.

    Fewer columns hold the same signal in less noise, but mix more features. The two errors
    meet where the width is in proportion to √(rows · features) over the noise's variance.
    """
    if not multiplier or moment_share(rows, features, multiplier):
        return min(features, _MOST_AUTO_WIDTH)
    balanced = round(math.sqrt(rows * features) / (_WIDTH_DIVISOR * multiplier**2))
    limited = min(balanced, _MOST_AUTO_WIDTH, _MOST_AUTO_CELLS // rows)
    return min(features, max(_LEAST_AUTO_WIDTH, limited))


@dataclass(frozen=True)
class SumsShares:
    """How a contributor's cost is divided. Each is a multiple of 2⁻²⁰, so they add exactly."""

    histograms: float
    sketch: float
    sums: float
    products: float
    """The last two are for each holder."""
    correlation_error: float
    """What that leaves, for columns that are about normal and a holder that fits all rows."""

    @classmethod
    def of(
        cls,
        rows: int,
        multiplier: float,
        holders: int,
        has_numbers: bool,
        has_pairs: bool,
        has_sketch: bool,
    ) -> "SumsShares":
        """Under `record`, the `multiplier` includes the root of the number of columns."""
        wanted = _HISTOGRAM_ROWS * multiplier / rows
        histograms = has_numbers * min(max(wanted, _LEAST_HISTOGRAM_SHARE), _MOST_HISTOGRAM_SHARE)
        sketch = has_sketch * _SKETCH_SHARE * (1 - histograms)
        each = (1 - histograms - sketch) / holders
        products = has_pairs * _PRODUCTS_SHARE * each
        shares = (histograms, sketch, each - products, products)
        exact = [math.floor(share * 2**20) / 2**20 for share in shares]
        error = _ERROR_OF_SUMS * multiplier / rows / math.sqrt(exact[2])
        return cls(exact[0], exact[1], exact[2], exact[3], error)
