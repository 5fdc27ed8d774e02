"""State coordinates in which a controller survives short floating-point words.

The state equation is kept as an increment, x += (A - I) x + B e: the delta operator of Middleton
and Goodwin (1986). With A - I triangular, a pole's distance from 1 is a coefficient of its own,
and rounding changes it by a relative, not an absolute, 6e-8. Balancing first (Mullis and Roberts
1976) keeps the other coefficients from cancelling.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..models.basis import balancing
from ..models.matrices import Matrices


def increment_form(K: Matrices) -> Matrices:
    """Return the same controller with A - I, quasi-triangular, in the place of A."""
    identity = np.eye(K.order)
    if np.array_equal(K.A, np.diag(np.diag(K.A))):  # a PID: its integrator stays exact
        return K._replace(A=K.A - identity)
    K = K.transform(balancing(K))
    increment, turn = scipy.linalg.schur(K.A - identity)
    return Matrices(increment, turn.T @ K.B, K.C @ turn, K.D)


def shift_form(K: Matrices) -> Matrices:
    """Undo `increment_form`, but for its change of coordinates."""
    return K._replace(A=K.A + np.eye(K.order))


def to_single(values: Array) -> Array:
    """Round to 32 bits. Subnormal numbers become zero, as they do on many small processors."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.asarray(values).astype(np.float32)
    return np.where(np.abs(rounded) < np.finfo(np.float32).tiny, 0, rounded).astype(float)
