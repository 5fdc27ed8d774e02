"""A checked proof that LMIs with no constant term have no solution.

F(x) > 0 has no solution if some Z > 0 is orthogonal to every F(x) (Boyd and Vandenberghe 2004,
"Convex optimization", section 5.9.4). A solver's Z is only nearly orthogonal, which shows no more
than that solutions are large, as those of badly scaled problems are. So Z is projected until it is
orthogonal, in the metric in which it is the identity, and must stay positive definite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arguments import Array
from .backends import Answer, run_cvxopt
from .inequalities import LmiProblem, pencil_of
from .pencil import Pencil

#: The numbers of vertices from which a proof is sought, in turn. A few are usually enough.
WITNESSES = (2, 4, 8, 16, 32, 64)
#: A dense copy of the slopes may hold this many numbers: some seconds of work.
_MAX_SLOPES = 25_000_000
#: The solver's: a Z that is nearly orthogonal already needs only a small projection.
_TOLERANCE = 1e-8
#: Unit slopes whose combination is this small are dependent, to rounding.
_DEPENDENT = 1e-13
#: Beyond this spread of Z's eigenvalues, rounding could decide the projection.
_MAX_CONDITION = 1e12
#: The projection must leave this share of Z in every direction.
_SURVIVES = 0.1


class Refutation(NamedTuple):
    """Whether there is a proof, and the solver's last Z for the first LMI, summed over vertices."""

    proved: bool
    dual: Array | None


def refute(problem: LmiProblem) -> Refutation:
    """Look for a proof among the problem's first vertices: put the likely obstacles there."""
    dual = None
    for count in sorted({min(count, problem.nvertices) for count in WITNESSES}):
        pencil = pencil_of(problem, np.arange(count), 1.0)
        if len(pencil.cost) * sum(part.size for part in pencil.constants) > _MAX_SLOPES:
            break
        answer = run_cvxopt(pencil, _TOLERANCE, True, lambda: None, Answer())
        if answer.duals and all(np.isfinite(part).all() for part in answer.duals):
            dual = answer.duals[0].sum(axis=0)
            if is_proof(pencil, answer.duals):
                return Refutation(True, dual)
    return Refutation(False, dual)


def is_proof(pencil: Pencil, duals: list[Array]) -> bool:
    """Tell whether a positive definite matrix near `duals` is orthogonal to all the slopes."""
    spectra = [np.linalg.eigh(block) for dual in duals for block in dual]
    every = np.concatenate([values for values, _ in spectra])
    if not every.min() * _MAX_CONDITION > every.max() > 0:
        return False
    turned = (Q.T @ slope @ Q for slope, (_, Q) in zip(pencil.dense_slopes(), spectra, strict=True))
    slopes = np.hstack([block.reshape(len(block), -1) for block in turned])
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    # The rank is decided before scaling by Z, whose small eigenvalues would hide a solution.
    _, values, span = np.linalg.svd(slopes / np.where(sizes > 0, sizes, 1), full_matrices=False)
    weights = np.sqrt(np.concatenate([np.outer(each, each).ravel() for each, _ in spectra]))
    basis = np.linalg.qr((span[values > _DEPENDENT] * weights).T)[0]
    orders = [len(each) for each, _ in spectra]
    identity = np.concatenate([np.eye(order).ravel() for order in orders])
    parts = np.split(identity - basis @ (basis.T @ identity), np.cumsum(np.square(orders))[:-1])
    blocks = (part.reshape(order, order) for part, order in zip(parts, orders, strict=True))
    return all(np.linalg.eigvalsh((W + W.T) / 2)[0] > _SURVIVES for W in blocks)
