"""An unstable plant as a stable unknown: the dual Youla parameter (Hansen and others 1989).

An additive bound needs the model's unstable poles to be exact. So take a state feedback F and an
observer gain L that stabilise the model, and run the observer on the record:

    x(k+1) = A x + B u + L e,    e = y - C x - D u,    v = u - F x.

The plants that this controller stabilises are those with e = E v for a stable E, and E = 0 is the
model. Solving for y gives

    plant - model = left E inv(I - inner E) right,

with left = (A, L, C, I), inner = (A, L, -F, 0) and right = (A, B, -F, I). E is bounded like the
error of any stable plant. The numerator N = (A - L C, B - L D, C, D) is added to it, so that the
prior is on a response of the plant's size, and not on an error that may seem to be zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...data.iddata import IdData
from ...estimation.predictor import kalman_gain
from ...signals import hold_gaps
from ...statespace.matrices import Matrices
from ...statespace.simulation import simulate

#: The process noise that the observer is designed for, in units of the inputs' spread. With
#: several outputs it is 1: a fast observer mixes their noises, so that one's past predicts another
#: and v too. That would bias the regression of each output on v alone.
_OBSERVER_SPEED = 30.0


class StableProblem(NamedTuple):
    """The record from v to (N + E) v, the model N of it, and the systems about E."""

    data: IdData
    numerator: Matrices
    left: Matrices
    right: Matrices
    inner: Matrices


def stable_problem(data: IdData, model: Matrices) -> StableProblem | None:
    """Transform a record; None if no controller stabilises the model.

    F has unit weights on signals of unit spread, which gives a robust loop about as strong as the
    one that ran. A fast observer makes E die out soon, so that it takes few coefficients.
    """
    A, B, C, D = model
    inputs, outputs = data.u.std(axis=0), np.nanstd(data.y, axis=0)
    driven, seen = B * inputs, C / outputs[:, None]
    speed = _OBSERVER_SPEED if len(C) == 1 else 1.0
    L, F = (
        kalman_gain(step, ports, scipy.linalg.block_diag(noise @ noise.T, np.eye(len(ports))))
        for step, ports, noise in ((A, seen, speed * driven), (A.T, driven.T, seen.T))
    )
    if L is None or F is None:
        return None
    L, F, (q, m) = L / outputs, -(F * inputs).T, D.shape
    numerator = Matrices(A - L @ C, B - L @ D, C, D)
    direct = np.block([[-D, np.eye(q)], [np.eye(m), np.zeros((m, q))]])
    observer = Matrices(A - L @ C, np.hstack([B - L @ D, L]), -np.vstack([C, F]), direct)
    runs = []
    for run in data.experiments:
        signals = np.hstack(
            [run.u - run.u.mean(axis=0), hold_gaps(run.y - np.nanmean(data.y, axis=0))]
        )
        e, v = np.hsplit(simulate(observer, signals)[0], [q])
        runs.append((np.where(np.isnan(run.y), np.nan, e + simulate(numerator, v)[0]), v))
    return StableProblem(
        data._of_runs(runs),
        numerator,
        left=Matrices(A, L, C, np.eye(q)),
        right=Matrices(A, B, -F, np.eye(m)),
        inner=Matrices(A, L, -F, np.zeros((m, q))),
    )
