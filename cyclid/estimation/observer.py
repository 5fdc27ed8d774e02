"""The observer x(k+1) = A x + B u + L (y - C x - D u) of Luenberger (1971), run over a record."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..models.matrices import Matrices
from ..models.simulation import propagate
from .initial_state import least_squares_state, run_from_best_state

#: With gaps, the initial state is fitted to this many samples beyond twice the order, counted
#: from the first measurement. An observer has mostly forgotten it by then.
_START_LENGTH = 500
#: Entries of the time-varying A that are held at a time.
_BLOCK_SIZE = 2**17


def observer(stack: Matrices, L: Array) -> Matrices:
    """Return the models from (u, y) to the estimate of y that the gain L gives."""
    A, B, C, D = stack
    L = np.broadcast_to(L, C.swapaxes(1, 2).shape)
    return Matrices(A - L @ C, np.dstack([B - L @ D, L]), C, np.dstack([D, np.zeros_like(C @ L)]))


def observe(phases: Matrices, L: Array, u: Array, y: Array) -> tuple[Array, Array]:
    """Return C x + D u over one experiment, and the initial state that fits it best.

    `L` is (period, n, q). Where an output is NaN, its column of L is not applied.
    """
    measured, ones = ~np.isnan(y), np.ones(y.shape[1])
    if not L.any():
        return run_from_best_state(phases, u, y, ones)
    if measured.all():
        return run_from_best_state(observer(phases, L), np.hstack([u, y]), y, ones)
    head = slice(measured.any(axis=1).argmax() + 2 * phases.order + _START_LENGTH)
    forced = _run_with_gaps(phases, L, u[head], y[head], np.zeros(phases.order))
    transition, free = np.eye(phases.order), []
    for sample, present in enumerate(measured[head]):
        phase = sample % len(L)
        free.append(phases.C[phase, present] @ transition)
        transition = phases.A[phase] @ transition - L[phase][:, present] @ free[-1]
    start = least_squares_state(np.vstack(free), (y[head] - forced)[measured[head]])
    return _run_with_gaps(phases, L, u, y, start), start


def _run_with_gaps(phases: Matrices, L: Array, u: Array, y: Array, state: Array) -> Array:
    estimate, length = np.empty(y.shape), max(_BLOCK_SIZE // phases.order**2, 8)
    for first in range(0, len(y), length):
        samples = np.arange(first, min(first + length, len(y)))
        measured, phase = ~np.isnan(y[samples]), samples % len(L)
        A, B, C, D = observer(phases.pick(phase), L[phase] * measured[:, None])
        both = np.hstack([u[samples], np.where(measured, y[samples], 0.0)])[:, :, None]
        states = propagate(A, (B @ both)[..., 0], state)
        estimate[samples], state = (C @ states[:-1, :, None] + D @ both)[..., 0], states[-1]
    return estimate
