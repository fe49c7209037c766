"""A matrix that is put together from arrays without copying them.

A fit joins the party's table to sketches, centres and mixes columns, and leaves out rows. Each of
those would copy the table. Here they are only noted, and applied to the much smaller results.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pride_party.model.arrays import Floats, Rows
from pride_party.model.threads import add_up

_CACHED_CELLS = 2**16
"""Cells in a piece of a block that is small enough to stay in the processor's cache."""

_LEAST_GRAM_CELLS = 2**19
"""Fewest cells in a piece of the table when a Gram matrix is summed. With fewer, BLAS is slow."""

_LEAST_GRAM_ROWS = 1024
"""Fewest rows in a piece of the table when a Gram matrix is summed. With fewer, BLAS is slow."""

_MOST_KEPT_WIDTH = 1000
"""Most columns of a Gram matrix whose parts are kept for reuse. More would take much memory."""


@dataclass(frozen=True, eq=False, repr=False)
class _Block:
    """One array of columns, with the results that are kept for it."""

    values: NDArray[np.floating]
    products: WeakKeyDictionary["_Block", Floats] = field(default_factory=WeakKeyDictionary)
    """The product AᵀB of this block A with each other block B, over all rows without weights. They
    are kept because a fit and its intervals share several."""

    @cached_property
    def sums(self) -> Floats:
        ones = np.ones(len(self.values))
        return np.asarray(sum(ones[piece] @ self.values[piece] for piece in self.pieces()))

    @cached_property
    def kernel(self) -> Floats:
        """The block times its transpose, AAᵀ.

        It is kept, because a wide table's takes longer than all else in its fit.
        """
        values = np.asarray(self.values, float)
        return np.asarray(values @ values.T)

    def pieces(self) -> list[slice]:
        """Slices of the rows to multiply at a time. NumPy would convert a float32 block whole."""
        rows, columns = self.values.shape
        size = rows if self.values.dtype == float else max(16, _CACHED_CELLS // columns)
        return [slice(start, start + size) for start in range(0, rows, size)]


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """The `rows` of the blocks side by side, times `mix`, less `shift` in every row."""

    blocks: tuple[_Block, ...]
    shift: Floats
    mix: Floats | None = None
    rows: NDArray[np.intp] | None = None

    __array_ufunc__ = None  # So that an array leaves `array @ matrix` to this class.

    @staticmethod
    def of(values: NDArray[np.floating]) -> "Matrix":
        """The matrix of these `values`, which are not copied."""
        return Matrix((_Block(values),), np.zeros(values.shape[1]))

    def __len__(self) -> int:
        return self._stored_rows if self.rows is None else len(self.rows)

    @property
    def width(self) -> int:
        return len(self.shift)

    def __getitem__(self, rows: Rows) -> "Matrix":
        """The matrix of these `rows`.

        A product runs over all stored rows, so a small share of them is copied after all.
        """
        chosen = (np.arange(len(self)) if self.rows is None else self.rows)[rows]
        if isinstance(rows, slice) and len(chosen) == len(self):
            return self
        if len(chosen) > self._stored_rows / 8:
            return replace(self, rows=chosen)
        return replace(self, blocks=tuple(_Block(b.values[chosen]) for b in self.blocks), rows=None)

    def centred(self, weights: Floats | None = None) -> "Matrix":
        """This matrix with each column's mean taken off, under these `weights` of the rows."""
        weights = np.ones(len(self)) if weights is None else weights
        return replace(self, shift=self.shift + weights @ self / (weights.sum() or 1))

    def mixed(self, mix: Floats) -> "Matrix":
        """This matrix times `mix`."""
        return replace(
            self, shift=self.shift @ mix, mix=mix if self.mix is None else self.mix @ mix
        )

    def beside(self, *others: "Matrix | Floats") -> "Matrix":
        """This matrix with the columns of the `others` to its right.

        Another matrix must have had the same rows chosen. A shared block is stored once.
        """
        parts = [self, *(m if isinstance(m, Matrix) else self._aligned(m) for m in others)]
        parts = [part for part in parts if part.width]
        blocks = tuple(dict.fromkeys(block for part in parts for block in part.blocks))
        joined = Matrix(blocks, np.concatenate([part.shift for part in parts]), None, self.rows)
        if all(p.mix is None for p in parts) and len(blocks) == sum(len(p.blocks) for p in parts):
            return joined
        places = dict(joined._spans())
        mix = np.zeros((places[blocks[-1]].stop, joined.width))
        start = 0
        for part in parts:
            columns = slice(start, start + part.width)
            start = columns.stop
            inner = np.eye(part.width) if part.mix is None else part.mix
            for block, span in part._spans():
                mix[places[block], columns] = inner[span]
        return replace(joined, mix=mix)

    def __matmul__(self, right: Floats) -> Floats:
        inner = right if self.mix is None else self.mix @ right
        total = np.zeros((self._stored_rows, *right.shape[1:]))
        for block, span in self._spans():
            for piece in block.pieces():
                total[piece] += block.values[piece] @ inner[span]
        total -= self.shift @ right
        return total if self.rows is None else total[self.rows]

    def __rmatmul__(self, left: Floats) -> Floats:
        if self._is_uniform(left):
            sums = [left[0] * block.sums for block in self.blocks]
        else:
            spread = self._spread(left.T).T
            sums = [sum(spread[..., p] @ b.values[p] for p in b.pieces()) for b in self.blocks]
        total = np.concatenate(sums, axis=-1)
        total = total if self.mix is None else total @ self.mix
        return np.asarray(total - np.multiply.outer(left.sum(axis=-1), self.shift))

    def gram(self, weights: Floats | None = None) -> Floats:
        """XᵀWX, where W is the diagonal of the weights, or else the identity."""
        weights = np.ones(len(self)) if weights is None else weights
        spans = dict(self._spans())
        pairs = list(combinations_with_replacement(self.blocks, 2))
        if self._is_uniform(weights):
            lacking = [(left, right) for left, right in pairs if right not in left.products]
            gram = self._products(lacking, None)
            for left, right in pairs:
                place = spans[left], spans[right]
                if (left, right) in lacking and len(gram) <= _MOST_KEPT_WIDTH:
                    left.products[right] = gram[place].copy()
                gram[place] = weights[0] * left.products.get(right, gram[place])
        else:
            gram = self._products(pairs, self._spread(np.sqrt(weights))[:, None])
        gram = np.triu(gram) + np.triu(gram, 1).T
        gram = gram if self.mix is None else self.mix.T @ gram @ self.mix
        if self.shift.any():
            cross = np.outer(weights @ self + weights.sum() * self.shift / 2, self.shift)
            gram -= cross + cross.T
        return gram

    def _products(self, pairs: list[tuple[_Block, _Block]], roots: Floats | None) -> Floats:
        """The blocks' Gram matrix, with zeros but for these `pairs` of blocks.

        Each row is first multiplied by its entry of `roots`, the square roots of the weights.
        """
        spans = dict(self._spans())
        width = spans[self.blocks[-1]].stop
        needed = {block for pair in pairs for block in pair}
        size = max(_LEAST_GRAM_ROWS, width, _LEAST_GRAM_CELLS // width)

        def of_piece(start: int) -> Floats:
            piece = slice(start, start + size)
            square = np.zeros((width, width))
            scaled = {
                block: np.asarray(block.values[piece], float)
                if roots is None
                else block.values[piece] * roots[piece]
                for block in needed
            }
            for left, right in pairs:
                square[spans[left], spans[right]] = scaled[left].T @ scaled[right]
            return square

        return add_up(of_piece, range(0, self._stored_rows if pairs else 0, size), width)

    def _is_uniform(self, weights: Floats) -> bool:
        """Whether these `weights` are one number for all stored rows."""
        return self.rows is None and weights.ndim == 1 and bool((weights == weights[0]).all())

    def kernel(self) -> Floats:
        """XXᵀ, the inner products of the rows."""
        if self.mix is not None or len(self) < self._stored_rows / 2:
            return _Block(self.dense()).kernel
        kernel = np.sum([block.kernel for block in self.blocks], axis=0)
        kernel = kernel if self.rows is None else kernel[np.ix_(self.rows, self.rows)]
        if self.shift.any():
            cross = self @ self.shift + self.shift @ self.shift / 2
            kernel -= cross[:, None] + cross
        return np.asarray(kernel)

    def dense(self) -> Floats:
        """A copy as one array, in row-major order."""
        dense = np.empty((len(self), self.width))
        rows = np.arange(len(self)) if self.rows is None else self.rows
        size = max(16, _CACHED_CELLS // self.width)
        for start in range(0, len(self), size):
            piece = np.hstack([block.values[rows[start : start + size]] for block in self.blocks])
            dense[start : start + size] = piece if self.mix is None else piece @ self.mix
        dense -= self.shift
        return dense

    @property
    def _stored_rows(self) -> int:
        return len(self.blocks[0].values)

    def _spans(self) -> list[tuple[_Block, slice]]:
        ends = pairwise(accumulate((block.values.shape[1] for block in self.blocks), initial=0))
        return [(block, slice(*pair)) for block, pair in zip(self.blocks, ends, strict=True)]

    def _spread(self, values: Floats) -> Floats:
        """The `values` of the chosen rows, with zeros for the other stored rows."""
        if self.rows is None:
            return values
        spread = np.zeros((self._stored_rows, *values.shape[1:]))
        spread[self.rows] = values
        return spread

    def _aligned(self, values: Floats) -> "Matrix":
        return replace(Matrix.of(self._spread(values)), rows=self.rows)
