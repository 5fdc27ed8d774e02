"""Autoregressions of a model's errors, by least squares.

One triangular factor holds the fit of every order, and Schwarz's criterion (1978) picks one.
"""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from .hankel import lag_factor
from .linalg import VARIANCE_FLOOR, channel_sizes, log_det, triangle, whitener


def whitening_taps(errors: Array, max_lags: int) -> Array:
    """Return L (lags + 1, q, q) such that sum_l L[l] e(t - l) is white with unit covariance."""
    outputs, spread = errors.shape[1], channel_sizes(errors) + VARIANCE_FLOOR**0.5
    # No constant: an offset in the errors is the model's to remove.
    factor = triangle(lag_factor(errors / spread, max_lags)[:, 1:])
    counts = outputs * np.arange(max_lags + 1)
    now = factor[:, -outputs:]
    left = nested_covariances(now)[counts]
    count = counts[np.argmin(log_det(left) + np.log(len(errors)) * outputs * counts / len(errors))]
    coefficients = np.linalg.solve(factor[:count, :count], now[:count])
    taps = np.vstack([np.eye(outputs), -coefficients]).reshape(-1, outputs, outputs)
    return whitener(left[count // outputs]) @ taps.swapaxes(1, 2) / spread


def apply_taps(taps: Array, signal: Array) -> Array:
    """Return sum_l taps[l] signal(t - l), with zeros before the signal."""
    filtered = signal @ taps[0].T
    for lag in range(1, len(taps)):
        filtered[lag:] += signal[:-lag] @ taps[lag].T
    return filtered


def nested_covariances(targets: Array) -> Array:
    """Return, for each k, the covariance left by a regression on a factor's first k columns."""
    return np.cumsum((targets[:, :, None] * targets[:, None, :])[::-1], axis=0)[::-1]
