"""Detection of an input that follows the output.

- An input that is logged late: the cross-correlation of the prewhitened signals (Box and Jenkins,
  1970) peaks at a negative lag.
- A closed loop without external excitation: a low-order law R(q) u = -S(q) y fits almost exactly.
  Such a record identifies minus one over the controller, whatever the plant (Ljung, 1999).
  A historian's compression hides that from sample to sample, but not over longer spans.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ...arguments import Array
from ...estimation.autoregression import Arx, fit_arx
from ...estimation.linalg import regress, triangle
from ...signals import is_single_sine
from ...spelling import in_python
from .trace import SHORTEST_STRETCH, Finding, Stretch, Trace, correlations

#: Significance threshold of a correlation, in standard deviations; enough for thousands of lags.
_SIGNIFICANT = 6.0
#: A correlation below this is too weak to spoil a model.
_WEAK = 0.1
#: A peak at a negative lag must be this many times what the causal response could produce there.
_DOMINANT = 2.0
#: An input that is held, or at an extreme, in this fraction of the samples is not computed by a
#: linear controller.
_HELD = 0.5
#: Lags of a PID controller with a filter and a sample of delay, and of the input's AR model.
_CONTROLLER_LAGS, _AR_LAGS = 3, 16
#: Largest residual of a control law over that of the AR model: (normally, if due to rounding).
_LAW_RESIDUAL, _ROUNDED_LAW_RESIDUAL = 0.15, 0.7
#: A set point counts as constant below this fraction of the output's variance.
_FIXED_SET_POINT = 0.1
#: An input whose AR residual is below this fraction of its steps is a sum of a few sines,
_PREDICTABLE = 0.03
#: and one whose AR residual is above this fraction of its standard deviation is white.
_WHITE = 0.95
#: A controller integrates if its DC gain is this many times its least gain.
_INTEGRATES = 30.0
#: No controller has complex zeros this near the unit circle, short of a notch.
_UNDAMPED = 0.01
#: A step under this many quantisation steps is one count of the sensor.
_ONE_COUNT = 1.5
#: A log is compressed if this fraction of its samples lie on a line with their neighbours.
_COMPRESSED = 0.3
#: Over one of these spans, a PI law then leaves under this fraction of what a P law does.
_SPANS, _PI_RESIDUAL = (8, 32, 128), 0.6
_NOWHERE = np.zeros(0, dtype=int)


def input_follows_output(channel: Trace) -> Finding | None:
    """Find an input that follows the output: a controller's, or one that is logged late."""
    part = channel.longest
    if part is None:
        return None
    for index, (u, lead) in enumerate(zip(part.u.T, _leads(part), strict=True)):
        row = channel.input_row(index)
        name = f"Input {channel.labels[row]!r}"
        # A controller without delay looks like a feedthrough that explains the whole output.
        direct = abs(part.model.taps[1 + index, 0]) > part.model.rms
        exact = (lead or direct) and not _is_held(u) and _is_controller(part, index)
        if exact or _is_compressed_pi(part.y, u):
            message = (
                f"{name} is a fixed function of {channel.labels[channel.row]!r} and the past, as "
                "in a closed loop with a constant set point. Such a record fits minus one over "
                "the controller, whatever the plant. If a controller was running, do not use "
                "this model: record again with steps in the set point, or a test signal added."
            )
            return Finding("follows the output", row, _NOWHERE, message)
        if lead and (samples := part.stride * _logging_delay(part, index, channel.quantum)):
            aligned = f"iddata(y[:-{samples + 1}], u[{samples + 1}:], dt)"
            message = (
                f"{name} seems to be logged late: {channel.labels[channel.row]!r} moves about "
                f"{samples} sample(s) ahead of it, which no causal model can follow. Align the "
                f"clocks, as in {in_python(aligned)}, and add the plant's true dead time to that "
                "shift."
            )
            return Finding("logged late", row, _NOWHERE, message)
    return None


def _leads(part: Stretch) -> Array:
    """Tell for each input whether its later moves correlate with the prediction errors."""
    rows = np.empty((1 + part.u.shape[1], len(part.y) - 1))
    rows[0], rows[1:] = part.errors[1:], (part.u[1:] - part.u[:-1]).T
    length = scipy.fft.next_fast_len(rows.shape[1], real=True)
    spectra = scipy.fft.rfft(rows, length)
    products = scipy.fft.irfft(spectra[1:] * spectra[0].conj(), length)[:, 1 : length // 4]
    energy = np.einsum("ct,ct->c", rows, rows)
    # A lower threshold than in `_logging_delay`, as the input's moves are not whitened here.
    limit = 0.8 * _SIGNIFICANT * np.sqrt(energy[0] * energy[1:] / length)
    return (np.abs(products).max(axis=1) > limit) & (not part.is_exact)


def _is_held(u: Array) -> bool:
    kept, extreme = u[1:] == u[:-1], (u == u.min()) | (u == u.max())
    return int(max(kept.sum(), extreme.sum())) > _HELD * len(u)


def _logging_delay(part: Stretch, index: int, quantum: float) -> int:
    """Return the samples by which the output's response begins before the input, or 0."""
    signals = part.signals()[0][[0, 1 + index]]
    y, u = (fit_arx(row[None], part.lags, part.rows).errors for row in signals)
    both = correlations(y, u[None])[0]
    causal, ahead = both[: len(y) // 2], both[: -len(y) // 4 : -1]
    peak, strongest = int(np.abs(ahead).argmax()), np.abs(causal).max()
    # An autocorrelated input spreads the causal response to other lags.
    autocorrelation = np.abs(correlations(u, u[None])[0, 1 : len(u) // 2]).max()
    # Feedback acts at once, and against the plant's response; it may also hide that response.
    same_sign = _is_held(part.u[:, index]) and ahead[peak] * causal[: part.lags].sum() > 0
    if not same_sign and peak == 0:
        return 0
    floor = max(_SIGNIFICANT / np.sqrt(len(y)), _WEAK)
    if abs(ahead[peak]) < max(
        floor, _DOMINANT * strongest * (autocorrelation if same_sign else 1.0)
    ):
        return 0
    # One count of a coarse sensor may trip a thermostat, or coincide with a rare move by chance.
    moves = np.flatnonzero(np.diff(part.u[peak + 1 :, index]))
    counts = np.abs(np.diff(part.y))[moves] / quantum
    if (peak == 0 or len(moves) < _SIGNIFICANT**2) and np.median(counts) < _ONE_COUNT:
        return 0
    onset = peak
    while onset + 1 < len(ahead) and abs(ahead[onset + 1]) > max(floor, abs(ahead[peak]) / 2) / 2:
        onset += 1
    return onset + 1


def _is_controller(part: Stretch, index: int) -> bool:
    """Tell whether a controller of low order, with a constant set point, gives the input."""
    y, u = part.signals()[0][[0, 1 + index]]
    ar_rms = fit_arx(u[None], min(_AR_LAGS, len(u) // 10), part.rows).rms
    if ar_rms < _PREDICTABLE * np.diff(u).std():
        return False
    for lags in range(_CONTROLLER_LAGS + 1):  # spare lags would leave the gains undetermined
        law = fit_arx(np.array([u, y]), lags, part.rows)
        rounding = np.linalg.norm(law.taps * [[_quantum(u)], [_quantum(y)]]) / 2
        allowed = min(max(_LAW_RESIDUAL * ar_rms, rounding), _ROUNDED_LAW_RESIDUAL * ar_rms)
        if law.rms < allowed and _set_point_variance(law, y) < _FIXED_SET_POINT:
            break
    else:
        return False
    if abs(law.taps[1, 0]) < _WEAK * np.abs(law.taps[1]).max():  # the output comes first
        return True
    # Otherwise this may be the inverse of a plant with feedthrough and little noise. Require a
    # coloured input, and a law that is static, integrates, or is exact to the logged digits.
    poles, zeros = np.abs(scipy.fft.rfft(law.taps, 64))
    integrates = zeros[0] > _INTEGRATES * poles[0] * (zeros / poles).min()
    return ar_rms < _WHITE and (lags == 0 or integrates or 1e-6 < law.rms < rounding)


def _is_compressed_pi(y: Array, u: Array) -> bool:
    """Tell whether a PI law with a constant set point gives the input of a compressed log."""
    straight = [np.abs(np.diff(each, 2)) < 1e-4 * np.ptp(each) for each in (u, y)]
    if any(each.mean() < _COMPRESSED for each in straight) or is_single_sine(u):
        return False
    bends = int(np.count_nonzero(~straight[0]))
    signals = np.column_stack([np.arange(len(y)), y, np.cumsum(y - y.mean()), u])
    for span in (each for each in _SPANS if min(bends, len(u) // each) > SHORTEST_STRETCH / 2):
        changes = signals[span:] - signals[:-span]
        factor = triangle(changes)
        (_, Kp, Ki), left = regress(factor[:, :3], factor[:, 3:])[:, 0], factor[2:, 3]
        # A lag's inverse would have the second term with the opposite sign.
        if Kp * Ki > 0 and abs(left[1]) < _PI_RESIDUAL * np.linalg.norm(left):
            return True
    return False


def _set_point_variance(law: Arx, y: Array) -> float:
    """Return the variance of the set point that a law's errors imply, over the output's."""
    # A law can also absorb a sinusoidal set point, by a pair of zeros on the unit circle.
    if any(abs(zero.imag) > 0 and abs(abs(zero) - 1) < _UNDAMPED for zero in np.roots(law.taps[1])):
        return 1.0
    errors, Y = scipy.fft.rfft(np.array([law.errors, y]) * np.hanning(len(y)))[:, 1:]
    set_point = errors / scipy.fft.rfft(law.taps[1], len(y))[1:]
    return float(np.sum(np.abs(set_point) ** 2) / np.sum(np.abs(Y) ** 2))


def _quantum(signal: Array) -> float:
    """Return the step to which a signal is rounded, or 0 if it is not."""
    steps = np.abs(np.diff(signal))
    smallest = float(steps.min(where=steps > 0, initial=np.inf))
    # Without rounding, the smallest step is an accident and does not recur.
    return smallest if np.count_nonzero(np.abs(steps - smallest) < 1e-6 * smallest) > 2 else 0.0
