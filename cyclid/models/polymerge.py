"""One polytope from several."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import DataError
from .basis import canonical_structure
from .hull import align, match_observability
from .matrices import Matrices, common_dt
from .polytopic import PolytopicSS, as_polytope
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
    stacks = [first.vertex_matrices, *(_moved(P, first) for P in others)]
    vertices, dt = concatenated(stacks), first.dt
    for P in others:
        dt = common_dt(dt, P.dt, "The polytopes")
    bound = covering_bound(sets, vertices, dt) if others else first._bound
    return first._with_vertices(vertices, dt=dt, exact=all(P.exact for P in sets), _bound=bound)


def _moved(P: PolytopicSS, target: PolytopicSS) -> Matrices:
    centre = target._comparable(P.nominal)
    structure = canonical_structure(P.vertex_matrices)
    if structure and structure == canonical_structure(target.vertex_matrices):
        return P.vertex_matrices
    # Aligning to the centre alone keeps the two sets concentric, and so the union small.
    aligned = align(Matrices.of(target).pick(None), centre)
    T = match_observability(aligned, centre)
    if np.linalg.cond(T) > 1e14:
        raise DataError(
            "A polytope's centre is not observable, so its coordinates cannot be matched. Lower "
            "the order, or join vertices that share coordinates with polyss."
        )
    return P.vertex_matrices.transform(T)
