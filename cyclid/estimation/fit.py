"""FIT, the normalised root-mean-square measure of Ljung (System Identification, 1999)."""

from __future__ import annotations

import numpy as np

from ..arguments import Array


def fit_percent(y: Array, yhat: Array) -> Array:
    """Return FIT for each column of (T, q): -inf where `yhat` overflows, NaN for a constant `y`."""
    with np.errstate(all="ignore"):
        ratio = _column_norms(y - yhat) / _column_norms(y - y.mean(axis=0))
        fit = np.where(np.isfinite(ratio), 100 * (1 - ratio), -np.inf)
    return np.where((y == y[:1]).all(axis=0), np.nan, fit)


def _column_norms(signal: Array) -> Array:
    return np.sqrt(np.einsum("tq,tq->q", signal, signal))


def format_fit(value: float) -> str:
    """Write a FIT with two decimals, or briefly if it is hugely negative."""
    return f"{value:.2f}" if value > -1e4 else f"{value:.2g}"


def output_weights(y: Array) -> Array:
    """Return 1/std of each column, which takes the units out of a sum over outputs."""
    spread = np.where((y == y[:1]).all(axis=0), np.abs(y[0]), y.std(axis=0))
    return 1 / np.where(spread > 0, spread, 1.0)
