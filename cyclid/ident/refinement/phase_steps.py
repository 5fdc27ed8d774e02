"""Vertices of a refined model: one Gauss-Newton step for each phase.

Vertex k is theta + N J⁺ e_k, where e_k is the part of the errors that the noise of phase k
causes. To first order that is the estimate from phase k alone, with N times the covariance of
theta, and all the vertices share theta's coordinates and have theta as their centre.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...estimation.autoregression import whitening_taps
from ...estimation.linalg import mean_size
from ...models.matrices import Matrices, spectral_radius
from ...models.simulation import propagate
from .drift import RESOLUTION
from .levenberg_marquardt import Criterion, Curvature, Fit, apply_taps, is_runnable, noise_lags
from .predictor import Predictor

#: Limits, tried in turn, on how far a vertex may move the poles. On this scale 0.5 takes a slow
#: pole to the unit circle.
_POLE_LIMITS = (np.inf, 0.5, 0.35, 0.25, 0.15, 0.08)
_CHECK_LENGTH = 3000
#: Vertices that lose more than this share of the output's size to the centre are no use as models.
_USABLE_LOSS = 0.03


class PhaseSteps(NamedTuple):
    """The vertices, and what their spread leaves out."""

    vertices: Matrices
    undetermined: int = 0  # parameter directions in which the step was cut short
    omits_slow_errors: bool = False


def phase_steps(fit: Fit, period: int, *, feedback: bool = False) -> PhaseSteps:
    """Return the vertices around a refined model."""
    if period == 1:
        return PhaseSteps(fit.predictor.model.pick(None))
    plant = slice(fit.predictor.model.order - fit.predictor.pinned)
    margin = 1 - spectral_radius(fit.predictor.model.A[plant, plant])
    # Only a plant that was run without feedback has shown that it is stable.
    clearly_stable = margin > RESOLUTION / len(fit.record) and not feedback
    if fit.criterion is Criterion.OUTPUT:
        result, loss = _steps(fit, _recoloured(fit, period), period, clearly_stable)
        if loss <= _USABLE_LOSS:
            return result
    result, _ = _steps(
        fit, lambda span: _by_phase(fit.weighted(span), span, period), period, clearly_stable
    )
    return result._replace(omits_slow_errors=fit.criterion is Criterion.OUTPUT)


def _steps(
    fit: Fit, errors: Callable[[slice], Array], period: int, clearly_stable: bool
) -> tuple[PhaseSteps, float]:
    """Step from the errors of each phase; also return the median vertex's loss of fit.

    Where the data leave a direction undetermined, as along a pole that nearly cancels a zero, the
    step is so long that its second-order effect swamps the estimate, or a stable plant gets an
    unstable vertex. Only then is it cut short, and only in such directions.
    """
    free = fit.free
    (matrix,), (gradients,) = fit.normal_equations(free, errors)
    gradients = period * (gradients - gradients.mean(axis=1, keepdims=True))
    root = Curvature(matrix).inverse_root()
    pole_shifts = _pole_shifts(fit, root)
    # These directions are uncorrelated, and each moves the poles in its own way.
    reach, turn = np.linalg.eigh(pole_shifts.T @ pole_shifts)
    directions = root @ turn
    amounts = directions.T @ gradients
    moves = np.sqrt(np.maximum(reach, 0)) * np.abs(amounts).max(axis=1)
    for limit in _POLE_LIMITS:
        kept = np.minimum(1, limit / np.maximum(moves, 1e-30))
        steps = (directions @ (kept[:, None] * amounts)).T
        vertices = Matrices.stack(fit.predictor.moved(free, step).model for step in steps)
        curvedness, loss = _trial(fit, steps)
        if curvedness <= 1 and not (clearly_stable and spectral_radius(vertices.A).max() >= 1):
            break
    return PhaseSteps(vertices, int((kept < 1).sum())), loss


def _pole_shifts(fit: Fit, directions: Array) -> Array:
    """Return each direction's change of A, weighted by how long the states remember it."""
    order, A = fit.predictor.model.order, _observer(fit).dynamics
    A = A / max(1.0, spectral_radius(A)) * (1 - 2 / len(fit.record))
    memory = np.eye(order)
    for _ in range(len(fit.record).bit_length()):
        memory, A = memory + A.T @ memory @ A, A @ A
    weight = np.linalg.cholesky(memory)
    tables = np.zeros((directions.shape[1], *fit.free.shape))
    tables[:, fit.free] = directions.T
    return (weight.T @ tables[:, :order, :order] @ weight).reshape(len(tables), -1).T


def _observer(fit: Fit) -> Predictor:
    """Return the model as a simulator, or as a predictor if it is too unstable to simulate."""
    centre = fit.predictor
    runnable = is_runnable(centre.model.A, len(fit.record))
    return replace(centre, gain=np.zeros_like(centre.gain)) if runnable else centre


def _trial(fit: Fit, steps: Array) -> tuple[float, float]:
    """Return the steps' nonlinear effect over their linear one, and the median loss of fit."""
    record, free, centre = fit.record.part(0, _CHECK_LENGTH), fit.free, _observer(fit)

    def errors(step: Array) -> Array:
        return replace(centre.moved(free, step), gain=centre.gain).errors(record)

    base = centre.errors(record)
    linear, curved, sizes = 1e-12 * base.size, 0.0, []
    with np.errstate(all="ignore"):
        for step in steps:
            tangent, actual = (errors(1e-4 * step) - base) / 1e-4, errors(step)
            linear += (tangent**2).sum()
            curved += ((actual - base - tangent) ** 2).sum()
            sizes.append(mean_size(actual))
        loss = np.median(np.nan_to_num(sizes, nan=np.inf)) - mean_size(base)
        return float(curved / linear), float(loss)


def _by_phase(signal: Array, span: slice, period: int) -> Array:
    """Return (time, channel, phase): the samples `span` where they are of that phase, else 0."""
    own = np.arange(span.start, span.stop)[:, None] % period == np.arange(period)
    return signal[:, :, None] * own[:, None, :]


def _recoloured(fit: Fit, period: int) -> Callable[[slice], Array]:
    """Return a function from consecutive spans to each phase's share of simulation errors.

    These errors are coloured, so neighbouring samples hold nearly the same error, and their
    differences would understate the noise. The white noise behind them is split instead.
    """
    errors = fit.weighted()
    taps = whitening_taps(errors, noise_lags(fit.record))
    taps = np.linalg.solve(taps[0], taps)
    innovations, outputs = apply_taps(taps, errors), taps.shape[1]
    if len(taps) == 1:
        return lambda span: _by_phase(innovations[span], span, period)
    companion = np.eye(outputs * (len(taps) - 1), k=-outputs)
    companion[:outputs] = -np.hstack(list(taps[1:]))
    carried = np.zeros((period, len(companion)))

    def coloured(span: slice) -> Array:
        drive = _by_phase(innovations[span], span, period).transpose(2, 0, 1) @ np.eye(
            outputs, len(companion)
        )
        states = propagate(companion, drive, carried)
        carried[:] = states[:, -1]
        return states[:, 1:, :outputs].transpose(1, 2, 0)

    return coloured
