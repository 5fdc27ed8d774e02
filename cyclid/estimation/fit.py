"""FIT, the normalised root-mean-square measure of Ljung (System Identification, 1999)."""

from __future__ import annotations

import numpy as np

from ..arguments import Array


def fit_percent(y: Array, yhat: Array) -> Array:
    """Return FIT for each column of (T, q), over the samples at which `y` is not NaN.

    It is -inf where `yhat` overflows, and NaN for a constant `y`.
    """
    with np.errstate(all="ignore"):
        errors = y - yhat
        errors[np.isnan(y)] = 0
        ratio = _column_norms(errors) / (spread := _column_norms(deviations(y)))
        fit = np.where(np.isfinite(ratio), 100 * (1 - ratio), -np.inf)
    return np.where(spread > 0, fit, np.nan)


def deviations(y: Array) -> Array:
    """Return each column less its mean: exactly zero if it is constant, and at missing samples."""
    missing = np.isnan(y)
    shifted = y - _first_values(y)
    if not missing.any():
        return shifted - np.einsum("tq->q", shifted) / len(y)
    shifted[missing] = 0
    shifted -= shifted.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    shifted[missing] = 0
    return shifted


def _first_values(y: Array) -> Array:
    if not np.isnan(y[0]).any():
        return y[0]
    return y[np.isnan(y).argmin(axis=0), np.arange(y.shape[1])]


def _column_norms(signal: Array) -> Array:
    return np.sqrt(np.einsum("tq,tq->q", signal, signal))


def format_fit(value: float) -> str:
    """Write a FIT with two decimals, or briefly if it is hugely negative."""
    return f"{value:.2f}" if value > -1e4 else f"{value:.2g}"


def output_weights(y: Array) -> Array:
    """Return 1/std of each column, which takes the units out of a sum over outputs."""
    count = len(y) - np.isnan(y).sum(axis=0)
    spread = _column_norms(deviations(y)) / np.sqrt(np.maximum(count, 1))
    spread = np.where(spread > 0, spread, np.abs(_first_values(y)))
    return 1 / np.where(spread > 0, spread, 1.0)
