"""A band that holds a posterior at all frequencies at once.

The band is the pointwise standard deviation times a quantile of the largest standardised
deviation, found by simulation: the sup-t band (see Montiel Olea and Plagborg-Møller 2019).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from .regression import Regression

#: Draws for the quantile. With these its standard error is about 1%.
_DRAWS = 1000


class Band(NamedTuple):
    """Discs in the complex plane."""

    middle: Array
    width: Array


def simultaneous_band(fit: Regression, angles: Array, confidence: float) -> Band:
    """Return discs (angle, input) that hold all of one output's responses with this probability."""
    mean, root = fit.cautious_posterior()
    random = np.random.default_rng(0)  # fixed, so that a record always gets one bound
    normal = random.standard_normal((len(mean), _DRAWS), dtype=np.float32)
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
    # The noise spectrum is an estimate too, with this error in its logarithm (Berk 1974).
    largest *= np.exp(random.normal(0, np.sqrt(2 * (fit.whitener.order + 1) / fit.count), _DRAWS))
    return Band(
        np.transpose(middles), np.sqrt(_quantile(largest, confidence)) * np.transpose(deviations)
    )


def _quantile(squares: Array, confidence: float) -> float:
    """Return a quantile of the largest squared deviation, also beyond what the draws reach."""
    reached = min(confidence, 1 - 20 / len(squares))
    # The tail falls at least as fast as that of a real normal variable's square.
    return float(np.quantile(squares, reached) + 2 * np.log((1 - reached) / (1 - confidence)))
