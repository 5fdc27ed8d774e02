"""One output's confidence band, under one reading of the record.

With the posterior mean m(w) and standard deviation s(w), the radius about the model G is

    r(w) = |m(w) - G(w)| + c s(w),

where c is the quantile of the largest standardised excess over all frequencies, found by
simulation, as for the sup-t band (Montiel Olea and Plagborg-Møller 2019).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...models.errorbound import ErrorBound
from ...statespace.envelope import Curve
from .regression import Regression
from .term_selection import OutputFits, unseen_variance
from .terms import Resonance

#: Draws for the quantile. With these its standard error is about 1%.
_DRAWS = 1000


class Band(NamedTuple):
    """One output's fits under one reading, and the units of their responses."""

    fits: OutputFits
    units: Array

    def radii(self, angles: Array, model: Array, confidence: float) -> Array:
        """Return radii about the responses `model` (angle, input)."""
        faded = [
            simultaneous_radii(fit, angles, model / self.units, confidence).T
            / (1 + (angles * lag) ** 2)
            for fit, lag in self.fits.lags.items()
        ]
        return np.max(faded, axis=0).T * self.units

    def line_outside(self, bound: ErrorBound, model: Curve, output: int) -> float:
        """Return the angle of a resonance that the terms lack and the bound misses; else 0."""
        if (fit := self.fits.check) is None:
            return 0.0
        poles = [term.pole for _, term in fit.terms if isinstance(term, Resonance)]
        angle, response = np.abs(np.angle(poles[-1:])), np.zeros(len(self.units), complex)
        for j, term, estimate in fit.estimates():
            response[j] += self.units[j] * term.response(angle)[0] @ estimate.mean
        outside = np.abs(response - model(angle)[0, output]) > bound._evaluate(angle)[0][0, output]
        return float(angle[0] * outside.any())


def simultaneous_radii(fit: Regression, angles: Array, model: Array, confidence: float) -> Array:
    """Return radii about one output's responses `model` (angle, input), in the fit's units."""
    mean, root = fit.inflated_posterior()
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
