"""How a plant's channels interact: relative gains, the weak direction, and the outputs' scales.

See Skogestad and Postlethwaite (2005), "Multivariable feedback control", chapters 3 and 10.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array, real_array
from ..errors import DataError
from ..models.polytopic import PolytopicSS, as_polytope
from ..statespace.blocks import static
from ..statespace.coordinates import unit_scales
from ..statespace.matrices import Matrices, spectral_radius
from ..statespace.simulation import simulate
from ..statespace.unit_circle import ON_CIRCLE

#: The DC gain is taken this far beyond z = 1, where an integrator's is finite.
BESIDE_ONE = 10 * ON_CIRCLE
#: A step response is followed for this many of the slowest time constants, but no more samples.
_TIME_CONSTANTS, _MAX_SAMPLES = 6, 50_000
#: A gain counts as singular if its condition number, once balanced, is above this.
_SINGULAR = 1e12


def rga(P: Any, omega: Any = 0) -> Array:
    """Return the relative gain array (Bristol 1966) of the centre.

    Entry (i, j) is the gain from input j to output i with the other loops open, over that gain
    with them closed. Pair where it is near 1. It does not depend on the units of a square plant.

    Parameters
    ----------
    P : PolytopicSS or discrete python-control model
        The plant. If it is not square, the pseudo-inverse is used.
    omega : float or array_like
        The frequency, in radians per unit of time. For an integrating plant, 0 gives the limit.

    Returns
    -------
    ndarray
        Of shape (output, input), and real at frequency 0. Several frequencies add a last axis.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(0.5 * np.eye(2), [[2, 1], [1, 1]], np.eye(2), np.zeros((2, 2)))])
    >>> cy.rga(P).round(6)
    array([[ 2., -1.],
           [-1.,  2.]])
    """
    P, omega = as_polytope(P), real_array(omega, "omega")
    centre, angles = Matrices.of(P), float(P.dt) * omega.ravel()
    if omega.ndim > 1 or not omega.size or not P.D.size:
        raise DataError("rga needs a plant with signals, and one frequency or a list of them.")
    arrays = [
        relative_gains(centre.response(np.array([angle]))[0] if angle else dc_gain(centre))
        for angle in angles
    ]
    if any(each is None for each in arrays):
        raise DataError(
            "The plant's gain is singular at that frequency, so its relative gains are infinite: "
            "the inputs cannot move the outputs independently. Choose fewer channels."
        )
    return np.stack(arrays, axis=-1) if omega.ndim else arrays[0]  # type: ignore[arg-type, return-value]


def relative_gains(gain: Array) -> Array | None:
    """Return the relative gain array of a matrix; None if that is singular."""
    if gain.shape[0] == gain.shape[1]:
        rows, columns = _balance(gain)
        gain = gain / rows[:, None] / columns
    return gain * np.linalg.pinv(gain).T if np.linalg.cond(gain) < _SINGULAR else None


def dc_gain(model: Matrices) -> Array:
    """Return the gain at z = 1, or just beside it if a pole is there."""
    return model.real_gain(BESIDE_ONE * integrates(model))


def steady_gain(model: Matrices) -> Array:
    """Return the DC gain; of an integrating model, that to an input as slow as its slowest lag."""
    return model.real_gain(_slowest_rate(model) * integrates(model))


def integrates(model: Matrices) -> bool:
    """Tell whether a model has a pole at 1."""
    return bool((np.abs(np.linalg.eigvals(model.A) - 1) < ON_CIRCLE).any())


def weak_direction(gain: Array) -> tuple[Array, float]:
    """Return the move of the inputs that shows least, and the condition number once balanced."""
    rows, columns = _balance(gain)
    _, values, right = np.linalg.svd(gain / rows[:, None] / columns)
    move = right[-1] / columns
    return move / move[np.abs(move).argmax()], float(values[0] / (values[-1] + 1e-300))


def _balance(gain: Array) -> tuple[Array, Array]:
    """Return divisors that give all rows and all columns about the same norm (Sinkhorn 1964)."""
    columns = np.ones(gain.shape[1])
    for _ in range(30):
        rows = unit_scales(np.linalg.norm(gain / columns, axis=1))
        columns = unit_scales(np.linalg.norm(gain / rows[:, None], axis=0))
    return rows, columns


def output_scales(P: PolytopicSS, scale: Any) -> Array | None:
    """Check the argument `scale`, and return one number per output, or None."""
    if scale is None:
        return None
    if isinstance(scale, str) and scale == "auto":
        if len(spread := getattr(P.report, "output_std", ())) == P.noutputs:
            return unit_scales(np.array(spread))
        return _balance(steady_gain(Matrices.of(P)))[0]
    values = np.zeros(0) if isinstance(scale, str) else real_array(scale, "scale").ravel()
    if values.shape != (P.noutputs,) or not (values > 0).all():
        raise DataError(
            f'scale must be None, "auto", or a positive number for each of {P.output_labels}: a '
            "change of that output, in its units, that matters as much as the others. It is "
            f"{scale!r}."
        )
    return values


def scaled_plant(P: PolytopicSS, scale: Array | None) -> PolytopicSS:
    """Return the set whose outputs are in units of `scale`, with its error bound and report."""
    if scale is None:
        return P
    bound = P._bound.then(lambda bound: bound._between(static(np.diag(1 / scale)), None))
    vertices = P.vertex_matrices.rescale(np.ones(P.ninputs), 1 / scale)
    return P._with_vertices(vertices, _bound=bound, report=P.report)


class Channels(NamedTuple):
    """Each channel's step response in two figures, as (output, input)."""

    #: Per sample where the channel integrates.
    gain: Array
    integrating: Array
    #: In samples: where the tangent at the steepest point leaves zero.
    dead_time: Array


def channels(model: Matrices) -> Channels | None:
    """Return the figures of a stable or integrating model; None for an unstable one."""
    if spectral_radius(model.A) > 1 + ON_CIRCLE:
        return None
    count = int(min(_TIME_CONSTANTS / _slowest_rate(model), _MAX_SAMPLES)) + 2 * model.order + 2
    units = np.eye(model.D.shape[1])
    steps = np.stack([simulate(model, np.tile(u, (count, 1)))[0] for u in units], axis=-1)
    gain = dc_gain(model)
    integrating = integrates(model) & (np.abs(gain) > 1.5 * np.abs(model.real_gain(2 * BESIDE_ONE)))
    slopes = np.diff(steps, axis=0) * np.sign(gain)
    steepest = slopes.argmax(axis=0)
    level, slope = (np.take_along_axis(M, steepest[None], 0)[0] for M in (steps, slopes))
    dead_time = (steepest - level * np.sign(gain) / np.where(slope > 0, slope, np.inf)).clip(0)
    return Channels(np.where(integrating, gain * BESIDE_ONE, gain), integrating, dead_time)


def _slowest_rate(model: Matrices) -> float:
    """Return the least rate of decay per sample, integrators apart."""
    rates = np.abs(1 - np.abs(np.linalg.eigvals(model.A)))
    return float(rates.min(where=rates > ON_CIRCLE, initial=1.0))
