"""One polytope from several."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..errors import DataError
from .basis import canonical_structure
from .dead_time import Registers
from .hull import MAX_CONDITION, align, match_observability
from .matrices import Matrices, common_dt
from .polytopic import PolytopicSS, as_polytope
from .unit_circle import ON_CIRCLE
from .vertex_list import concatenated, covering_bound


def polymerge(*polytopes: Any) -> PolytopicSS:
    """Join the vertices of several polytopes, in the first one's coordinates.

    Each further polytope is moved as a whole, by the change of basis that aligns its centre, so
    the result contains every model of every argument.

    Parameters
    ----------
    *polytopes : PolytopicSS or control.StateSpace
        Of one order, size and sample time: several periods, say, or `cycid` with `bootpoly`.

    Returns
    -------
    PolytopicSS
        With the names and the operating point of the first. Its error bound, about the new
        centre, covers the plant behind each argument that has one.
    """
    if len(polytopes) == 1 and isinstance(polytopes[0], list | tuple):
        polytopes = tuple(polytopes[0])
    if not polytopes:
        raise DataError("polymerge got no polytope. Pass one or more.")
    first, *others = sets = [as_polytope(P, f"Argument {k}") for k, P in enumerate(polytopes)]
    stacks, dt = [first.vertex_matrices], first.dt
    for P in others:
        first._comparable(P.nominal)
        stacks.append(_moved(P.vertex_matrices, stacks[0]))
        dt = common_dt(dt, P.dt, "The polytopes")
    vertices = concatenated(stacks)
    bound = covering_bound(sets, vertices, dt) if others else first._bound
    return first._with_vertices(vertices, dt=dt, exact=all(P.exact for P in sets), _bound=bound)


def _moved(vertices: Matrices, target: Matrices) -> Matrices:
    """Return `vertices` after the one change of basis that suits them to `target`."""
    own, layout = Registers.of(vertices), Registers.of(target)
    if len(own.states) == len(layout.states) < target.order and own.taps == layout.taps:
        cores = _moved(own.split(vertices).core, layout.split(target).core)
        return layout.replaced(target.pick(np.zeros(len(vertices.A), int)), cores)
    structure = canonical_structure(vertices)
    if structure and structure == canonical_structure(target):
        return vertices
    # Aligning to the centre alone keeps the two sets concentric, and so the union small.
    centre = vertices.mean()
    T = match_observability(align(target.mean().pick(None), centre), centre)
    # The models in between keep the integrators only if both centres hold them in one subspace.
    source, goal = _onto_integrators(centre.A), _onto_integrators(target.mean().A)
    if round(source.trace()) == round(goal.trace()):
        T = source @ T @ goal + (T - source @ T) @ (np.eye(len(T)) - goal)
    if np.linalg.cond(T) > MAX_CONDITION:
        raise DataError(
            "A polytope's centre is not observable, so its coordinates cannot be matched. Lower "
            "the order, or join vertices that share coordinates with polyss."
        )
    return vertices.transform(T)


def _onto_integrators(A: Array) -> Array:
    """Return the projector onto the modes of the poles at 1, along all the others."""
    T, axes, count = scipy.linalg.schur(A, sort=lambda re, im: np.hypot(re - 1, im) < ON_CIRCLE)
    own, rest = slice(count), slice(count, None)
    rows = np.eye(count, len(A))
    if 0 < count < len(A):
        rows[:, rest] = scipy.linalg.solve_sylvester(T[own, own], -T[rest, rest], T[own, rest])
    return axes[:, own] @ rows @ axes.T
