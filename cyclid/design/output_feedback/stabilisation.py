"""A controller that stabilises several plants at once, by descent on the largest pole magnitude.

This is the first phase of Burke, Henrion, Lewis and Overton (2006), "Stabilization via nonsmooth,
nonconvex optimization", with a p-norm in place of the maximum.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...analysis.loops import Loop, close
from ...analysis.norms import STABLE_BELOW, loop_radii
from ...arguments import Array
from ...models.matrices import Matrices
from .bfgs import minimise
from .truncation import balanced

#: Samples join the working set this many a round.
_BATCH = 12


def stabilise(samples: Matrices, K: Matrices, tick: Callable[[], Any]) -> Matrices:
    """Draw the closed-loop poles inwards until all samples are stable, or no progress is made."""
    working = np.zeros(0, int)
    for sharpness in (20, 50, 100, 300, 1000, 3000):
        radii = loop_radii(close(samples, K))
        if radii.max() < STABLE_BELOW:
            break
        working, K = np.union1d(working, np.argsort(-radii)[:_BATCH]), balanced(K)
        ports = Loop(samples.pick(working), K).internal().tapped()
        objective = partial(_soft_radius, ports, sharpness)
        block, _ = minimise(objective, K.block(), lambda block: 0.1 * np.eye(block.size), tick)
        K = Matrices.split(block, K.order)
    return K


def _soft_radius(ports: Loop, sharpness: int, block: Array) -> tuple[float, Any]:
    """Return the log of the p-norm of the pole magnitudes, and its gradient by the controller."""
    order, own = ports.plant.order, ports.K.order
    place = np.tile(np.eye(order + own)[order:], (ports.nvertices, 1, 1))
    A, B, C, _ = close(ports.plant, Matrices.split(block, own))
    poles, vectors = np.linalg.eig(A)
    radii = np.abs(poles)
    top = radii.max()
    slopes = (radii / top) ** (sharpness - 1)
    total = (slopes * radii).sum()
    by_pole = slopes / total * np.exp(-1j * np.angle(poles))
    by_A = vectors * by_pole[:, None] @ np.linalg.inv(vectors)
    pull = np.concatenate([place, C], axis=1) @ by_A @ np.concatenate([place.mT, B], axis=2)
    return float(np.log(top) + np.log(total / top) / sharpness), pull.sum(axis=0).real.T
