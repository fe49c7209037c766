"""Imputing the values that a peer itself lacks, by chained normal regressions.

Each column is predicted from the holder's columns, which include the response, and from all other
columns of the peers. That is right if a value's absence depends only on those (van Buuren, 2018).
An indicator is imputed like any number, since rounding it would bias a regression.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pride_party.model.imputation.column_sums import Covariates
from pride_party.model.reconstruct import map_spectrum

_SWEEPS = 4
"""Rounds through the columns. Later ones matter only where several are missing in the same rows."""

_RIDGE_ROWS = 1.0
"""The ridge of each regression on standardized columns, in rows, for columns mostly missing."""


def fill_missing(
    features: NDArray[np.float32],
    spans: Sequence[slice],
    covariates: Covariates,
    random: np.random.Generator,
) -> None:
    """Replace each NaN among the `features`, given the holder's `covariates`.

    The `spans` give each column's features, which are missing together.
    """
    lacking = [(span, rows) for span in spans if len(rows := _missing_rows(features, span))]
    if not lacking:
        return
    table = np.hstack([features, covariates])
    observed = np.ma.masked_invalid(table[:, : -covariates.shape[1]], copy=False)
    centres = np.r_[observed.mean(axis=0).filled(0), 0, covariates[:, 1:].mean(axis=0)]
    table -= centres.astype(np.float32)
    np.nan_to_num(table, copy=False)
    scales = np.sqrt(np.einsum("ij,ij->j", table, table) / len(table)) + np.float32(1e-12)
    table /= scales
    gram = (table.T @ table).astype(float)
    for _ in range(_SWEEPS if len(lacking) > 1 else 1):
        for span, rows in lacking:
            part = table[rows]
            gram -= part.T @ part
            others = np.delete(np.arange(len(gram)), span)
            ridge = (_RIDGE_ROWS + 1e-5 * len(table)) * np.eye(len(others))
            inverse = np.linalg.inv(gram[np.ix_(others, others)] + ridge)
            slopes = inverse @ gram[others, span]
            freedom = max(len(table) - len(rows) - len(others), 1)
            root = map_spectrum((gram[span, span] - gram[span, others] @ slopes) / freedom, np.sqrt)
            slopes += map_spectrum(inverse, np.sqrt) @ random.normal(size=slopes.shape) @ root
            errors = random.normal(size=(len(rows), len(root))) @ root
            part[:, span] = table[rows, span] = part[:, others] @ slopes + errors
            gram += part.T @ part
    for span, rows in lacking:
        features[rows, span] = table[rows, span] * scales[span] + centres[span]


def _missing_rows(features: NDArray[np.float32], span: slice) -> NDArray[np.intp]:
    return np.flatnonzero(np.isnan(features[:, span.start]))
