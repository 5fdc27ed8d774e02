"""The stationary Kalman predictor's gain (Anderson and Moore, Optimal Filtering, 1979, ch. 4-5)."""

from __future__ import annotations

import numpy as np
import slycot

from ..arguments import Array
from ..models.matrices import spectral_radius

#: White noise added in turn, on a unit scale, until the Riccati equation has a stabilising root.
_NOISE_FLOORS = (1e-10, 1e-6, 1e-2)


def kalman_gain(A: Array, C: Array, covariance: Array) -> Array | None:
    """Return K with A - K C stable, for the joint covariance of the state and output noise.

    None if there is no such gain. For a periodic model, pass its block-cyclic A and C.
    """
    outputs, order = C.shape
    covariance = covariance / (np.abs(covariance).max() or 1.0)
    for floor in _NOISE_FLOORS:
        noise = covariance + floor * np.eye(order + outputs)
        Q, R, S = noise[:order, :order], noise[order:, order:], noise[:order, order:]
        try:
            with np.errstate(all="ignore"):
                copies = A.T.copy(), C.T.copy(), Q.copy(), R.copy()
                X = slycot.sb02od(order, outputs, *copies, "D", L=S.copy())[0]
                gain = np.linalg.solve(C @ X @ C.T + R, C @ X @ A.T + S.T).T
            if spectral_radius(A - gain @ C) < 1:
                return gain
        except (slycot.exceptions.SlycotError, np.linalg.LinAlgError):
            continue
    return None
