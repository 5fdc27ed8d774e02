"""The terms whose sum is one channel's impulse response, each with its prior.

`FirBasis` is the TC kernel of Chen, Ohlsson and Ljung (2012): the response's increments from lag to
lag are independent. Their variance is here a learnt curve and not one exponential, and late lags
share increments, so the response may be as long as the record. `Resonance` holds the orthonormal
functions of Takenaka and Malmquist for one repeated pole.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from ...arguments import Array
from ...statespace.unit_circle import resolution
from .evidence import Posterior, Prior

#: The variance of a coefficient about which nothing is assumed, for signals of size 1.
VAGUE = 1e6
#: The longest response that is resolved, in samples. A slower plant is sampled far too fast.
MAX_MEMORY = 30_000
#: Knots beyond the record's length, as multiples of it: it shows nothing of what happens there.
_BEYOND = np.array([2, 4, 8])
#: A record is taken to last this many of the plant's time constants, unless the model is slower.
_SETTLING = 5
#: The curve of log variance against log lag has a node whenever the lag has grown by this factor.
_NODE_RATIO = 3.0
#: Mean and standard deviation of that curve's start, of its first slope, and of each change of
#: slope. They are wide, but favour a response that dies out ever faster, as a sum of modes does.
_START, _SLOPE, _BEND = (-6.0, 6.0), (0.0, 1.0), (-2.0, 1.5)
#: The same for the slope before the dead time, where there should be little or no response.
_EARLY_SLOPE = (-2.0, 2.0)
#: Functions for one resonance. Three make up for a pole that is off by about its bandwidth.
_FUNCTIONS = 3


class Term(Protocol):
    """Some fixed filters, whose coefficients are to be estimated."""

    prior: Prior
    delay: int

    def outputs(self, u: Array, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the filters' outputs from rest, (sample, filter), over consecutive spans."""

    def response(self, angles: Array) -> Array:
        """Return the frequency responses (angle, filter), at angles above zero."""


class FirBasis:
    """Piecewise-linear impulse responses: ramps from 1 at the dead time to 0 between two knots.

    Their mirror images cover the lags from `first` up to the dead time, which may be too long.
    Knots are one lag apart at first, and later a fraction 1 / `density` of the lag. The record has
    `samples`, and the model's longest time constant is `slowest`. A `block` of samples is the unit
    of time of the prior. The input first passes through a `lag` with this time constant, if any.
    """

    def __init__(
        self,
        first: int,
        delay: int,
        rows: int,
        density: float,
        slowest: float,
        block: int = 1,
        lag: float = 0.0,
    ) -> None:
        self.pole = np.exp(-1 / lag) if lag else 0.0
        samples, memory, finest = rows * block, min(rows, MAX_MEMORY) * block, max(block // 3, 1)
        late = np.r_[_knots(memory, density, finest), _BEYOND * memory]
        early = _knots(delay - first, density / 2, finest)
        self.block = block
        self.delay = delay
        self.knots = delay + 1 + late, delay - early
        self.widths = np.r_[np.diff(late), np.diff(early)]
        self.starts = np.r_[delay + late[:-1] + 1, delay - early[1:]]
        self.signs = np.r_[np.ones(len(late) - 1), -np.ones(len(early) - 1)]
        #: How many lags from the dead time each ramp is.
        self.distances = np.r_[late[:-1] + late[1:], early[:-1] + early[1:]] / 2 - 0.5
        self.prior = self._prior(max(samples / _SETTLING, slowest))

    def _prior(self, time: float) -> Prior:
        spacing = np.log(_NODE_RATIO)
        place = np.log1p(self.distances / self.block) / spacing
        count = max(int(np.ceil(place.max())) + 1, 2)
        shape = np.maximum(1 - np.abs(place[:, None] - np.arange(count)), 0)
        shape = np.c_[shape, (self.signs < 0) * (place + 0.5) * spacing]
        nodes = np.eye(count, count + 1)
        slopes = np.diff(nodes, axis=0) / spacing
        rules = np.vstack([nodes[0], slopes[0], np.diff(slopes, axis=0), np.eye(count + 1)[-1]])
        means, deviations = np.array([_START, _SLOPE, *[_BEND] * (count - 2), _EARLY_SLOPE]).T
        base = (
            np.log(self.widths / self.block**3)
            - 2 * self.distances / time
            + shape @ np.linalg.solve(rules, means)
        )
        return Prior(base, shape, rules.T / deviations**2 @ rules)

    def outputs(self, u: Array, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the filters' outputs, as differences of running sums."""
        u = scipy.signal.lfilter([1 - self.pole], [1, -self.pole], u) if self.pole else u
        # Lags beyond the input's length all see zeros, so they need no sums of their own.
        knots = [np.minimum(each, max(len(u), self.delay)) for each in self.knots]
        reach, begin, once = max(int(each.max()) for each in knots), 0, np.zeros(0)
        late, slopes = len(knots[0]) - 1, -1 / self.widths[:, None]
        length = max(span.stop - span.start for span in spans)
        for span in spans:
            if span.stop > begin + len(once):
                # Sums that start afresh now and then stay small enough to keep their digits.
                begin, stop = span.start - reach, span.stop + reach // 4
                once = np.cumsum(np.r_[np.zeros(max(-begin, 0)), u[max(begin, 0) : stop]])
                twice = sliding_window_view(np.cumsum(np.r_[once, np.zeros(length)]), length)
            now, own = span.start - begin, slice(0, span.stop - span.start, span.step)
            first = once[now - self.delay :][own]
            block = np.empty((len(slopes), len(span)))
            for part, lags in zip((block[:late], block[late:]), knots, strict=True):
                sums = twice[now - lags, own]
                np.subtract(sums[:-1], sums[1:], out=part)
            block *= slopes
            block[:late] += first
            block[late:] -= first
            yield block.T

    def response(self, angles: Array) -> Array:
        """Return the frequency responses."""
        half = angles[:, None] / 2
        means = np.sin(half * self.widths) / (self.widths * np.sin(half))
        means = means * np.exp(-1j * half * (2 * self.starts + self.widths - 1))
        lag = (1 - self.pole) / (1 - self.pole * np.exp(-2j * half))
        return (np.exp(-2j * half * self.delay) - means) / -np.expm1(-2j * half) * self.signs * lag

    def better_onset(self, estimate: Posterior) -> int:
        """Return the lag of the steepest change, if the knots there are not dense."""
        steepest = np.argmax(np.abs(estimate.mean) / self.widths)
        if self.widths[steepest] <= max(self.block // 3, 1):
            return self.delay
        return int(self.starts[steepest] + self.widths[steepest] // 2)


def _knots(length: int, density: float, finest: int) -> Array:
    knots = [0]
    while knots[-1] < length:
        knots.append(min(knots[-1] + max(finest, round(knots[-1] / density)), length))
    return np.array(knots)


class Resonance:
    """Oscillations near one complex pole, which ring for longer than `FirBasis` can follow."""

    def __init__(self, pole: complex, delay: int) -> None:
        self.pole, self.delay = pole, delay
        self.gain = np.sqrt(1 - abs(pole) ** 2)
        self.prior = Prior.common(2 * _FUNCTIONS, *_START)

    def outputs(self, u: Array, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the real and the imaginary parts of the filters' outputs."""
        blocks = (_delayed(u, self.delay, span) for span in spans)
        filtered = orthonormal_outputs(np.full(_FUNCTIONS, self.pole), blocks)
        for span, block in zip(spans, filtered, strict=True):
            yield np.hstack([block.real, block.imag])[span.step - 1 :: span.step]

    def response(self, angles: Array) -> Array:
        """Return the frequency responses."""
        back = np.exp(-1j * angles)[:, None]
        own, mirrored = (
            ((back - np.conj(p)) / (1 - p * back)) ** np.arange(_FUNCTIONS) / (1 - p * back)
            for p in (self.pole, np.conj(self.pole))
        )
        return np.hstack([own + mirrored, (own - mirrored) / 1j]) * self.gain / 2 * back**self.delay


class Ripple:
    """An oscillation that never decays, as slow PWM causes: always there, or since a move.

    A stable plant has no such response, so it counts as a disturbance.
    """

    def __init__(self, angle: float) -> None:
        self.angle, self.delay = angle, 0
        self.prior = Prior.common(4, *_START)

    def outputs(self, u: Array, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the sine and cosine, and the sums of those that begin at each move."""
        turns = np.exp(1j * self.angle * np.arange(len(u)))
        lines = np.c_[turns, turns * np.cumsum(np.diff(u, prepend=0) / turns)]
        for span in spans:
            block = lines[span.start : span.stop : span.step]
            yield np.hstack([block.real, block.imag])

    def response(self, angles: Array) -> Array:
        """Return zeros."""
        return np.zeros((len(angles), len(self.prior.base)), complex)


class Integrators:
    """Running sums of the input, once and up to `count` times. With a `pole` below 1 they leak.

    Where the input's offset is unknown, it may be `centred`. The sums of an offset can be so much
    larger than the output that rounding would hold their coefficients at zero.
    """

    def __init__(self, count: int, delay: int, pole: float = 1.0, *, centred: bool = False) -> None:
        self.count, self.delay, self.pole, self.centred = count, delay, pole, centred
        self.prior = Prior.fixed(np.full(count, VAGUE))

    def outputs(self, u: Array, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the sums."""
        last, u = np.zeros(self.count), u - u.mean() if self.centred else u
        for span in spans:
            sums = [_delayed(u, self.delay, span)]
            for start in last * self.pole:
                sums.append(scipy.signal.lfilter([1], [1, -self.pole], sums[-1], zi=[start])[0])
            block = np.transpose(sums[1:])
            last = block[-1]
            yield block[span.step - 1 :: span.step]

    def response(self, angles: Array) -> Array:
        """Return the frequency responses."""
        turn = -1j * angles[:, None]
        lag = -np.expm1(turn + np.log(self.pole))
        return np.exp(turn * self.delay) / lag ** np.arange(1, self.count + 1)


class Lags:
    """First-order lags of unit gain side by side, with these time constants in samples."""

    def __init__(self, times: Array, prior: Prior) -> None:
        self.gains, self.prior, self.delay = -np.expm1(-1 / times), prior, 1
        self.lags = [Integrators(1, self.delay, 1 - gain) for gain in self.gains]

    def outputs(self, u: Array, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the lags' outputs."""
        for parts in zip(*(lag.outputs(u, spans) for lag in self.lags), strict=True):
            yield np.hstack(parts) * self.gains

    def response(self, angles: Array) -> Array:
        """Return the frequency responses."""
        return np.hstack([lag.response(angles) for lag in self.lags]) * self.gains


def better_pole(pole: complex, estimates: Sequence[Posterior], samples: int) -> complex:
    """Return the pole that a `Resonance`'s estimates point to, if it is clearly another.

    The coefficients of a pole q fall by (q - p) / (1 - conj(p) q) from function to function.
    """
    series = np.transpose([[1, -1j] @ each.mean.reshape(2, -1) for each in estimates])
    ratio = np.vdot(series[:-1], series[1:]) / (np.vdot(series[:-1], series[:-1]) + 1e-300)
    errors = [np.linalg.norm(each.root[_FUNCTIONS - 1 :: _FUNCTIONS]) for each in estimates]
    if np.all(np.abs(ratio * series[-1]) < 3 * np.array(errors)):
        return pole  # the first function that is left out would not be significant
    ratio /= max(1.0, abs(ratio) / 0.9)
    better = (pole + ratio) / (1 + np.conj(pole) * ratio)
    # After a long move the frequency is still in doubt, so the functions stay as wide as the move.
    widest = np.exp(-abs(np.angle(better / pole)))
    return shown_by(samples, better * min(1.0, widest / abs(better)))


def shown_by(samples: int, pole: complex) -> complex:
    """Return a pole, with no less damping than a record can tell from none."""
    return complex(pole * min(1.0, np.exp(-resolution(samples) / 10) / abs(pole)))


def orthonormal_outputs(poles: Array, blocks: Iterable[Array]) -> Iterator[Array]:
    """Pass a signal, block by block, through the orthonormal filters of these poles."""
    states = np.zeros(len(poles), dtype=complex)
    for block in blocks:
        outputs = np.empty((len(poles), len(block)), dtype=complex).T
        for k, pole in enumerate(poles):
            before = states[k]
            lagged = scipy.signal.lfilter([1, 0], [1, -pole], block, zi=[pole * before])[0]
            states[k] = lagged[-1]
            outputs[:, k] = np.sqrt(1 - abs(pole) ** 2) * lagged
            block = np.append(before, lagged[:-1]) - np.conj(pole) * lagged  # the all-pass
        yield outputs


def _delayed(u: Array, delay: int, span: range) -> Array:
    """Return the delayed input at every sample of the blocks that end at the span's samples."""
    first = span.start - span.step + 1
    known = u[max(first - delay, 0) : max(span.stop - delay, 0)]
    return np.r_[np.zeros(span.stop - first - len(known)), known]
