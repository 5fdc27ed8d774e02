"""Resonances that a model lacks, found in its residual by matching pursuit (Mallat and Zhang 1993).

Each damped oscillation is scored by how well the input, passed through it, matches the residual.
One FFT gives the scores of all frequencies for one damping.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arguments import Array
from ..statespace.unit_circle import resolution
from .autoregression import Whitener

#: Long records are correlated in pieces of this many samples.
_PIECE = 16_384
#: The shortest time constant, in samples. Anything faster is no line.
_SHORTEST = 16
#: The chance that noise with a smooth spectrum passes for a resonance, which costs one more fit.
_FALSE_ALARM = 0.02
#: Real noise has peaks that stand this far above its smoothed spectrum.
_MARGIN = 2.0


class ResidualSpectra:
    """The inputs' cross spectra with one output's residual, and their own.

    Parameters
    ----------
    runs : sequence of (ndarray, ndarray)
        Each experiment's inputs (T, m) and residual (T,), which is NaN where it is not known.
    whitener : Whitener
        The residual's autoregression.
    """

    def __init__(self, runs: Sequence[tuple[Array, Array]], whitener: Whitener) -> None:
        self.whitener, self.length = whitener, min(max(len(e) for _, e in runs), _PIECE)
        self.size = scipy.fft.next_fast_len(4 * self.length, real=True)
        self.angles = 2 * np.pi * scipy.fft.rfftfreq(self.size)
        self.cross, self.own = np.zeros((2, len(self.angles), runs[0][0].shape[1]), dtype=complex)
        for u, residual in runs:
            errors, known = np.nan_to_num(residual)[:, None], np.isfinite(residual).mean()
            for start in range(0, len(errors), self.length):
                piece = slice(start, start + self.length)
                inputs = scipy.fft.rfft(u[piece] - u[piece].mean(axis=0), self.size, axis=0)
                self.cross += scipy.fft.rfft(errors[piece], self.size, axis=0) * inputs.conj()
                self.own += np.abs(inputs) ** 2 * known

    def clearest_pole(
        self, avoided: Sequence[complex] = (), *, faint: bool = False
    ) -> complex | None:
        """Return the logarithm of the clearest resonance's pole, away from these logarithms.

        It must stand out from the noise, unless `faint`. Then it must have four samples a period
        or more, since rounding a slow signal makes faint lines that are faster.
        """
        # One over the noise spectrum without its peaks, which may be what is looked for.
        coarse = np.pi * 2 ** np.linspace(-12, 0, 241)
        octaves = scipy.ndimage.median_filter(self.whitener.gain(coarse), 31, mode="mirror")
        weights = np.interp(self.angles, coarse, octaves**2)
        cross, own = (self._correlation(each, weights) for each in (self.cross, self.own))
        # Under noise alone each score is exponential with mean 1; about `length` are independent.
        best = 0.0 if faint else _MARGIN * np.log(self.length * cross.shape[1] / _FALSE_ALARM)
        found = None
        for time in _SHORTEST * 2.0 ** np.arange(np.log2(1 / resolution(self.length) / _SHORTEST)):
            match = np.abs(self._windowed(cross, time)) ** 2
            scores = match * -np.expm1(-2 / time) / self._power_near(own, time)
            scores[self.angles * time < 3] = 0  # these hardly oscillate
            scores[faint & (self.angles > np.pi / 2)] = 0
            for rate in avoided:
                scores[np.abs(self.angles - rate.imag) < 5 * (1 / time - rate.real)] = 0
            place, channel = np.unravel_index(scores.argmax(), scores.shape)
            if scores[place, channel] > best:
                best, found = scores[place, channel], complex(-1 / time, self.angles[place])
        return found

    def excitation(self, time: float) -> Array:
        """Return the inputs' power over the noise's, for a resonance with this time constant."""
        own = self._correlation(self.own, self.whitener.gain(self.angles) ** 2)
        return self._power_near(own, time)

    def _correlation(self, spectra: Array, weights: Array) -> Array:
        return scipy.fft.irfft(spectra * weights[:, None], self.size, axis=0)[: self.length]

    def _windowed(self, correlation: Array, time: float) -> Array:
        window = decay(np.arange(self.length) / time)[:, None]
        return scipy.fft.rfft(correlation * window, self.size, axis=0)

    def _power_near(self, correlation: Array, time: float) -> Array:
        """Return a spectrum, averaged over the bandwidth of a resonance with this time constant."""
        power = 2 * self._windowed(correlation, time).real - correlation[0]
        return np.maximum(power, 1e-12 * correlation[0] + 1e-300)


def decay(exponents: Array) -> Array:
    """Return exp(-exponents), kept from underflow, where arithmetic is very slow."""
    return np.exp(-np.minimum(exponents, 100))
