"""The sizes of a run with hidden members: the padding, the limit, and the bytes and time."""

from dataclasses import dataclass

MOST_IDS = 2**21
"""The longest list on either side, padding included. Each row of the list that is not hidden costs
a whole transfer, and the holder's memory."""

TYPICAL_FEATURES = 10
"""The number of features that an estimate assumes for a party whose own is not known."""

_LEAST_PADDED_IDS = 1024
"""The shortest length to which a hidden list is padded, unless its site names one."""

_MATCH_BYTES = 64, 16
"""The bytes of the match for each padded ID, and for each ID of the other list."""

_MATCH_SECONDS = 4e-4, 1.4e-4
"""The time of the match on two cores for each padded ID, and for each ID of the other list."""

_TRANSFERS = 3, 13
"""The transfers in a row for each of a holder's terms, and for all else in a run without a plan."""

_WORD_BITS = 12, 17, 2
"""The usual bits of a word beyond those that count the people: for a score, a product and a bin."""

_BINS = 16
"""The usual number of bins in the histogram of a numeric column."""

_TRANSFER_BYTES_PER_SECOND = 1.5e8
"""How fast two cores compute a transfer, when the line is no limit."""

_LINE_BYTES_PER_SECOND = 100e6 / 8
"""The speed of the line for which a time is stated too: 100 Mbit/s."""


def padded_length(people: int, pad_to: int | None) -> int:
    """The length of the list that a hidden party with so many `people` shows."""
    return pad_to or max(_LEAST_PADDED_IDS, 1 << (people - 1).bit_length())


@dataclass(frozen=True)
class Effort:
    """What a run by sums with hidden members takes, from its shape alone."""

    bytes: float
    seconds: float
    """The time on two cores, when the line is no limit."""

    @classmethod
    def of(
        cls, rows: int, padded_ids: int, hides_holder: bool, features: tuple[int, int]
    ) -> "Effort":
        """The effort for a list of so many `rows`, with the holder's and the other's `features`.

        All features are taken to be numeric, which costs the most.
        """
        own, peers = features
        people = padded_ids if hides_holder else rows
        score, product, count = ((min(people, rows).bit_length() + n) / 8 for n in _WORD_BITS)
        with_bit = peers * ((peers - 1) / 2 * product + _BINS * hides_holder * count)
        transfers = 1 + _TRANSFERS[0] * own + _TRANSFERS[1]
        transfer = rows * (with_bit + transfers * (16 + 2 * peers * score))
        return cls(
            transfer + padded_ids * _MATCH_BYTES[0] + rows * _MATCH_BYTES[1],
            transfer / _TRANSFER_BYTES_PER_SECOND
            + padded_ids * _MATCH_SECONDS[0]
            + rows * _MATCH_SECONDS[1],
        )

    def __str__(self) -> str:
        on_line = self.seconds + self.bytes / _LINE_BYTES_PER_SECOND
        return (
            f"about {bytes_text(self.bytes)}, and {duration_text(self.seconds)} on two cores or "
            f"{duration_text(on_line)} at 100 Mbit/s"
        )


def bytes_text(count: float) -> str:
    """A number of bytes, to two significant digits."""
    for size, unit in ((1e12, "TB"), (1e9, "GB")):
        if count >= size:
            return f"{float(f'{count / size:.2g}'):,g} {unit}"
    return f"{float(f'{count / 1e6:.2g}'):g} MB"


def duration_text(seconds: float) -> str:
    """A time in the unit that suits it."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
