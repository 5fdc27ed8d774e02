"""Starting models for the refinement. The errors have local minima, so there are several."""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...models.matrices import Matrices
from ..scaled_record import Scaled
from ..steps.subspace import Projection, pooled_model, project
from .levenberg_marquardt import Criterion, Fit, is_runnable, solve_linear
from .predictor import Predictor, kalman_gain


def starting_models(
    record: Scaled, order: int, horizons: list[int], feedthrough: bool, feedback: bool
) -> list[Predictor]:
    """Return subspace estimates of different kinds, for each horizon."""
    starts = []
    for horizon in horizons:
        projection = project(record, horizon)
        starts.append(pooled_model(projection, order, feedthrough))
        starts.append(shift_invariant_model(projection, order))
        if feedback:
            starts.append(pooled_model(project(record, horizon, feedback=True), order, feedthrough))
        else:
            starts.extend(_truncated_models(projection, order, feedthrough))
    return starts


def shift_invariant_model(projection: Projection, order: int) -> Predictor:
    """Take A and C from the extended observability matrix, as MOESP does; B and D are left zero.

    Unlike the regression on states, this has no bias from a horizon that is shorter than the
    predictor's memory, as it is for lightly damped and slow plants.
    """
    layout = projection.layout
    explained = projection.factors[-1, layout.past, layout.future_outputs]
    rows = np.linalg.svd(explained, full_matrices=False)[2][:order].T
    outputs = len(rows) // layout.horizon
    A = np.linalg.lstsq(rows[:-outputs], rows[outputs:], rcond=None)[0]
    B, D = np.zeros((order, layout.inputs + 1)), np.zeros((outputs, layout.inputs + 1))
    return Predictor.at_rest(Matrices(A, B, rows[:outputs], D))


def _truncated_models(projection: Projection, order: int, feedthrough: bool) -> list[Predictor]:
    """Cut a model of higher order down to the states that the inputs move most."""
    higher = min(2 * order + 1, projection.correlations.shape[1] - 1)
    if higher <= order:
        return []
    A, B, C, D = pooled_model(projection, higher, feedthrough).balanced().model
    return [Predictor.at_rest(Matrices(A[:order, :order], B[:order], C[:, :order], D))]


def first_fit(record: Scaled, start: Predictor, criterion: Criterion, feedthrough: bool) -> Fit:
    """Make a starting model suit the criterion, and solve for its linear parameters."""
    model = start.model
    if criterion is not Criterion.PREDICTION:
        if not is_runnable(model.A, len(record)):
            model = model._replace(A=_reflected(model.A))
        candidates = [Predictor(model, np.zeros_like(start.gain), start.start)]
    elif start.gain.any() and is_runnable(start.dynamics, len(record)):
        candidates = [start]
    else:
        sizes = model.order, len(model.C)
        size = np.linalg.norm(model.C) ** -2 if model.C.any() else 1.0
        noises = (np.diag(np.repeat([ratio * size, 1.0], sizes)) for ratio in (1e-4, 1.0))
        candidates = [Predictor(model, kalman_gain(model, Q), start.start) for Q in noises]
    fits = (solve_linear(Fit.of(record, each, criterion, feedthrough)) for each in candidates)
    return min(fits, key=lambda fit: fit.cost)


def _reflected(A: Array) -> Array:
    """Mirror unstable poles in the unit circle. Only a start: the minimisation may undo it."""
    poles, modes = np.linalg.eig(A)
    poles = poles / np.maximum(np.abs(poles), 1) ** 2
    return (modes * poles @ np.linalg.pinv(modes)).real
