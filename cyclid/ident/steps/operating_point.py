"""The equilibrium about which a model is stated."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgesv

from ...arguments import Array
from ...estimation.linalg import least_norm, triangle, whitener
from ...models.matrices import Matrices
from ..problem import Problem
from ..refinement.predictor import Predictor
from ..scaled_record import Scaled
from ..structure.survey import is_significant

#: The origin is a candidate if it is this many standard deviations from the mean, or fewer.
_NEAR = 3.0


def operating_point(problem: Problem, centre: Predictor) -> tuple[Array, Array]:
    """Return (u0, y0): the origin if the record allows it, else `nearest_equilibrium`.

    Many records are deviations already. An offset estimated for those is pure error, and a slow
    plant magnifies it.
    """
    record = problem.record
    u0, y0 = nearest_equilibrium(record, centre.model.pick(None))
    if np.abs(record.mean / record.scale).max() > _NEAR:
        return u0, y0
    du, dy = u0 / record.input_scale, y0 / record.output_scale
    _, B, C, D = centre.model
    mismatch = dy - D[:, :-1] @ du
    drive = B[:, :-1] @ du + centre.gain @ mismatch
    *_, settled, singular = dgesv(np.eye(problem.order) - centre.dynamics, drive)
    if singular:  # an exact integrator, whose equilibria are exact too
        return u0, y0
    # The prediction errors' mean if the origin were taken for an equilibrium.
    bias = whitener(problem.facts.covariance) @ (mismatch - C @ settled)
    if is_significant(float(bias @ bias), record.noutputs, len(record)):
        return u0, y0
    return np.zeros_like(u0), np.zeros_like(y0)


def nearest_equilibrium(record: Scaled, phases: Matrices) -> tuple[Array, Array]:
    """Return (u0, y0): the equilibrium of a periodic model nearest to the record's mean.

    It solves x(k+1) = A x(k) + B u0 + f and y0 = C x(k) + D u0 + g in every phase, where f
    and g belong to the constant input. Fixing u0 at the mean would fail for an integrator,
    which rests at one input only.
    """
    period, outputs, _ = phases.D.shape
    order, inputs = phases.order, record.ninputs
    block = phases.block()
    states = np.zeros((period, order + outputs, period, order))
    for phase in range(period):
        states[phase, :, phase] = block[phase, :, :order]
        states[phase, :order, (phase + 1) % period] -= np.eye(order)
    select_y = np.zeros((period, order + outputs, outputs))
    select_y[:, order:] = -np.eye(outputs)
    rest = np.concatenate([block[..., order:-1], select_y, block[..., -1:]], axis=2)
    states, rest = (part.reshape(period * (order + outputs), -1) for part in (states, rest))
    # Eliminating the states leaves the conditions on (u0, y0), which get their least-norm solution.
    conditions = triangle(np.hstack([states, rest]))[period * order :, period * order :]
    point = least_norm(conditions[:, :-1], -conditions[:, -1], 1e-9)
    point = record.mean + record.scale * point
    return point[:inputs], point[inputs:]
