"""The principal directions of a table."""

import numpy as np

from pride_party.model.arrays import Floats
from pride_party.model.matrix import Matrix
from pride_party.model.threads import eigh

_LEAST_EIGENVALUE = 1e-10
"""Eigenvalue, as a share of the largest, below which a direction is rounding error."""


class Basis:
    """The principal directions of centred columns, as unit vectors over the rows, largest first."""

    def __init__(
        self, columns: Matrix, most: int | None = None, gram: Floats | None = None
    ) -> None:
        """Keep up to `most` directions. Give the columns' `gram` matrix if it is at hand."""
        wide = columns.width >= len(columns)
        if wide:
            values, vectors = eigh(columns.kernel())
        else:
            values, vectors = eigh(columns.gram() if gram is None else gram)
        kept = np.flatnonzero(values > _LEAST_EIGENVALUE * values[-1])[::-1]
        kept = kept[: len(columns) - 1][:most]
        self.sums_of_squares: Floats = values[kept]
        """The columns' sum of squares along each direction: the eigenvalues of XᵀX."""
        self._columns = columns
        self._frame = Matrix.of(vectors[:, kept]) if wide else columns
        self.weights: Floats = (
            np.eye(len(kept)) if wide else vectors[:, kept] / np.sqrt(self.sums_of_squares)
        )
        """If the table is tall, each direction as a combination of its columns."""

    def __len__(self) -> int:
        return len(self.sums_of_squares)

    def coordinates(self, columns: Floats) -> Floats:
        """The inner product of each direction with each of these other `columns`."""
        return self.weights.T @ (columns.T @ self._frame).T

    def expand(self, coordinates: Floats) -> Floats:
        """The vectors over the rows that have these `coordinates`."""
        return self._frame @ (self.weights @ coordinates)

    def products(self, coordinates: Floats) -> Floats:
        """The inner products of the table's columns with the vectors at these `coordinates`."""
        if self._frame is self._columns:
            return self.weights @ (self.sums_of_squares[:, None] * coordinates)
        return (self.expand(coordinates).T @ self._columns).T

    def band_edges(self) -> list[int]:
        """The edges of the bands of directions that are each shrunk as one.

        Each edge is about 1.5 times the one before it.
        """
        edges = [0]
        while edges[-1] < len(self):
            edges.append(min(len(self), max(edges[-1] + 1, edges[-1] * 3 // 2)))
        return edges
