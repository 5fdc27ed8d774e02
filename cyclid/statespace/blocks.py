"""Connections of state-space matrices, and the inverse that closes an algebraic loop.

The formulas are those of Zhou, Doyle and Glover (1996, "Robust and optimal control"), with the
states in python-control's order. Each argument is one model or a stack, and stacks broadcast.
"""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from .matrices import Matrices

#: A matrix counts as singular if a relative change of this size in its entries can make it so.
_SINGULAR_TOLERANCE = 1e-12


def static(D: Array) -> Matrices:
    """Return the model with no states and the gain D."""
    *stack, outputs, inputs = D.shape
    shapes = (0, 0), (0, inputs), (outputs, 0)
    A, B, C = (np.zeros((*stack, *shape)) for shape in shapes)
    return Matrices(A, B, C, D)


def append(first: Matrices, second: Matrices) -> Matrices:
    """Return the block-diagonal system."""
    return Matrices(*map(block_diagonal, first, second))


def block_diagonal(*blocks: Array) -> Array:
    """Return diag(blocks) for matrices or stacks."""
    stack = np.broadcast_shapes(*(each.shape[:-2] for each in blocks))
    rows, columns = (sum(each.shape[axis] for each in blocks) for axis in (-2, -1))
    whole, row, column = np.zeros((*stack, rows, columns)), 0, 0
    for each in blocks:
        height, width = each.shape[-2:]
        whole[..., row : row + height, column : column + width] = each
        row, column = row + height, column + width
    return whole


def product(after: Matrices, before: Matrices) -> Matrices:
    """Return the system whose input passes through `before`, and then through `after`."""
    A, B, C, _ = append(before, after)
    order, (outputs, inputs) = before.order, before.D.shape[-2:]
    B, C = B[..., :inputs], C[..., outputs:, :]
    A[..., order:, :order] = after.B @ before.C
    B[..., order:, :] = after.B @ before.D
    C[..., :order] = after.D @ before.C
    return Matrices(A, B, C, after.D @ before.D)


def select(model: Matrices, outputs: Array, inputs: Array) -> Matrices:
    """Return the given outputs and inputs; an index may repeat."""
    A, B, C, D = model
    return Matrices(A, B[..., inputs], C[..., outputs, :], D[..., outputs, :][..., inputs])


def checked_inverse(F: Array, size: Array) -> tuple[Array, Array]:
    """Return the inverses of a stack, and which are singular; those get the identity.

    `size` bounds the terms that each entry of F was summed from. The spectral radius of
    |inv(F)| size is the condition number under the best scaling (Bauer 1963, "Optimally scaled
    matrices"), so the verdict is the same in all units.
    """
    identity = np.eye(F.shape[-1])
    with np.errstate(all="ignore"):
        singular = ~np.isfinite(np.linalg.slogdet(F)[1])
        F = np.where(singular[..., None, None], identity, F)
        inverse = np.linalg.inv(F)
        # One step of iterative refinement makes up for pivots spoilt by bad scaling (Skeel 1980).
        inverse = inverse + inverse @ (identity - F @ inverse)
        growth = np.nan_to_num(np.abs(inverse) @ size, nan=1e150, posinf=1e150)
    singular |= np.abs(np.linalg.eigvals(growth)).max(axis=-1, initial=0) * _SINGULAR_TOLERANCE > 1
    return np.where(singular[..., None, None], identity, inverse), singular
