"""Checks on the arguments that all design and analysis functions take."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import DataError
from ..lmi.backends import check_solver
from ..models.polytopic import PolytopicSS, as_polytope

MAX_VERTICES = 4096


def is_absent(weight: Any) -> bool:
    """Tell whether a weight was left out, as None or as MATLAB's []."""
    if isinstance(weight, np.ndarray):
        return not weight.size
    return weight is None or (isinstance(weight, list | tuple) and not weight)


def certifiable(model: Any, solver: Any, name: str = "P") -> PolytopicSS:
    """Return `model` as a polytope whose hull is the whole set that it stands for."""
    polytope = as_polytope(model, name)
    if not polytope.exact:
        raise DataError(
            f"{name} is not exact: it came from algebra that multiplies uncertain matrices, so the "
            "hull of its vertices misses part of the set, and a certificate would mislead. Pass "
            "the open-loop polytope instead. To check a loop, give its controller as the "
            "controller argument of polystab or polynorm; to design, put fixed filters in series "
            "with the open loop. After d2d, pass it hull=True."
        )
    if not (polytope.ninputs and polytope.noutputs):
        raise DataError(f"{name} has no inputs or no outputs. Give it at least one of each.")
    if polytope.nvertices > MAX_VERTICES:
        raise DataError(
            f"The problem is too large: {name} has {polytope.nvertices:,} vertices, over the limit "
            f"of {MAX_VERTICES:,}. Enclose the set in a polytope with fewer."
        )
    check_solver(solver)
    return polytope
