"""The covariance of a process model's parameters when the errors are coloured.

It is the sandwich (J'J)⁻¹ J'ΣJ (J'J)⁻¹ of an output-error estimate (Ljung, System Identification,
1999, section 9.3), with Σ from an autoregression of the errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.signal

from ...arguments import Array
from ...estimation.autoregression import whitening_taps
from .separable_fit import SeparableFit, column_scales

_NOISE_LAGS, _SAMPLES_PER_LAG = 20, 15
#: The step of the difference quotients, in the logarithm of a lag and in samples of dead time.
_STEP = 1e-5
#: A direction of the parameters whose effect is below this, on a unit scale, is undetermined.
_UNSEEN = 1e-7
#: The fit is taken to have absorbed at most this share of the noise's variance.
_MOST_ABSORBED = 0.75


class OutputEstimate(NamedTuple):
    """One output's channels. `covariance` is of the shapes, then of the coefficients."""

    fit: SeparableFit
    shapes: Array
    coefficients: Array
    errors: Array
    covariance: Array

    @property
    def gains(self) -> Array:
        """(m, 1), or (m, 2) with a zero."""
        count = len(self.shapes) * (1 + self.fit.kind.zero)
        return self.coefficients[:count].reshape(len(self.shapes), -1)

    @property
    def offset(self) -> float:
        """The output at the operating point; for an integrating plant, its slope there."""
        return float(self.coefficients[self.gains.size])


def noise_taps(errors: Array) -> Array:
    """Return the filter that makes errors white, with unit variance."""
    lags = min(_NOISE_LAGS, len(errors) // _SAMPLES_PER_LAG)
    return whitening_taps(errors[:, None], lags)[:, 0, 0]


def with_covariance(fit: SeparableFit, shapes: Array) -> OutputEstimate:
    """Complete the estimate at some shapes."""
    coefficients, errors = fit.solve(shapes)
    table = fit.regressors(shapes)
    slopes = []
    for step in _STEP * np.eye(shapes.size).reshape(shapes.size, *shapes.shape):
        # Away from the next whole sample, where the response has a kink or a jump.
        step = -step if (np.floor(shapes + step) > np.floor(shapes)).any() else step
        slopes.append((fit.regressors(shapes + step) - table) @ coefficients / step.sum())
    jacobian = np.column_stack([*slopes, table])
    scale = column_scales(jacobian)
    left, sizes, right = np.linalg.svd(jacobian / scale, full_matrices=False)
    taps = noise_taps(errors)
    # A pole on or outside the unit circle would make the noise grow without end.
    radius = np.abs(np.roots(taps)).max(initial=0.0)
    taps = taps * min(1.0, (1 - 1 / len(errors)) / max(radius, 0.5)) ** np.arange(len(taps))
    coloured = scipy.signal.lfilter(
        [1.0], taps, np.pad(left[::-1], ((0, len(left)), (0, 0))), axis=0
    )
    middle = coloured.T @ coloured
    # The errors lack what the fit absorbed, which is much of a slow noise.
    absorbed = np.trace(middle) / (np.trace(middle) + errors @ errors + 1e-300)
    middle /= (1 - min(absorbed, _MOST_ABSORBED)) ** 2
    root = right.T / np.maximum(sizes, _UNSEEN) / scale[:, None]
    return OutputEstimate(fit, shapes, coefficients, errors, root @ middle @ root.T)
