"""A band that holds a posterior at all frequencies at once, and the grid that it is kept on.

The band is the pointwise standard deviation times a quantile of the largest standardised
deviation, found by simulation: the sup-t band (see Montiel Olea and Plagborg-Møller 2019).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from .regression import Regression

#: The grid's relative step. Ramps ripple in frequency with a period of several such steps.
_STEP = 0.02
#: Draws for the quantile. With these its standard error is about 1%.
_DRAWS = 1000


class Band(NamedTuple):
    """Discs in the complex plane."""

    middle: Array
    width: Array


def frequency_grid(memory: int, poles: Array) -> Array:
    """Return angles up to pi that resolve responses of this length, and these poles' peaks."""
    rates = np.log(poles[np.abs(poles) > 0.5].astype(complex))
    peaks, widths = np.abs(rates.imag), np.abs(rates.real)
    angles = [min(1 / memory, widths.min(initial=1.0)) / 100]  # stands for zero
    while angles[-1] < np.pi:
        nearest = np.hypot(angles[-1] - peaks, widths).min(initial=np.inf)
        angles.append(angles[-1] + min(max(_STEP * angles[-1], 0.4 / memory), nearest / 4))
    return np.r_[angles[:-1], np.pi]


def with_midpoints(nodes: Array) -> Array:
    """Return the nodes, with the point halfway between each two."""
    return np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)


def upper_envelope(angles: Array, radii: Array) -> tuple[Array, Array]:
    """Return nodes from 0 and radii whose straight lines lie above a curve `with_midpoints`."""
    ends, middles = radii[::2], radii[1::2]
    # Twice a parabola's excess over its chord, to allow for a curve that is no parabola.
    excess = 2 * np.abs(middles - (ends[:-1] + ends[1:]) / 2)
    lift = np.maximum(np.r_[excess[:1], excess], np.r_[excess, excess[-1:]])
    return np.r_[0.0, angles[2::2]], ends + lift


def simultaneous_band(fit: Regression, angles: Array, confidence: float) -> Band:
    """Return discs (angle, input) that hold all of one output's responses with this probability."""
    mean, root = fit.cautious_posterior()
    normal = np.random.default_rng(0).standard_normal((len(mean), _DRAWS), dtype=np.float32)
    middles, deviations, largest = [], [], np.zeros(_DRAWS)
    for j in range(fit.experiments[0].u.shape[1]):
        own = [(t, where) for (k, t), where in zip(fit.terms, fit.columns(), strict=True) if k == j]
        columns = np.r_[tuple(where for _, where in own)]
        responses = np.hstack([term.response(angles) for term, _ in own])
        real, imaginary = (
            np.ascontiguousarray(part) @ root[columns] for part in (responses.real, responses.imag)
        )
        deviation = np.sqrt(np.sum(real**2 + imaginary**2, axis=1))
        middles.append(responses @ mean[columns])
        deviations.append(deviation)
        x, y = ((part / deviation[:, None])[::2].astype(np.float32) for part in (real, imaginary))
        x[np.abs(x) < 1e-12], y[np.abs(y) < 1e-12] = 0, 0
        largest = np.maximum(largest, np.max((x @ normal) ** 2 + (y @ normal) ** 2, axis=0))
    return Band(
        np.transpose(middles), np.sqrt(_quantile(largest, confidence)) * np.transpose(deviations)
    )


def _quantile(squares: Array, confidence: float) -> float:
    """Return a quantile of the largest squared deviation, also beyond what the draws reach."""
    reached = min(confidence, 1 - 20 / len(squares))
    # The tail falls at least as fast as that of a real normal variable's square.
    return float(np.quantile(squares, reached) + 2 * np.log((1 - reached) / (1 - confidence)))
