"""The form that a release takes. It follows from the sender's shape and the noise alone.

A `multiplier` is the noise multiplier s: the noise's standard deviation over the sensitivity. The
moments are the noisy ranges and correlations that go with a sketch of many rows.
"""

import math
from dataclasses import dataclass

_MOST_KERNEL_ROWS = 5000
"""The most rows for which a party sends a kernel. It keeps the kernel within 50 MB."""

_KERNEL_ROWS_PER_FEATURE = 50
"""The most rows per feature for which a party sends a kernel. With more, a sketch has
less noise."""

_LEAST_AUTO_WIDTH = 8
"""The fewest columns of an automatic width. Fewer would mix too many features in each column."""

_MOST_AUTO_WIDTH = 1024
"""The most columns of an automatic width. More would cost time and memory, and add little."""

_MOST_AUTO_CELLS = 2**28
"""The most cells, as rows times columns, to which the balanced width may bring a sketch. That is 1
GiB of float32, and bounds the time and the memory."""

_WIDTH_DIVISOR = 7
"""The c in the automatic width √(rows · features) / (c · s²). It was chosen on the
accuracy panel."""

_MOST_MOMENT_FEATURES = 512
"""The most features for which moments are released. Their correlations travel in a sketch's header,
which must stay within one message."""

_LEAST_MOMENT_ROWS = 200
"""The fewest rows for which moments are released. With fewer, a histogram shows no range."""

_MOMENT_ROWS_PER_FEATURE = 30
"""The fewest rows per feature for which moments are released. With fewer, the receiver cannot use
the correlations."""

_AMPLE_ROWS = 1500
"""The rows, per unit of s, from which the histograms stand out from their noise at the moments'
least share of the cost."""

_AMPLE_ROWS_PER_FEATURE = 170
"""The rows, per feature and per unit of s, from which the correlations stand out from their noise
at the moments' least share of the cost."""

_SCANT_ROWS_PER_FEATURE = 125
"""The fewest rows, per feature and per unit of s, for which moments are released. On ten tables of
7 to 31 features a side, ranks without correlations did better below about that."""

_LEAST_MOMENT_SHARE = 0.15
"""The share of a run's cost that the moments get when the rows are ample."""

_MOST_MOMENT_SHARE = 0.45
"""The largest share of a run's cost for the moments. If they would need more, none are released."""

MOST_SUMS_FEATURES = 50
"""The most features that a party may have under `sums`. A transfer's bytes grow with the product of
the two sides' features."""

_HISTOGRAM_ROWS = 200
"""The c in c · s / rows, which under `sums` is the share of the cost for ranges and histograms."""

_LEAST_HISTOGRAM_SHARE = 0.25
"""The least share of the cost for ranges and histograms under `sums`. It is not small, because the
tails that a histogram misses cost about as much accuracy as the noise in the sums."""

_LEAST_HIDDEN_HISTOGRAM_SHARE = 0.12
"""The least such share for a hidden holder, which gets its own histograms too."""

_MOST_HISTOGRAM_SHARE = 0.45
"""The largest share of the cost for ranges and histograms under `sums`, however few the rows."""

_COUNTS_SHARE = 0.1
"""The share for a hidden holder's own histograms, of the cost that those of all rows leave."""

_SKETCH_SHARE = 0.6
"""The share for a contributor's sketch under `sums`, of the cost that the histograms leave."""

_PRODUCTS_SHARE = 0.1
"""The share for the products between two columns of a contributor, of the cost that is left for one
holder. That holder's sums get the rest. The products' sensitivity grows as the root of the number
of other columns, and so does this share."""

_MOST_PRODUCTS_SHARE = 0.3
"""The largest share for those products. Beyond it the sums lose more than the products gain."""

_SUMS_CORRELATION_ERROR_FACTOR = 25
"""The c in c · s / rows, which is the standard error of a correlation from sums that get the whole
cost. It is the product of the sensitivity 2, of 2 for a main column's weight, and of 2.5 for the
range at either side."""


def favours_kernel(rows: int, features: int) -> bool:
    """Whether a party of this shape sends a kernel, when the method is `kernel`."""
    return rows <= min(_MOST_KERNEL_ROWS, _KERNEL_ROWS_PER_FEATURE * features)


def moment_share(rows: int, features: int, multiplier: float) -> float:
    """The share of the cost for ranges and correlations, or 0 if they would be mostly noise.

    It grows as the rows become fewer, so that accuracy falls off gradually.
    """
    ample = multiplier * max(_AMPLE_ROWS, _AMPLE_ROWS_PER_FEATURE * features)
    share = _LEAST_MOMENT_SHARE * max(1, ample / rows)
    per_feature = max(_MOMENT_ROWS_PER_FEATURE, _SCANT_ROWS_PER_FEATURE * multiplier)
    least_rows = max(_LEAST_MOMENT_ROWS, per_feature * features)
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
    """The shares into which a contributor's cost is divided under `sums`.

    Each share is a multiple of 2⁻²⁰, so that they add exactly.
    """

    histograms: float
    """The share for the ranges and histograms, which all holders get."""
    sketch: float
    """The share for a sketch of the contributor's columns, or 0 if it sends none."""
    sums: float
    """The share for each holder's sums."""
    products: float
    """The share for each holder's products between the contributor's own columns."""
    counts: float
    """The share for a hidden holder's own histograms, or 0 if there are none."""
    correlation_error: float
    """The standard error of a correlation at these shares, for columns that are about normal and a
    holder that fits all rows."""

    @classmethod
    def of(
        cls,
        rows: int,
        multiplier: float,
        holders: int,
        has_numbers: bool,
        columns: int,
        has_sketch: bool,
        hides_holder: bool = False,
    ) -> "SumsShares":
        """The shares of a contributor with so many shared `rows`, and so many `holders` to serve.

        Under the unit `record`, the `multiplier` includes the root of the number of columns. The
        flags say whether the contributor has a numeric one among its `columns`, and sends a sketch.
        If the run `hides_holder`, the `rows` are the most that this holder can have.
        """
        wanted = _HISTOGRAM_ROWS * multiplier / rows
        least = _LEAST_HIDDEN_HISTOGRAM_SHARE if hides_holder else _LEAST_HISTOGRAM_SHARE
        histograms = has_numbers * min(max(wanted, least), _MOST_HISTOGRAM_SHARE)
        sketch = has_sketch * _SKETCH_SHARE * (1 - histograms)
        counts = (hides_holder and has_numbers) * _COUNTS_SHARE * (1 - histograms)
        per_holder = (1 - histograms - sketch - counts) / holders
        products = min(_PRODUCTS_SHARE * math.sqrt(columns - 1), _MOST_PRODUCTS_SHARE) * per_holder
        shares = (histograms, sketch, per_holder - products, products, counts)
        histograms, sketch, sums, products, counts = (math.floor(s * 2**20) / 2**20 for s in shares)
        error = _SUMS_CORRELATION_ERROR_FACTOR * multiplier / rows / math.sqrt(sums)
        return cls(histograms, sketch, sums, products, counts, error)
