"""Modes that model a drifting disturbance rather than the plant.

A spare state readily becomes a pole at 1, to within what the record can resolve, that the inputs
hardly reach. It helps the fit, but no controller can stabilise it, so every design on the set
would fail. Such a state is cut off from the inputs and held just inside the unit circle, at every
vertex. An integrator or an unstable mode that the inputs do drive is left alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.signal

from ...arguments import Array
from ...estimation.linalg import mean_size
from .levenberg_marquardt import Fit, minimise, simulation_error, solve_linear

#: A record of T samples cannot tell a pole within this many times 1/T of 1 from 1 itself.
RESOLUTION = 3.0
#: By way of a drift mode, the inputs account for less than this share of the output, and for less
#: than half the simulation error.
_WEAK = 0.25


def pin_drift(fit: Fit) -> Fit:
    """Return the fit with its drift modes held inside the unit circle, if it has any."""
    drifting = _drift_poles(fit)
    if len(drifting) == 0:
        return fit

    def is_plant(real: float, imaginary: float) -> bool:
        return bool(np.abs(drifting - complex(real, imaginary)).min() > 1e-9)

    # In this Schur form the drift states come last, and no other state feeds them.
    A, T, kept = scipy.linalg.schur(fit.predictor.model.A, sort=is_plant)
    A[kept:, kept:] *= (1 - 1 / len(fit.record)) / np.abs(drifting).max()
    turned = fit.predictor.transformed(T)
    B = turned.model.B.copy()
    B[kept:, :-1] = 0
    model = turned.model._replace(A=A, B=B)
    pinned = fit.rerun(replace(turned, model=model, pinned=len(A) - kept))
    return minimise(solve_linear(pinned), 20) if pinned.cost < np.inf else fit


def _drift_poles(fit: Fit) -> Array:
    record, model = fit.record, fit.predictor.model
    poles, modes = np.linalg.eig(model.A)
    slow = np.flatnonzero(np.abs(poles - 1) < RESOLUTION / len(record))
    if len(slow) in (0, len(poles)) or np.linalg.cond(modes) > 1e8:
        return poles[:0]
    drives = record.u @ np.linalg.solve(modes, model.B[:, :-1]).T

    def driven_size(index: int) -> float:
        state = scipy.signal.lfilter([0, 1], [1, -poles[index]], drives[:, index])
        return mean_size(np.abs(np.outer(state - state.mean(), model.C @ modes[:, index])))

    limit = min(_WEAK, 0.5 * simulation_error(record, model))
    return poles[[index for index in slow.tolist() if driven_size(index) < limit]]
