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
from pride_party.model.reconstruct import map_spectrum

_LEAST_CURVATURE_SHARE = 0.1
"""The share of an average row's curvature below which a combination of features counts for less. A
level without events has none, and its coefficient no bound."""


def without_interaction(
    others: Floats, products: Floats, plain: Floats, curvatures: Floats
) -> Floats:
    """The `others`, less their regression on what the `plain` columns leave of the `products`.

    A fit is the same with these, but gives the products the part of the others' effect that goes
    with them. That leaves out any combination of the `others` in which the fit has no `curvatures`.
    """
    basis = np.column_stack([np.ones(len(plain)), plain])
    beside_plain = products - _fitted(products, basis)
    covariance, curved = (
        np.atleast_2d(np.cov(others.T, aweights=weights, ddof=0)) for weights in (None, curvatures)
    )
    whitening = map_spectrum(covariance, lambda values: np.maximum(values, 1e-9) ** -0.5)
    shares = map_spectrum(
        whitening @ curved @ whitening, lambda v: np.minimum(v / _LEAST_CURVATURE_SHARE, 1)
    )
    kept = whitening @ shares @ np.linalg.inv(whitening)
    return np.asarray(others - _fitted(others, beside_plain) @ kept)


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


def _fitted(columns: Floats, basis: Floats) -> Floats:
    return np.asarray(basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ columns, rcond=1e-9)[0])
