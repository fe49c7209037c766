"""Cluster-robust variances beside columns that only stand for a peer's features.

Such columns have the features' sums, but not their likeness within a cluster. So they take the
wrong share out of each cluster's residual, and a sandwich on them is too small. What they take out
is uncorrelated with the true residual, though. So a cluster's influence in the whole fit, times its
influence in the fit of the own columns alone, has the right mean.
"""

import numpy as np

from pride_party.model.arrays import Floats, sums_by
from pride_party.model.matrix import Matrix
from pride_party.model.objective import Objective
from pride_party.model.unpenalized import Unpenalized


def clustered_variances(
    x: Matrix, whole: Unpenalized, own: Matrix, alone: Unpenalized, objective: Objective
) -> Floats:
    """The variance of each weight of the `whole` fit on `x`, which starts with the `own` columns.

    A peer's feature may be constant within the clusters, so its variance is the one for that case.
    """
    predictors = whole.predictors(x)
    own_predictors = alone.predictors(own)
    inverse = whole.inverse_information
    influences = objective.cluster_scores(x, predictors) @ inverse[:, : own.width]
    own_influences = objective.cluster_scores(own, own_predictors) @ alone.inverse_information
    of_own = (influences * own_influences).sum(axis=0) / np.diag(alone.inverse_information)
    found = objective.evaluate(predictors)
    residuals, own_residuals = (
        sums_by(objective.cluster_numbers, each.derivatives)
        for each in (found, objective.evaluate(own_predictors))
    )
    of_peers = np.full(x.width - own.width, residuals @ own_residuals / found.curvatures.sum())
    clusters = len(residuals)
    variances = np.diag(inverse) * np.r_[of_own, of_peers] * clusters / (clusters - 1)
    return np.asarray(np.nan_to_num(variances, posinf=0))
