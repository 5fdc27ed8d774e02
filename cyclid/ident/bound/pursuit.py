"""Resonances that the model lacks, found in the residual by matching pursuit.

Each damped oscillation is scored by how well the input, passed through it, matches the residual
(Mallat and Zhang 1993). One FFT gives the scores of all frequencies for one damping.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from ...arguments import Array
from .regression import Regression

#: Long records are correlated in pieces of this many samples.
_PIECE = 16_384
#: Ramps follow anything that decays faster than in this many samples.
_SHORTEST = 16
#: The chance that noise with a smooth spectrum passes for a resonance, which costs one more fit.
_FALSE_ALARM = 0.02
#: Real noise has peaks that stand this far above its smoothed spectrum.
_MARGIN = 2.0


def missed_resonance(fit: Regression, rejected: Sequence[complex]) -> complex | None:
    """Return the pole of the clearest resonance in the residual, away from those rejected."""
    length = min(fit.background.longest, _PIECE)
    size = scipy.fft.next_fast_len(4 * length, real=True)
    lags, angles = np.arange(length)[:, None], 2 * np.pi * scipy.fft.rfftfreq(size)
    weights = _smooth_weights(fit, angles)[:, None]
    cross, own = (
        scipy.fft.irfft(each * weights, size, axis=0)[:length]
        for each in _spectra(fit, length, size)
    )
    # Under noise alone each score is exponential with mean 1; about `length` are independent.
    best, found = _MARGIN * np.log(length * cross.shape[1] / _FALSE_ALARM), None
    for time in _SHORTEST * 2.0 ** np.arange(np.log2(length / _SHORTEST)):
        decay = np.exp(-np.minimum(lags / time, 100))
        match = np.abs(scipy.fft.rfft(cross * decay, size, axis=0)) ** 2
        power = 2 * scipy.fft.rfft(own * decay, size, axis=0).real - own[0]
        scores = match * -np.expm1(-2 / time) / np.maximum(power, 1e-12 * own[0] + 1e-300)
        scores[angles * time < 3] = 0  # these hardly oscillate
        for rate in np.log(np.array(rejected, dtype=complex)):
            scores[np.abs(angles - rate.imag) < 5 * (1 / time - rate.real)] = 0
        place, channel = np.unravel_index(scores.argmax(), scores.shape)
        if scores[place, channel] > best:
            best = scores[place, channel]
            found = complex(np.exp(1j * angles[place] - 1 / time))
    return found


def _smooth_weights(fit: Regression, angles: Array) -> Array:
    """Return one over the noise spectrum without its peaks, which may be what is looked for."""
    coarse = np.pi * 2 ** np.linspace(-12, 0, 241)
    octaves = scipy.ndimage.median_filter(fit.whitener.gain(coarse), 31, mode="mirror")
    return np.interp(angles, coarse, octaves**2)


def _spectra(fit: Regression, length: int, size: int) -> tuple[Array, Array]:
    """Return the inputs' cross spectra (angle, input) with the residual, and their own."""
    cross, own = np.zeros((2, size // 2 + 1, fit.experiments[0].u.shape[1]), dtype=complex)
    for (u, y), residual in zip(fit.experiments, fit.residuals, strict=True):
        errors, known = np.zeros((len(y), 1)), np.isfinite(y)
        errors[known, 0] = residual
        for start in range(0, len(y), length):
            piece = slice(start, start + length)
            inputs = scipy.fft.rfft(u[piece] - u[piece].mean(axis=0), size, axis=0)
            cross += scipy.fft.rfft(errors[piece], size, axis=0) * inputs.conj()
            own += np.abs(inputs) ** 2 * known.mean()
    return cross, own
