"""Smaller models and controllers, by balanced truncation (Moore 1981). None of it is certified.

A controller is balanced by its own block of the closed loop's Gramians, which weighs its states by
what they do in the loop and suits an unstable one too (Ceton, Wortelboer and Bosgra 1993,
"Frequency weighted closed-loop balanced reduction").
"""

from __future__ import annotations

import numpy as np

from ...analysis import coordinates
from ...analysis.loops import Loop
from ...models.matrices import Matrices, spectral_radius

#: A model's Gramians forget at this rate a sample, which keeps them finite for an integrator.
_FORGETTING = 1e-4


def balanced(model: Matrices) -> Matrices:
    """Return one model, which need not be stable, in balanced coordinates."""
    if not model.order:
        return model
    return coordinates.in_coordinates(model, *coordinates.balance(model.pick(None)))


def slow_part(model: Matrices, order: int) -> Matrices:
    """Return a balanced model of at most that order, truest at low frequencies."""
    if order >= model.order:
        return balanced(model)
    A = model.A[None] / (max(1.0, spectral_radius(model.A)) + _FORGETTING)
    # All states of a dead time weigh the same, so A is averaged with the identity, which damps the
    # fast ones. Leaving one Gramian as it is keeps a stable model stable (Enns 1984).
    reach = coordinates.gramians((A + np.eye(model.order)) / 2, model.B[None])
    T, inverse = coordinates.equalise(reach[0], coordinates.gramians(A.mT, model.C.T[None])[0])
    return coordinates.in_coordinates(model, T[:, :order], inverse[:order])


def by_importance(loop: Loop) -> Matrices:
    """Return the controller of a stable loop, with the states that matter most to it first."""
    (A, B, C, _), own = loop.centre().vertices(), slice(loop.plant.order, None)
    reach, observe = coordinates.gramians(A, B)[0], coordinates.gramians(A.mT, C.mT)[0]
    T, inverse = coordinates.equalise(reach[own, own], observe[own, own])
    return coordinates.in_coordinates(loop.K, T, inverse)


def shortened(K: Matrices, order: int) -> list[Matrices]:
    """Return K with its last states dropped, and with them held at their steady values."""
    block = K.block()
    rows, columns = (np.r_[:order, K.order : size] for size in block.shape)
    gone = slice(order, K.order)
    kept = block[np.ix_(rows, columns)]
    steady = np.linalg.lstsq(np.eye(K.order - order) - K.A[gone, gone], block[gone, columns])[0]
    return [Matrices.split(each, order) for each in (kept, kept + block[rows, gone] @ steady)]


def lengthened(K: Matrices, order: int) -> Matrices:
    """Return K with more states, which do almost nothing until tuning finds a use for them."""
    if (more := order - K.order) <= 0:
        return K
    rng = np.random.default_rng(0)  # generic, so that every state can be reached and seen
    block = np.insert(np.insert(K.block(), [K.order] * more, 0, 0), [K.order] * more, 0, 1)
    longer, new = Matrices.split(block, order), slice(K.order, order)
    longer.A[new, new] = np.diag(np.linspace(0.8, 0.2, more))
    size = 0.03 * np.sqrt(np.abs(K.response(np.ones(1))[0]))
    longer.B[new] = size.max(axis=0) * rng.standard_normal(longer.B[new].shape)
    longer.C[:, new] = size.max(axis=1)[:, None] * rng.standard_normal(longer.C[:, new].shape)
    return longer
