"""python-control's block-diagram calls, in a form that keeps a polytope on either side."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import reduce
from typing import Any

import control
import numpy as np

from ..errors import DataError
from .algebra import partner
from .blocks import static
from .matrices import picklable, plain_system
from .polytopic import PolytopicSS, as_polytope


def feedback(sys1: Any, sys2: Any = 1, sign: float = -1, **names: Any) -> Any:
    """Close a loop, around every vertex if either system is a polytope.

    Parameters
    ----------
    sys1 : system, array or float
        The forward path.
    sys2 : system, array or float
        The return path. Beside a polytope, a number stands for that gain in each channel.
    sign : float
        -1 for negative feedback.
    **names
        `name`, `inputs`, `outputs` or `states` of the result.

    Returns
    -------
    PolytopicSS or system
        Without a polytope, what `control.feedback` returns. A closed loop has no error bound,
        and is not `exact` where it multiplies two uncertain matrices.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(0.5, 1, 1, 0), (0.7, 1, 1, 0)])
    >>> cy.feedback(1, 0.25 * P).vertex_matrices.A.ravel()
    array([0.25, 0.45])
    """
    if not _any_polytope((sys1, sys2)):
        return _named(control.feedback(sys1, sys2, sign), (sys1, sys2), names)
    forward = _system(sys1)
    if isinstance(forward, float):
        forward = _system(forward * np.eye(sys2.ninputs))
    return _as_set(forward).feedback(sys2, sign, **names)


def series(*systems: Any, **names: Any) -> Any:
    """Connect systems one after another, keeping the vertices and the error bound of a polytope.

    Parameters
    ----------
    *systems : system, array or float
        In the order in which the signal passes them: ``series(K, P)`` is ``P * K``.
    **names
        `name`, `inputs`, `outputs` or `states` of the result.

    Returns
    -------
    PolytopicSS or system
        Without a polytope, what `control.series` returns.
    """
    return _chain(lambda before, after: after * before, systems, names)


def parallel(*systems: Any, **names: Any) -> Any:
    """Add systems' outputs, keeping the vertices and the error bound of a polytope.

    Parameters
    ----------
    *systems : system, array or float
        They share one input.
    **names
        `name`, `inputs`, `outputs` or `states` of the result.

    Returns
    -------
    PolytopicSS or system
        Without a polytope, what `control.parallel` returns.
    """
    return _chain(lambda first, second: first + second, systems, names)


def _chain(join: Callable[[Any, Any], Any], systems: tuple[Any, ...], names: dict[str, Any]) -> Any:
    if not any(isinstance(each, control.InputOutputSystem) for each in systems):
        raise DataError("Give the systems to connect as separate arguments; at least one of them.")
    if _any_polytope(systems):
        # Python asks the polytope first if its partner is a StateSpace, but not otherwise.
        systems = tuple(map(_system, systems))
    return _named(reduce(join, systems), systems, names)


def _any_polytope(systems: tuple[Any, ...]) -> bool:
    return any(isinstance(each, PolytopicSS) for each in systems)


def _system(value: Any) -> Any:
    """Return a `StateSpace`, or a number as it is."""
    value = partner(value, required=True)
    return plain_system(static(value), None) if isinstance(value, np.ndarray) else value


def _as_set(system: control.StateSpace) -> PolytopicSS:
    # In algebra, a cyclic model is its block-cyclic system.
    return as_polytope(control.ss(system) if hasattr(system, "period") else system)


def _named(result: Any, arguments: tuple[Any, ...], names: dict[str, Any]) -> Any:
    if any(result is each for each in arguments):
        result = copy.deepcopy(result)
    result.update_names(**names)
    return picklable(result) if type(result) is control.StateSpace else result
