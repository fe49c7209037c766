"""An interaction with a peer's feature, beside imputations of the peers' other features.

The sums have the interaction's product with the response, but not that with the other features.
Imputations would fill the latter in from the response, which both depend on, and so would take a
share of the interaction for confounding. So it is assumed that the other features have no such
interaction of their own. In a sample they still have one by chance, which adds to the variance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pride_party.model.arrays import Floats
from pride_party.model.intervals import Inference


def without_interaction(
    others: Floats, products: Floats, plain: Floats, residual: Floats
) -> Floats:
    """The `others`, shifted so that their regression on the `products` and `plain` has no products.

    Their sums with the `plain` columns and with the response's `residual` stay as they are.
    """
    basis = np.column_stack([np.ones(len(plain)), plain])
    beside_plain = _remainder(products, basis)
    directions = _remainder(beside_plain, _remainder(residual[:, None], basis))
    shifts = np.linalg.lstsq(directions.T @ directions, beside_plain.T @ others, rcond=1e-9)[0]
    return np.asarray(others - directions @ shifts)


def with_chance(inference: Inference, products: Sequence[int], share: float) -> Inference:
    """The `inference`, with this `share` added to the sampling variance of the `products`."""
    added = share * _explained(inference.sampling_covariance, products)
    return replace(inference, covariance=inference.covariance + added)


def with_common_bias(inference: Inference, products: Sequence[int]) -> Inference:
    """The `inference`, if the imputations' shape biases the effect alike in all subgroups.

    The model behind the imputations is the same in each, so its fault is no interaction.
    """
    if inference.shape_covariance is None:
        return inference
    apart = _explained(inference.shape_covariance, products)
    return replace(inference, covariance=inference.covariance - apart)


def _explained(covariance: Floats, places: Sequence[int]) -> Floats:
    """The part of a `covariance` matrix that goes with the variables at these `places`."""
    with_those = covariance[:, list(places)]
    inverse = np.linalg.pinv(with_those[list(places)], hermitian=True, rcond=1e-9)
    return np.asarray(with_those @ inverse @ with_those.T)


def _remainder(columns: Floats, basis: Floats) -> Floats:
    slopes = np.linalg.lstsq(basis.T @ basis, basis.T @ columns, rcond=1e-9)[0]
    return np.asarray(columns - basis @ slopes)
