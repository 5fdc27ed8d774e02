"""Simulation from the initial state that fits a record best."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..models.matrices import Matrices
from ..models.simulation import propagate, simulate, simulate_phases


def run(phases: Matrices, u: Array, start: Array | None = None) -> Array:
    """Return the outputs of a periodic model, or of a time-invariant one as a single phase."""
    if len(phases.A) == 1:
        return simulate(phases.pick(0), u, start)[0]
    return simulate_phases(phases, u, start)


def run_from_best_state(
    phases: Matrices, u: Array, y: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the outputs and the initial state that minimise ‖(y - ŷ) weights‖."""
    forced = run(phases, u)
    start = best_state(phases.A, phases.C * weights[:, None], (y - forced) * weights)
    return (run(phases, u, start) if start.any() else forced), start


def best_state(A: Array, C: Array, target: Array) -> Array:
    """Return the x(0) whose free response is nearest to `target` (T, q); zero on overflow.

    The record is cut into blocks of about √T samples. In every block the free response is the
    same matrix times the block's first state, so one QR factorization compresses them all and
    the regressor of T q rows is never formed.
    """
    period, outputs, order = C.shape
    if order == 0:
        return np.zeros(0)
    repeats = -(-int(len(target) ** 0.5) // period)
    length = repeats * period
    blocks, left_over = divmod(len(target), length)
    powers = transitions(A, length)
    free = (np.tile(C, (repeats, 1, 1)) @ powers[:-1]).reshape(-1, order)
    firsts = transitions(powers[-1], blocks)
    Q, R = np.linalg.qr(free)
    rows = np.vstack(
        [(R @ firsts[:-1]).reshape(-1, order), free[: left_over * outputs] @ firsts[-1]]
    )
    whole, rest = np.split(target, [blocks * length])
    values = np.append(whole.reshape(blocks, len(Q)) @ Q, rest)
    scale = np.linalg.norm(rows, axis=0)
    if not np.isfinite([*scale, np.linalg.norm(values)]).all():
        return np.zeros(order)
    scale[scale == 0] = 1.0
    return np.linalg.lstsq(rows / scale, values, rcond=1e-13)[0] / scale


def transitions(A: Array, count: int) -> Array:
    """Return the maps from x(0) to x(0), ..., x(`count`), for a fixed or a periodic A."""
    order = A.shape[-1]
    return propagate(A, np.zeros((order, count, order)), np.eye(order)).transpose(1, 2, 0)
