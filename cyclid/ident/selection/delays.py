"""First guesses at each input's dead time, from simple models that are fitted at every delay.

A dead time only shifts a response, so one cross-correlation gives the fit at all delays.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.signal import lfilter

from ...arguments import Array
from ...estimation.lines import decay
from ..pem.sections import Modes, Sections
from ..pem.starts import Delays
from ..record import ScaledRecord

#: The longest dead time that is searched for: in samples, and as a fraction of the record.
_MAX_DELAY, _MAX_FRACTION = 2000, 0.25
#: Drift slower than this many radians in the record is filtered out of both signals.
_DRIFT = 20.0
#: The lags in the chain of `guess_delays`.
_CHAIN = 2
#: Neighbouring time constants of `two_lags` differ by about this factor.
_LAG_RATIO = 3.0


def longest_delay(record: ScaledRecord) -> int:
    """Return the longest dead time that is searched for in a record."""
    return min(_MAX_DELAY, int(_MAX_FRACTION * record.longest))


def guess_delays(record: ScaledRecord) -> tuple[int, ...]:
    """Return the delay, in samples, behind which each input explains most of the outputs.

    The model is a chain of equal lags, and one cross-correlation fits it at every delay.
    """
    length = record.longest
    reach = longest_delay(record) + 1
    size = scipy.fft.next_fast_len(length + reach, real=True)
    poles = np.r_[0, np.exp(-1 / np.geomspace(1, length / 4, max(int(np.log2(length)) - 2, 2)))]
    shape = len(poles), record.ninputs, reach, _CHAIN
    sums, grams = np.zeros((*shape, record.noutputs)), np.zeros((*shape, _CHAIN))
    for z in record.runs:
        decay = np.exp(-_DRIFT / length)
        signals = lfilter([1, -1], [1, -decay], (z - z[0]).T)
        # What is left of an offset in the input, and of the ramp that it gives an integrator.
        fading = decay ** np.arange(len(z))
        rest = np.linalg.qr(np.column_stack([fading**0, fading, fading * np.arange(len(z))]))[0]
        signals -= signals @ rest @ rest.T
        outputs = scipy.fft.rfft(signals[record.ninputs :], size)
        # Behind a delay of d, the last d samples of a response fall after the record.
        ends = np.maximum(len(z) - 1 - np.arange(reach), 0)
        for index, pole in enumerate(poles):
            chain = [signals[: record.ninputs]]
            for _ in range(_CHAIN):
                chain.append(lfilter([0, 1 - pole], [1, -pole], chain[-1]))
            lagged = np.stack(chain[1:], axis=1)
            lagged -= lagged @ rest @ rest.T
            spectra = scipy.fft.rfft(lagged, size).conj()[:, :, None] * outputs
            sums[index] += scipy.fft.irfft(spectra, size)[..., :reach].transpose(0, 3, 1, 2)
            products = (lagged[:, :, None] * lagged[:, None]).cumsum(axis=-1)
            grams[index] += products[..., ends].transpose(0, 3, 1, 2)
    floor = 1e-9 * grams[:, :, :1, :1, :1] + 1e-100
    explained = (sums * np.linalg.solve(grams + floor * np.eye(_CHAIN), sums)).sum(axis=3)
    return tuple(explained.max(axis=0).sum(axis=2).argmax(axis=1).tolist())


class TwoLags(NamedTuple):
    """Two lags and a dead time for each input. The gains are left to be solved for."""

    sections: Sections
    delays: Delays


def two_lags(record: ScaledRecord, delays: Delays | None) -> TwoLags:
    """Fit two lags and a dead time by least squares on a grid, as one would in a spreadsheet.

    The slowest lag on the grid is an integrator to this record. Given `delays` are kept.
    """
    reach = 1 + (longest_delay(record) if delays is None else max(delays))
    count = int(np.log(3 * record.longest) / np.log(_LAG_RATIO)) + 2
    best = -np.inf, np.zeros(2), np.zeros(record.ninputs, int)
    for times in combinations_with_replacement(np.geomspace(1, 3 * record.longest, count), 2):
        # Equal lags are set apart, since each needs a mode of its own.
        rates = np.array([1.2, 1]) / times
        explained = _explained(record, rates, reach)
        own = explained.argmax(axis=1) if delays is None else np.array(delays)
        if (total := explained[np.arange(len(own)), own].sum()) > best[0]:
            best = total, np.exp(-rates), own
    direction = np.linalg.eigh(record.y.T @ record.y)[1][:, -1]
    modes = Modes(best[1] + 0j, np.tile(direction + 0j, (2, 1)), np.ones((2, record.ninputs)))
    D = np.zeros((record.noutputs, record.ninputs))
    return TwoLags(Sections.of(modes, D), tuple(best[2].tolist()))


def _explained(record: ScaledRecord, rates: Array, reach: int) -> Array:
    """Return the outputs' squares (input, delay) that these lags and a free start explain."""
    along = np.zeros((record.ninputs, record.noutputs, reach))
    energy, offsets = np.zeros((record.ninputs, reach)), 0.0
    for span in record.spans:
        u, y = record.u[span], record.y[span]
        time, size = np.arange(len(u)), scipy.fft.next_fast_len(len(u) + reach, real=True)
        free = [0.0] if span.start in record.resting else [0.0, *rates]
        basis = np.linalg.qr(decay(np.outer(time, free)))[0]
        fitted = basis.T @ y
        response = (u - u[0]).T
        for pole, taps in zip(np.exp(-rates), ([1], [0, 1]), strict=True):
            response = lfilter(taps, [1, -pole], response * (1 - pole))
        spectra = scipy.fft.rfft(np.hstack([y - basis @ fitted, basis]).T, size)
        sums = scipy.fft.irfft(scipy.fft.rfft(response, size).conj()[:, None] * spectra, size)
        along += sums[:, : record.noutputs, :reach]
        # Behind a delay of d, the last d samples of a response fall after the record.
        energy += np.cumsum(response**2, axis=1)[:, np.maximum(len(u) - 1 - np.arange(reach), 0)]
        energy -= np.sum(sums[:, record.noutputs :, :reach] ** 2, axis=1)
        offsets += np.sum(fitted**2)
    floor = 1e-9 * np.abs(energy).max() + 1e-100
    return np.sum(along**2, axis=1) / (np.abs(energy) + floor) + offsets / record.ninputs
