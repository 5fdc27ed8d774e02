"""Radii about a model that hold a posterior at all frequencies at once.

A radius is the distance of the posterior's mean, plus a multiple of its standard deviation. The
multiple is a quantile of the largest standardised excess over all frequencies, found by
simulation, as for the sup-t band (see Montiel Olea and Plagborg-Møller 2019).
"""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from .posterior import Regression
from .pursuit import unseen_variance

#: Draws for the quantile. With these its standard error is about 1%.
_DRAWS = 1000


def simultaneous_radii(fit: Regression, angles: Array, model: Array, confidence: float) -> Array:
    """Return radii about one output's responses `model` (angle, input), in the fit's units."""
    mean, root = fit.cautious_posterior()
    random = np.random.default_rng(0)  # fixed, so that a record always gets one bound
    normal = random.standard_normal((len(mean), _DRAWS), dtype=np.float32)
    # The noise spectrum is an estimate too, with this error in its logarithm (Berk 1974).
    normal *= np.exp(
        random.normal(0, np.sqrt(2 * (fit.whitener.order + 1) / fit.count), _DRAWS) / 2
    )
    distances, deviations = np.empty((2, *model.shape))
    largest = np.zeros(_DRAWS)
    for j in range(model.shape[1]):
        own = [(t, where) for (k, t), where in zip(fit.terms, fit.columns(), strict=True) if k == j]
        columns = np.r_[tuple(where for _, where in own)]
        responses = np.hstack([term.response(angles) for term, _ in own])
        error = responses @ mean[columns] - model[:, j]
        # Turned so that the error is real and positive.
        responses *= np.exp(-1j * np.angle(error))[:, None]
        along, across = (part.copy() @ root[columns] for part in (responses.real, responses.imag))
        distances[:, j] = np.abs(error)
        deviations[:, j] = deviation = np.sqrt(np.sum(along**2 + across**2, axis=1))
        x, y = (_single(part[::2] / deviation[::2, None]) @ normal for part in (along, across))
        offset = np.minimum(np.abs(error) / deviation, 100)[::2, None].astype(np.float32)
        largest = np.maximum(largest, np.max(np.sqrt((offset + x) ** 2 + y**2) - offset, axis=0))
    spread = np.sqrt(deviations**2 + unseen_variance(fit, angles))
    return distances + _quantile(largest, confidence) * spread


def _single(array: Array) -> Array:
    """Return single precision, without the tiny numbers that are slow in it."""
    return np.where(np.abs(array) > 1e-12, array, 0).astype(np.float32)


def _quantile(largest: Array, confidence: float) -> float:
    """Return a quantile of the largest excess, also beyond what the draws reach."""
    reached = min(confidence, 1 - 20 / len(largest))
    # The tail falls at least as fast as that of one real normal variable.
    beyond = 2 * np.log((1 - reached) / (1 - confidence))
    return float(np.sqrt(np.quantile(largest, reached) ** 2 + beyond))
