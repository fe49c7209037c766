"""The one format in which a release is stored and sent: a header, and then float32 values.

The header and the values are stored, sent and stored again unchanged. The values are those of a
sketch, row after row, or a kernel's upper triangle. A release without a sketch has none.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from pride_party.data.table import Column
from pride_party.model.received import MOST_DESCRIBED_FEATURES, PeerColumn
from pride_party.privacy.charge import ChargePart
from pride_protocol.v1.owner_pb2 import Release
from pride_protocol.v1.peer_pb2 import SketchHeader

if TYPE_CHECKING:
    from pride_party.privacy.release import Noisy  # Loads Numba, which most commands need not.

_Float = TypeVar("_Float", np.float32, np.float64)

MISSHAPEN = "its sketch has the wrong shape"
"""The fault of a peer whose header does not suit the run."""

_MOST_BYTES = 2**34
"""The largest release, so that no peer can fill the disk. A sketch must fit in memory anyway."""

_LARGEST_CORRELATION = 2
"""The largest correlation that a header may state. Noise can take one past 1."""

_MOST_NAME_BYTES = 2**20 + 2**19
"""The most bytes of all features' names together, so that a header stays within one message."""

_MOST_SHOWN_CHARACTERS = 200
"""The length at which a peer's name for a feature is cut off."""


@dataclass(frozen=True, repr=False)
class Draft:
    """A release that has been computed, and is yet to be stored with its charge."""

    header: SketchHeader
    sketch: "Noisy | None"
    """The values that follow the header."""
    counts: "Sequence[Noisy]" = ()
    """The noisy counts behind any histograms in the header."""
    scales: NDArray[np.float64] | None = None
    """The features' scales, if a receiver can use them. They leave only with a shared schema."""
    origins: NDArray[np.float64] | None = None
    """With `scales`: the value of each feature at which its released column is 0."""
    summary: Release = field(default_factory=Release)
    """What the owner's result says of the release."""
    method_state: bytes = b""
    """What the method must still know when it makes its follow-ups. It stays at the site."""
    charge_parts: Sequence[ChargePart] = ()
    description: str = ""
    """The audit log's words for the release."""

    @property
    def pieces(self) -> "list[Noisy]":
        """The sketch and the counts, as far as the release has them."""
        return [*filter(None, [self.sketch]), *self.counts]

    @property
    def values(self) -> NDArray[np.float32]:
        return self.sketch.values if self.sketch else np.empty(0, np.float32)


@dataclass(frozen=True)
class StoredRelease:
    """A release on disk. Its file holds exactly the bytes that cross the wire."""

    header: SketchHeader
    path: Path

    def load(self) -> NDArray[np.float32]:
        """The values as a table, or as a symmetric matrix."""
        return unpack_values(np.fromfile(self.path, "<f4"), self.header)


def add_schema(draft: Draft, columns: Sequence[Column]) -> None:
    """Put the names of the `columns`' features in the `draft`'s header, if they fit.

    Their scales follow if all have one, and then the columns with their origins if those are few.
    """
    header = draft.header
    names = [feature for column in columns for feature in column.features]
    if sum(len(name.encode()) + 3 for name in names) > _MOST_NAME_BYTES:
        return
    header.names.extend(names)
    if draft.scales is None or not (np.isfinite(draft.scales) & (draft.scales > 0)).all():
        return
    header.scales.extend(draft.scales.tolist())
    if draft.origins is None or len(names) > MOST_DESCRIBED_FEATURES:
        return
    origins = iter(np.nan_to_num(draft.origins).tolist())
    for column in columns:
        header.shared_columns.add(
            name=column.label,
            levels=[level[:_MOST_SHOWN_CHARACTERS] for level in column.levels or ()],
            origins=[next(origins) for _ in column.features],
        )


def columns_in(header: SketchHeader) -> tuple[PeerColumn, ...]:
    """The columns that the `header` describes, each with the places of its features."""
    columns = []
    start = 0
    for each in header.shared_columns:
        places = range(start, start + len(each.origins))
        start = places.stop
        levels = tuple(map(printable, each.levels))
        columns.append(PeerColumn(printable(each.name), places, levels, np.array(each.origins)))
    return tuple(columns)


def schema_in(header: SketchHeader) -> dict[str, object]:
    """What the `header` tells of its sender's schema, under the names that it has on the wire."""
    if not header.names:
        return {}
    columns = [
        {"name": each.name, "levels": list(each.levels), "origins": list(each.origins)}
        for each in header.shared_columns
    ]
    schema: dict[str, object] = {"names": list(header.names), "scales": list(header.scales)}
    return schema | ({"shared_columns": columns} if columns else {})


def size_of(header: SketchHeader) -> int:
    """The number of bytes that follow this header."""
    return 2 * header.rows * (header.rows + 1 if header.is_kernel else 2 * header.columns)


def checksum_of(header: SketchHeader) -> bytes:
    """The audit log's SHA-256 of a release: of its values, or of its `header` if it has none."""
    if size_of(header):
        return header.sha256
    return hashlib.sha256(header.SerializeToString(deterministic=True)).digest()


def fault_in(header: SketchHeader, rows: int) -> str | None:
    """What is wrong with a peer's header under any method, in a run of so many shared `rows`."""
    columns = header.columns
    fits = columns == rows or not header.is_kernel
    fits &= len(header.slopes) in (1, 1 if header.is_kernel else columns)
    fits &= len(header.correlations) in (0, columns * (columns + 1) // 2)
    fits &= len(header.fidelities) in (0, columns) and len(header.names) in (0, header.features)
    fits &= len(header.scales) in (0, len(header.names))
    if header.rows != rows or not (fits and _are_columns_valid(header)):
        return MISSHAPEN
    if size_of(header) > _MOST_BYTES:
        return f"its sketch is larger than {_MOST_BYTES // 2**30} GiB"
    if not (
        all(0 <= level < math.inf for level in (header.sigma, header.doubt))
        and all(0 < each < math.inf for each in (*header.slopes, *header.scales))
        and all(0 < each <= 1 for each in header.fidelities)
        and (header.sigma or not header.is_kernel)
        and all(abs(each) <= _LARGEST_CORRELATION for each in header.correlations)
    ):
        return "its sketch has no valid noise level"
    return None


def _are_columns_valid(header: SketchHeader) -> bool:
    """Whether the `header` describes no columns, or ones that have just its scaled features."""
    columns = header.shared_columns
    origins = [origin for column in columns for origin in column.origins]
    return not columns or (
        len(origins) == len(header.scales) <= MOST_DESCRIBED_FEATURES
        and all(map(math.isfinite, origins))
        and all(c.origins and len(c.levels) in (0, len(c.origins) + 1) for c in columns)
    )


def printable(name: str) -> str:
    """A peer's `name` for a feature, short and without characters that a terminal would obey."""
    shown = name[:_MOST_SHOWN_CHARACTERS]
    return "".join(letter if letter.isprintable() else "�" for letter in shown)


def unpack_values(values: NDArray[np.float32], header: SketchHeader) -> NDArray[np.float32]:
    """The `values` that follow a `header`, as a table or as a symmetric matrix."""
    if header.is_kernel:
        return symmetric(values, header.rows)
    return values.reshape(header.rows, header.columns)


def symmetric(triangle: NDArray[_Float], size: int) -> NDArray[_Float]:
    """The symmetric matrix with this upper `triangle`, which is given row after row."""
    matrix = np.empty((size, size), triangle.dtype)
    upper = np.tri(size, dtype=bool).T
    matrix[upper] = matrix.T[upper] = triangle
    return matrix
