"""Two slips in a list of vertices: continuous-time matrices, and unlike state coordinates.

Two realisations of one system differ by the change of basis that matches their observability
matrices (Kailath 1980, "Linear systems"). The second check applies it to systems that are only
alike, and sees whether the models between them improve.
"""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from .hull import match_observability
from .matrices import Matrices
from .unit_circle import ON_CIRCLE

#: A model between two vertices strays if its step response leaves the band of all the vertices'
#: by this share of their size. Gains of 1 and 2 at the input, against 2 and 1 at the output, stay
#: below it.
_STRAYS = 0.2
#: The coordinates are to blame if matching them leaves less than this share of the straying.
_MENDED = 0.25
#: Step responses are compared over this many time constants, or radians, of the slowest mode.
_SPAN = 3.0
#: A response below this share of |C| |B| is rounding error, in a channel that is not coupled.
_UNCOUPLED = 1e-8


def looks_continuous(vertices: Matrices) -> bool:
    """Tell whether no vertex is unstable in continuous time, while some are in discrete time."""
    poles = np.linalg.eigvals(vertices.A)
    largest = np.abs(poles).max(initial=0)
    return bool(largest > 1 + ON_CIRCLE and poles.real.max() <= ON_CIRCLE * largest)


def in_matched_coordinates(vertices: Matrices) -> tuple[Matrices, int, float] | None:
    """Return None, unless the vertices' coordinates make the models between them unlike any.

    Then return the vertices in the first one's coordinates, the vertex that suits the first
    worst, and how far the model halfway to it strays.
    """
    if len(vertices.A) < 2 or not (vertices.order and vertices.D.size):
        return None
    with np.errstate(all="ignore"):
        doublings = _doublings(vertices.A)
        strays = _straying(vertices, doublings)
        if not strays.max() > _STRAYS:
            return None
        first, *others = (vertices.pick(k) for k in range(len(vertices.A)))
        try:
            moved = [each.transform(match_observability(first, each)) for each in others]
        except np.linalg.LinAlgError:  # an unobservable vertex has no matching coordinates
            return None
        matched = Matrices.stack([first, *moved])
        if not _straying(matched, doublings).max() < _MENDED * strays.max():
            return None
    return matched, int(strays.argmax()), float(strays.max())


def _doublings(A: Array) -> int:
    """Return the power of two that spans the slowest mode, before an unstable one takes over."""
    rates = np.log(np.linalg.eigvals(A).astype(complex))
    moving = np.abs(rates)[np.abs(rates) > ON_CIRCLE]
    slowest = max(moving.min(initial=1.0), rates.real.max())
    return int(np.log2(max(2 * A.shape[-1], _SPAN / slowest)))


def _straying(vertices: Matrices, doublings: int) -> Array:
    """Return how far the model halfway from the first vertex to each leaves their responses."""
    own = _step_responses(vertices, doublings)
    between = _step_responses(Matrices(*((part + part[0]) / 2 for part in vertices)), doublings)
    excess = np.maximum(between - own.max(axis=0), own.min(axis=0) - between).max(axis=1)
    floor = np.outer(np.abs(vertices.C).max(axis=(0, 2)), np.abs(vertices.B).max(axis=(0, 1)))
    size = np.maximum(np.abs(own).max(axis=(0, 1)), _UNCOUPLED * floor)
    return (excess / np.where(size > 0, size, 1.0)).max(axis=(1, 2))


def _step_responses(models: Matrices, doublings: int) -> Array:
    """Return (model, time, output, input) after 1, 2, 4, ... samples."""
    power, state, C, D = models
    outputs = [C @ state + D]
    for _ in range(doublings):
        state, power = state + power @ state, power @ power
        outputs.append(C @ state + D)
    return np.stack(outputs, axis=1)
