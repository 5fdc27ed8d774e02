"""What the other inputs of a full PID do while one is at a limit.

Clipping one input alone turns the vector u, and on an ill-conditioned plant that can drive the
outputs away from their set points, or hold the loop at a limit for good (Campo and Morari 1990,
"Robust control of processes subject to saturation nonlinearities"). So the free inputs make up for
the one that is cut: they are set so that their rows of W (u - v) vanish.

At rest behind a limit, the integral terms balance when the error is e = N (v - u), for some matrix
N. With W = G(0)' N, the free rows of G(0)' e then vanish, so the outputs come to rest as near to
their set points as the limits allow, in the least-squares sense.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..arguments import Array
from ..statespace.matrices import spectral_radius

#: Sweeps of the projected Gauss-Seidel method. One is exact if a single input is free.
SWEEPS = 12


def direction_matrix(gain: Array, N: Array) -> Array | None:
    """Return W with a unit diagonal, for the DC gain and an N in the outputs' scaled units.

    If the sweeps might not converge with G(0)' N, it is N' N, which still keeps the direction.
    """
    for W in (gain.T @ N, N.T @ N):
        if (W.diagonal() > 0).all() and _converges(W := W / W.diagonal()[:, None]):
            return W
    return None


def _converges(W: Array) -> bool:
    """Tell whether there is one solution, which the sweeps find whichever inputs are free."""
    for size in range(2, len(W) + 1):
        for free in itertools.combinations(range(len(W)), size):
            part = W[np.ix_(free, free)]
            iteration = np.linalg.solve(np.tril(part), np.triu(part, 1))
            if np.linalg.det(part) <= 0 or (size < len(W) and spectral_radius(iteration) >= 1):
                return False
    return True


def nearest(wanted: Array, low: Array, high: Array, W: Array | None) -> Array:
    """Return the inputs within the limits that stand in for those wanted. No W means clipping."""
    u = wanted.clip(low, high)
    if W is not None and (u != wanted).any():
        for _, i in itertools.product(range(SWEEPS), range(len(u))):
            u[i] = wanted[i]
            u[i] = min(max(u[i] - W[i] @ (u - wanted), low[i]), high[i])
    return u


def excess_per_cut(W: Array | None, limited: list[int], inputs: int) -> Array:
    """Return how v - u of all inputs follows from that of the limited ones."""
    columns = np.eye(inputs)[:, limited] if W is None else np.linalg.inv(W)[:, limited]
    return columns @ np.linalg.inv(columns[limited])
