"""Autoregressions of a model's errors, by least squares.

One triangular factor holds the fit of every order, and Schwarz's criterion (1978) picks one.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arguments import Array
from .hankel import SMALLEST_PIVOT, lag_factor
from .linalg import VARIANCE_FLOOR, channel_sizes, log_det, triangle, whitener

#: Up to this many entries, writing the lagged errors out is quicker than using their structure.
_DIRECT_SIZE = 100_000


def whitening_taps(errors: Array, max_lags: int) -> Array:
    """Return L (lags + 1, q, q) such that sum_l L[l] e(t - l) is white with unit covariance."""
    outputs, spread = errors.shape[1], channel_sizes(errors) + VARIANCE_FLOOR**0.5
    # No constant: an offset in the errors is the model's to remove.
    factor = _lag_factor(errors / spread, max_lags)
    counts = outputs * np.arange(max_lags + 1)
    now = factor[:, -outputs:]
    left = nested_covariances(now)[counts]
    count = counts[np.argmin(log_det(left) + np.log(len(errors)) * outputs * counts / len(errors))]
    coefficients = np.linalg.solve(factor[:count, :count], now[:count])
    taps = np.vstack([np.eye(outputs), -coefficients]).reshape(-1, outputs, outputs)
    return whitener(left[count // outputs]) @ taps.swapaxes(1, 2) / spread


def _lag_factor(errors: Array, lags: int) -> Array:
    """Return the triangular factor of [e(t-1), ..., e(t-lags), e(t)]."""
    if errors.size * lags < _DIRECT_SIZE:
        shifts = [*range(lags - 1, -1, -1), lags]
        rows = np.vstack([errors[shift : len(errors) - lags + shift].T for shift in shifts])
        factor, failed = lapack.dpotrf(rows @ rows.T / rows.shape[1])
        if not failed and factor.diagonal().min() > SMALLEST_PIVOT:
            return factor
    return triangle(lag_factor(errors, lags)[:, 1:])


def apply_taps(taps: Array, signal: Array) -> Array:
    """Return sum_l taps[l] signal(t - l), with zeros before the signal."""
    filtered = signal @ taps[0].T
    for lag in range(1, len(taps)):
        filtered[lag:] += signal[:-lag] @ taps[lag].T
    return filtered


def nested_covariances(targets: Array) -> Array:
    """Return, for each k, the covariance left by a regression on a factor's first k columns."""
    return np.cumsum((targets[:, :, None] * targets[:, None, :])[::-1], axis=0)[::-1]
