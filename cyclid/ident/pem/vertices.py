"""Vertices of a refined model: one Gauss-Newton step for each phase.

    theta_k = theta + N J⁺ e_k,

where e_k is the part of the errors that the noise of phase k causes. To first order that is the
estimate from phase k alone (Okajima et al., steps 2 to 4), with N times the covariance of theta.

Sections suit estimation, but not averaging: where neighbouring poles have large residues that
cancel, a straight line between two good models leaves the good ones. So each step is carried into
a balanced realization (Moore, 1981), and there shortened by the change of basis that leaves the
least of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.signal import lfilter

from ...arguments import Array
from ...estimation.autoregression import noise_lags, noise_weight
from ...estimation.linalg import solve_normal
from ...signals import MANY_CROSSINGS, mean_crossings
from ...statespace.basis import balancing, basis_directions
from ...statespace.coordinates import gramian_sum
from ...statespace.matrices import Matrices, spectral_radius
from ..record import ScaledRecord
from .levenberg_marquardt import piecewise
from .regression import Criterion, Fit

#: Limits, tried in turn, on how far a vertex may move the poles. On this scale 0.5 takes a slow
#: pole to the unit circle.
_POLE_LIMITS = (np.inf, 4, 2, 1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08, 0.02)
#: An eigenvalue of the Hessian below this, with its diagonal scaled to 1, is rounding error.
_ROUNDING = 1e-12
#: A state that no input reaches has no natural size. A small one keeps it out of state feedback.
_IDLE_SCALE = 1e-3


class PhaseSteps(NamedTuple):
    """The vertices, and the factor by which the step was cut short in each direction."""

    vertices: Matrices
    narrowing: Array


def phase_steps(fit: Fit, record: ScaledRecord, period: int) -> PhaseSteps:
    """Return the vertices around a refined model.

    Where the data leave a direction undetermined, as along a pole that nearly cancels a zero, the
    step is so long that its second-order effect swamps the estimate, or a stable plant gets an
    unstable vertex. Only then is it cut short, and only in such directions.
    """
    centre, _ = balanced(fit)
    if period == 1 or fit.is_exact:
        return PhaseSteps(Matrices.stack([centre] * period), np.ones(0))
    hessian, gradients = np.zeros((int(fit.free.sum()),) * 2), np.zeros((fit.free.sum(), period))
    for piece in piecewise(fit, record):
        hessian += piece.normal_equations[0]
        for times, contributions, jacobian in scores(piece):
            # An output that is logged at a slower rate is cycled at that rate.
            first = times[0] % period if record.missing is None else 0
            contributions = np.pad(contributions, ((0, 0), (first, -(first + len(times)) % period)))
            gradients += jacobian.T @ contributions.reshape(len(jacobian), -1, period).sum(axis=1)
    gradients = period * (gradients - gradients.mean(axis=1, keepdims=True))
    root, blocks, shifts = tangents(fit, hessian)
    # These directions are uncorrelated too, and each moves the poles in its own way.
    reach, turn = np.linalg.eigh(shifts @ shifts.T)
    amounts, blocks = (root @ turn).T @ gradients, np.tensordot(turn.T, blocks, axes=1)
    moves = np.sqrt(np.maximum(reach, 0)) * np.abs(amounts).max(axis=1)
    # The phases of a few steps are no experiments of their own, so vertices get theta's scatter.
    least = np.sqrt(period) if mean_crossings(record.u) < MANY_CROSSINGS else 1.0
    for limit in _POLE_LIMITS:
        narrowing = np.maximum(least, moves / limit)
        steps = np.tensordot(amounts.T / narrowing, blocks, axes=1)
        if _are_estimates(centre, steps, fit.sections.pinned_states):
            break
    return PhaseSteps(Matrices.split(centre.block() + steps, centre.order), narrowing)


def _are_estimates(centre: Matrices, steps: Array, pinned: int) -> bool:
    """Tell whether the steps keep a stable model stable, and act more linearly than not."""
    models = Matrices.split(centre.block() + np.vstack([steps, 1e-4 * steps]), centre.order)
    poles = np.linalg.eigvals(centre.A[pinned:, pinned:])
    if (np.abs(poles) < 1).all() and spectral_radius(models.A[:, pinned:, pinned:]).max() >= 1:
        return False
    angles = np.r_[np.geomspace(1e-3, 3, 40), np.angle(poles[poles.imag > 0])]
    actual, slight = np.split(models.response(angles) - centre.response(angles), 2)
    return bool(np.linalg.norm(actual - 1e4 * slight) <= 1e4 * np.linalg.norm(slight) + 1e-9)


class Tangents(NamedTuple):
    """The uncorrelated directions in which a model is uncertain."""

    root: Array  # (parameter, direction): its square is the inverse of J'J
    blocks: Array  # (direction, n + q, n + m): the changes of [[A, B], [C, D]]
    pole_shifts: Array  # (direction, :): those of A, weighted by how long the states remember


def balanced(fit: Fit) -> tuple[Matrices, Array]:
    """Return the plant and its change of basis. Pinned states come first, and stay apart."""
    A, B, C, D = model = fit.plant()
    k = fit.sections.pinned_states
    driven = fit.sections.integrators
    scales = np.full(k, _IDLE_SCALE)
    scales[:driven] = np.sqrt(np.linalg.norm(B[:driven]) / (np.linalg.norm(C[:, :driven]) or 1.0))
    rest = balancing(Matrices(A[k:, k:], B[k:], C[:, k:], D)) if k < len(A) else np.eye(0)
    T = scipy.linalg.block_diag(np.diag(np.ldexp(1.0, np.frexp(scales)[1])), rest)
    return model.transform(T), T


def tangents(fit: Fit, hessian: Array) -> Tangents:
    """Return the directions of one standard deviation, for this J'J."""
    size = np.sqrt(np.abs(hessian.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    shows = values > _ROUNDING
    root = vectors[:, shows] / np.sqrt(values[shows]) / size[:, None]

    def change(direction: Array) -> Array:
        length = 1e-5 / np.abs(direction).max()
        ahead, behind = (fit.plant(fit.stepped(sign * length * direction)) for sign in (1, -1))
        return (ahead.block() - behind.block()) / (2 * length)

    centre, T = balanced(fit)
    order, pinned, shape = centre.order, fit.sections.pinned_states, centre.block().shape
    changes = np.reshape([change(direction) for direction in root.T], (-1, *shape))
    blocks = Matrices.split(changes, order).transform(T).block().reshape(len(changes), -1)
    memory = _memory(centre.A[pinned:, pinned:])
    gain = np.linalg.norm(centre.B[pinned:]) * np.linalg.norm(centre.C[:, pinned:]) + 1e-150
    sides = (np.r_[np.zeros(pinned), memory, np.full(n - order, 1 / gain)] for n in shape)
    weights = np.sqrt(np.outer(*sides)).ravel()
    moving = np.arange(order) >= pinned
    basis = basis_directions(centre)[:, np.outer(moving, moving).ravel()]
    weighted = basis * weights[:, None]
    blocks -= solve_normal(weighted.T @ weighted, weighted.T @ (blocks * weights).T).T @ basis.T
    shifts = (blocks * weights).reshape(-1, *shape)[:, :order, :order]
    return Tangents(root, blocks.reshape(-1, *shape), shifts.reshape(len(blocks), -1))


def _memory(A: Array) -> Array:
    """Return for how many samples each state remembers, an unstable A being mirrored first."""
    A = A / max(1.0, spectral_radius(A) + 1e-9) ** 2
    return gramian_sum(A.T, np.eye(len(A)), 24).diagonal()


def scores(fit: Fit) -> Iterator[tuple[Array, Array, Array]]:
    """Yield samples, what the noise of each adds to each signal's J'e, and the signals' Jacobian.

    Plain simulation errors are coloured, so neighbouring samples hold nearly the same error. For
    them it is the white noise behind the errors that is shared out.
    """
    coloured = fit.setting.criterion is Criterion.OUTPUT
    filters = [noise_weight(e, coloured * noise_lags(len(e))).taps for e in fit.measured_errors]
    for part in fit.linearised():
        signals, taps = part.projected(), filters[part.output]
        rows, errors = signals[:-1], signals[-1]
        if len(taps) > 1:
            rows, errors = lfilter([1], taps, rows[:, ::-1])[:, ::-1], lfilter(taps, [1], errors)
        yield part.times, rows * errors, fit.jacobian[part.output]
