"""Global cross-validation (the paper's Appendix E), which picks one λ for all parties.

For each fold and each λ, party k fits the other folds on its own columns X_k beside the sketches,
and keeps the coefficients β_k of its own columns. The held-out rows are predicted by Σ X_k β_k.
Those local predictions have no noise, so no daemon may send them, and only the lab does this.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pride_lab.study import Study, build_model
from pride_party.analysis.outcome import loss_of
from pride_party.model.received import Received
from pride_party.model.standardize import standardize
from pride_party.model.validation import FOLDS, Curve, can_validate, draw_folds, penalty_path
from pride_protocol.choices import Loss
from pride_protocol.errors import UsageError
from pride_protocol.spec import RunSpec


def validate_globally(
    study: Study, spec: RunSpec, exchanged: Sequence[Mapping[str, Received]]
) -> Curve:
    """The held-out loss of the added predictions, given what each party has received.

    The folds and the path of λ are those of a party's own cross-validation. The loss must be the
    squared one, whose intercept is what the coefficients leave of the mean response.
    """
    if spec.loss != Loss.SQUARED:
        raise UsageError(f"Global cross-validation needs the squared loss. It is {spec.loss}.")
    outcome = study.outcome(spec)
    rows = np.flatnonzero(outcome.is_known)
    y = outcome.response[rows]
    objective = loss_of(spec).of(outcome[rows])
    if not can_validate(objective):
        raise UsageError(
            f"Cross-validation needs {2 * FOLDS} rows to fit on, and there are {len(rows)}. "
            "Use a longer table."
        )
    blocks = [party.encode() for party in study.parties]
    path = penalty_path(sum(block.shape[1] for block in blocks), objective)
    folds, predictions = draw_folds(objective), np.zeros((len(path), len(rows)))
    for fold in range(FOLDS):
        held = folds == fold
        seen = replace(outcome, response=outcome.response.copy())
        seen.response[rows[held]] = np.nan
        predictions[:, held] = y[~held].mean()
        for block, received in zip(blocks, exchanged, strict=True):
            model, own = build_model(block, seen, received, spec), standardize(block).values[rows]
            weights = np.array([model.fit(penalty).weights[: own.shape[1]] for penalty in path])
            predictions[:, held] += weights @ (own[held] - own[~held].mean(axis=0)).T
    losses = np.array([objective.evaluate(each).total / len(rows) for each in predictions])
    return Curve(path, losses, lambda penalty: predictions[list(path).index(penalty)])
