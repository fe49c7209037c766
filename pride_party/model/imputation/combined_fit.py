"""A fit on several imputations of the peers' columns, combined as in multiple imputation.

The estimate is the mean over the imputations, which come in pairs. Its variance has five parts:

    sampling   the sandwich formula on each imputation
    noise      the squared differences within the pairs
    between    the variance between the pairs, by Rubin's rule. It has the peers' missing values
    clipping   an allowance for the part of the adjustment that lies in the peers' clipped tails
    shape      an allowance for what a loss other than the squared one takes of the peers' columns
               beyond the sums that were released
"""

from collections.abc import Sequence
from weakref import proxy

import numpy as np

from pride_party.model import intervals
from pride_party.model.arrays import Floats, Mask
from pride_party.model.fit import Model
from pride_party.model.gap import Cancelled, Solution
from pride_party.model.imputation.drawing import FAR_SDS
from pride_party.model.imputation.spread import Spread
from pride_party.model.objective import Objective
from pride_party.model.received import PeerColumns

_UNSEEN_CORRELATION = 0.02
"""The correlation that a row's influence is taken to have with what no sum shows of its peers'
features. Without noise, the biases in 13 real studies under such losses implied about that."""


class ImputedModel(Model):
    """A model that is fitted to each of several imputations, and combines the fits.

    All rows have a response. Cross-validation uses the first draw alone.
    """

    def __init__(
        self,
        features: Floats,
        draws: Sequence[Sequence[PeerColumns]],
        clipped_shares: Floats,
        overlaps: Floats,
        objective: Objective,
        cancelled: Cancelled,
    ) -> None:
        """Build a model for each of the `draws`: the same exact sketches, then its imputations.

        `clipped_shares` has the share of each imputed feature's variance that clipping hides, and
        `overlaps` the parts of their correlations that rest on overlaps which the noise hides.
        """
        self._clipped_shares = clipped_shares
        self._overlaps = overlaps
        super().__init__(features, draws[0], objective, cancelled=cancelled, overwrite=True)
        # The features are standardized by now, so the other draws' models share them. A strong
        # reference back to this one would keep all of them in memory until a collection.
        self._others = [
            Model(features, draw, objective, cancelled=cancelled, overwrite=True, like=proxy(self))
            for draw in draws[1:]
        ]

    @property
    def _models(self) -> list[Model]:
        return [self, *self._others]

    def fit(self, penalty: float, solver: str = "auto") -> Solution:
        found = [Model.fit(model, penalty, solver) for model in self._models]
        weights = np.array([solution.weights for solution in found])
        return Solution(
            float(np.mean([solution.intercept for solution in found])),
            weights.mean(axis=0) if penalty else np.average(weights, 0, self._usable()),
            max(solution.duality_gap for solution in found),
            all(solution.converged for solution in found),
        )

    def without_estimate(self) -> tuple[Mask, Mask]:
        """Masks of the features that are collinear, and of those with separation, in every draw.

        Chance can separate a rare level in one draw, so a feature must lack an estimate in all.
        """
        found = np.array([Model.without_estimate(model) for model in self._models])
        collinear, separated = found[:, 0], found[:, 1]
        always = np.asarray(collinear.all(axis=0))
        return always, (collinear | separated).all(axis=0) & ~always

    def infer(self, penalty: float) -> intervals.Inference | str:
        for model in self._others if self.objective.clusters is not None else ():
            model._alone = self._alone
        found = [Model.infer(model, penalty) for model in self._models]
        inferences = [one for one in found if not isinstance(one, str)]
        if not inferences:  # The reason depends on the shapes alone, so all have the same.
            return found[0]
        centres = np.ma.masked_invalid([one.centres for one in inferences])
        errors = np.ma.masked_invalid([one.sampling_errors for one in inferences])
        sampling = intervals.with_errors(
            np.mean([one.sampling_covariance for one in inferences], axis=0),
            np.sqrt((errors**2).mean(axis=0)).filled(0),
        )
        spread = Spread.of(centres)
        shape = self._shape_covariance()
        allowances = shape + self._clipping_covariance()
        covariance = sampling + spread.noise + spread.between + allowances
        return intervals.Inference(
            centres.mean(axis=0).filled(np.nan),
            intervals.with_errors(covariance, spread.widened(np.diag(covariance))),
            # Far values that were drawn into the wrong rows only ever add to a sandwich.
            intervals.with_errors(sampling, errors.min(axis=0).filled(0)),
            is_mostly_noise=np.diag(spread.noise) >= np.diag(spread.between + allowances),
            shape_covariance=shape,
        )

    def curvatures(self, draw: int = 0) -> Floats:
        return Model.curvatures(self._models[draw])

    def hidden_overlap(self, weights: Floats) -> float:
        own = np.zeros(len(weights) - len(self._overlaps))
        peers = weights[len(own) :]
        variance = float(np.var(self._matrix @ np.r_[own, peers]))
        return abs(float(peers @ self._overlaps @ peers)) / (variance or 1)

    def shared_tail(self, place: int) -> float:
        width = self._matrix.width
        if place >= len(self.sds):
            return 0.0
        feature = self._matrix @ np.eye(1, width, place)[0]
        if np.isin(feature, [feature.min(), feature.max()]).all():  # Sums have a level's rows.
            return 0.0
        far = np.square(np.maximum(np.abs(feature) - FAR_SDS, 0)).mean()
        gram = self._matrix.gram() + 1e-6 * len(feature) * np.eye(width)
        own = slice(len(self.sds))
        alone, beside = (np.linalg.inv(each)[place, place] for each in (gram[own, own], gram))
        return float(far * (1 - alone / beside))

    def _clipping_covariance(self) -> Floats:
        """The products of the coefficients' biases, if the clipped tails are imputed wrongly.

        That is the usual bias from errors in regressors, each with its clipped share of variance.
        """
        found = self._unpenalized
        weights = found.solution.weights
        predictors = found.predictors(self._matrix)
        information = np.diag(self.objective.information(self._matrix, predictors))
        shares = np.pad(self._clipped_shares, (len(weights) - len(self._clipped_shares), 0))
        bias = np.nan_to_num(found.inverse_information @ (shares * information * weights))
        return np.asarray(np.outer(bias, bias))

    def _shape_covariance(self) -> Floats:
        """The covariance of the coefficients' biases, if the imputations have the wrong shape.

        The sums fix the part of the score equations that is linear in the peers' features. Two
        imputations show how much else there is in each row. That part adds up over the rows, and
        does not average out, as far as it is correlated with the row's influence.
        """
        objective = self.objective
        found = self._unpenalized
        first, last = (found.predictors(model._matrix) for model in (self, self._others[-1]))
        at_first = objective.evaluate(first)
        change = objective.evaluate(last).derivatives - at_first.derivatives
        moved = last - first
        unseen = change - moved * (moved @ change) / (float(moved @ moved) or 1)
        middle = self._matrix.centred(at_first.curvatures).gram(unseen**2 / 2)
        inverse = found.inverse_information
        covariance = np.nan_to_num(inverse @ middle @ inverse)
        return np.asarray(_UNSEEN_CORRELATION**2 * len(objective) * covariance)

    def _usable(self) -> Floats:
        """A weight for each draw and feature: 1, or next to none where it has no estimate."""
        lacking = np.array([np.logical_or(*Model.without_estimate(m)) for m in self._models])
        return np.where(lacking, 1e-12, 1.0)
