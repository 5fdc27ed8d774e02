"""Detrending and changing the sample time of signals with gaps.

`resampled` uses a polyphase filter. `block_means` decimates a heavily oversampled record: the mean
of a block keeps the slow response and averages the noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.signal
from scipy.ndimage import median_filter, uniform_filter1d

from ..arguments import Array, check_size
from ..errors import DataError
from ..estimation.autoregression import fit_whitener, noise_lags
from ..estimation.lines import ResidualSpectra
from ..signals import interpolate_gaps, median_spacing

#: The filter's length grows with the terms of the ratio of sample times.
_LARGEST_DENOMINATOR = 1000
#: Relative tolerance of that ratio; a logger's clock is no more accurate.
_RATIO_TOLERANCE = 1e-3
#: The longest experiment keeps at least this many blocks.
_FEWEST_BLOCKS = 600
#: Averaging may remove at most this fraction of an input's mean square.
_INPUT_LOSS = 0.02
#: From one block to the next, an output may move by this fraction of its range, plus noise of this
#: many times its mean second difference.
_OUTPUT_STEP, _NOISE_STEPS = 0.05, 4.0
#: Up to this fraction of the blocks may move further, if they are lone glitches.
_GLITCHES = 0.005
#: A mode with less damping has a peak that matters, however small its ringing is.
_LIGHT_DAMPING = 0.05
#: Samples that are enough for a smooth noise spectrum.
_NOISE_SAMPLES = 20_000


def detrended(signal: Array, degree: int) -> Array:
    """Return (T, channels) less each channel's least-squares constant (0) or line (1)."""
    result = np.array(signal)
    for column in result.T:
        measured = np.flatnonzero(~np.isnan(column))
        if len(measured):
            column -= column[measured].mean()
        if degree and len(measured) > 1:
            time = measured - measured.mean()
            column[measured] -= time * (time @ column[measured]) / (time @ time)
    return result


def resampling_ratio(old: float, new: float, shortest: int, size: int) -> Fraction:
    """Return new / old, for experiments of `shortest` samples or more and `size` values in all."""
    if new > old * shortest / 2:
        raise DataError(f"dt={new:g} leaves fewer than two samples. Choose a shorter one.")
    ratio = Fraction(new / old).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(ratio * old / new - 1) > _RATIO_TOLERANCE:
        raise DataError(f"dt={new:g} is no simple multiple of {old:g}. Choose one that is.")
    check_size(int(size / ratio), "The resampled record", "Choose a longer sample time.")
    return ratio


def resampled(signal: Array, ratio: Fraction) -> Array:
    """Return (T, channels) at `ratio` times its sample time, with NaN where it had gaps."""
    filled = interpolate_gaps(signal)
    # The filter's phases differ slightly in gain, which would turn a large offset into ripple.
    mean = filled.mean(axis=0)
    up, down = ratio.denominator, ratio.numerator
    result = scipy.signal.resample_poly(filled - mean, up, down, axis=0, padtype="edge") + mean
    if filled is not signal:
        instants = np.minimum(np.arange(len(result)) * down / up, len(signal) - 1)
        reach = max(down / up, 1) / 2
        first = np.maximum(np.ceil(instants - reach), 0).astype(int)
        last = np.minimum(np.floor(instants + reach), len(signal) - 1).astype(int)
        measured = np.pad(np.cumsum(~np.isnan(signal), axis=0), ((1, 0), (0, 0)))
        result[measured[last + 1] == measured[first]] = np.nan
    return result


def block_length(runs: Sequence[tuple[Array, Array]]) -> int:
    """Return the longest odd block that resolves the experiments (y, u); 1 if there is none."""
    shortest = min(len(y) for y, _ in runs)
    block = min(max(len(y) for y, _ in runs) // _FEWEST_BLOCKS, shortest // 30) - 1 | 1
    while block > 1 and not all(_resolves(y, u, block) for y, u in runs):
        block = int(0.8 * block) - 1 | 1
    for output in range(runs[0][0].shape[1] if block > 1 else 0):
        if angle := _ringing([(y[:, output], u) for y, u in runs], block):
            block = min(block, int(np.pi / 3 / angle) - 1 | 1)
    # A slow sensor shows nothing between its readings, where a model could then ring unseen.
    block, slow = max(block, 1), min(_reading_interval(y) for y, _ in runs) | 1
    if block < slow <= shortest // 30 and all(_keeps_inputs(u, slow) for _, u in runs):
        return slow
    return block


def _reading_interval(y: Array) -> int:
    """Return the usual number of samples from one reading of any output to the next."""
    return median_spacing(np.flatnonzero(~np.isnan(y).all(axis=1)))


def _ringing(runs: Sequence[tuple[Array, Array]], block: int) -> float:
    """Return the angle of a ringing after the inputs' moves that the means would blur; else 0."""
    parts = []
    for y, u in runs:
        filled = interpolate_gaps(y[:, None])[:, 0]
        fast = filled - uniform_filter1d(filled, 4 * block + 1, mode="nearest")
        parts.append((np.diff(u, axis=0, prepend=u[:1]), fast))
    if not (errors := parts[0][1][:_NOISE_SAMPLES]).std() > 0:
        return 0.0
    spectra = ResidualSpectra(parts, fit_whitener([errors[:, None]], noise_lags(len(errors))))
    if (rate := spectra.clearest_pole()) is None:
        return 0.0
    # A tone that goes on is hum or ripple, which the means are there to remove.
    rings = -rate.real < _LIGHT_DAMPING * rate.imag and -1 / rate.real < spectra.length / 8
    return rate.imag * rings


def _keeps_inputs(u: Array, block: int) -> bool:
    # Half the mean square of a change over a third of a block is about the variance within one.
    shift = block // 3
    lost = np.mean((u[shift:] - u[:-shift]) ** 2, axis=0) / 2
    return bool((lost <= _INPUT_LOSS * np.mean((u - u[0]) ** 2, axis=0)).all())


def _resolves(y: Array, u: Array, block: int) -> bool:
    if not _keeps_inputs(u, block):
        return False
    means = interpolate_gaps(block_means(y, block))
    noise = np.abs(np.diff(means, 2, axis=0))
    allowed = _OUTPUT_STEP * np.ptp(means, axis=0) + _NOISE_STEPS * noise.mean(axis=0)
    if (np.abs(np.diff(means, axis=0)) > allowed).mean() < _GLITCHES:
        means = median_filter(means, (5, 1), mode="nearest")  # which keeps a response's edges
    return bool((np.abs(np.diff(means, axis=0)) <= allowed).all())


def block_means(signal: Array, block: int) -> Array:
    """Return the mean of each whole block of (T, channels); NaN if it has no measured sample."""
    if block == 1:
        return signal
    shape = len(signal) // block, block, signal.shape[1]
    # Across a gap, the mean of the measured samples alone would belong to another instant.
    means = interpolate_gaps(signal)[: shape[0] * block].reshape(shape).mean(axis=1)
    return np.where(np.isnan(signal[: shape[0] * block]).reshape(shape).all(axis=1), np.nan, means)
