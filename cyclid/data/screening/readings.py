"""Faults of a sensor or a logger that show in the values themselves.

A plant can also jump, rest or sit at a limit, so each check ends by testing whether the input
explains what it found. Bad readings become missing samples. Where the plant did not respond at
all (`unused_buffer`, `mechanical_stop`), the inputs are cut out too.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, binary_opening

from ...arguments import Array
from ...estimation.autoregression import fit_arx
from ...spelling import in_python
from ...statespace.unit_circle import resolution
from .trace import SHORTEST_STRETCH, Finding, Stretch, Trace, listed, peak_correlation, runs_of

#: A reading jumps if it moves this many times as far as the steps around it.
_JUMP = 4.0
#: Samples on either side that show how a channel moves around an event.
_AROUND = 10
#: An event that correlates this well with an input is the plant's response to it.
_CAUSED = 0.7
#: An output that correlates this well with an input is a static plant's, and holds when that does.
_STATIC = 0.95
#: A signal that moves by this many quantisation steps does not repeat a value by rounding.
_RESOLVED = 2.5
#: A signal that arrives at a value with this fraction of its mean step has not settled there.
_AT_SPEED = 0.1
#: Resolved readings repeat by chance one time in ten at most, so hardly ever this often in a row.
_FEWEST_REPEATS = 8
#: Such a run is a fault if fewer than this many are expected by chance.
_BY_CHANCE = 1e-3
#: A limit is read this many times as often as the next value, and in this fraction of the samples.
_PILE_UP, _LEAST_CLIPPED = 4, 0.005
#: A wrap moves more than this fraction of the range, and no other step more than the rest.
_WRAP = 0.65
#: Periods of angles and counters. An estimate within this tolerance of one is taken to be it.
_PERIODS = np.array([np.pi, 2 * np.pi, 1, 100, 180, 360, 1000, *2.0 ** np.arange(8, 33)])
_PERIOD_TOLERANCE = 0.02
#: What loggers write for "no reading", without the sign.
_CODES = (999, 999.9, 9999, 99999, 32767, 32768, 65535, 9.9e37)
#: This fraction of a slow sensor's readings last its usual interval, to within a sample.
_REGULAR = 0.8
#: A stretch that is cut out has at least this many samples, and this margin on either side.
_SHORTEST, _MARGIN = 10, 8
#: An output on a stop is within this fraction of its range, plus this many mean steps, of its end.
_AT_END, _NOISE_STEPS = 0.01, 6.0
#: Those samples each add this many times the usual squared residual to an ARX model's fit.
_UNEXPLAINED = 3.0


def unused_buffer(channel: Trace) -> Finding | None:
    """Find a tail of zeros in all channels, which the output enters with a jump."""
    if channel.y[-1] or channel.u[-1].any():
        return None
    u = channel.u[channel.times(np.arange(len(channel.y)))]
    last = int(np.flatnonzero((channel.y != 0) | u.any(axis=1))[-1])
    tail, steps = np.arange(last + 1, len(channel.y)), channel.steps
    if last == 0 or len(tail) < _SHORTEST or steps[last] <= steps[:last].max():
        return None
    return _cut(channel, tail, "unused", "is zero, like an unused buffer,")


def input_code(channel: Trace) -> Finding | None:
    """Find a logger's code for "no reading" in an input, far from its other values."""
    for index, u in enumerate(channel.u.T if channel.row == 0 else ()):
        for value in (u.min(), u.max()):
            if abs(value) not in _CODES:
                continue
            others = u[u != value]
            if 2 * len(others) > len(u) and 0 < _JUMP * np.ptp(others) < abs(value - others[0]):
                samples, row = np.flatnonzero(u == value), channel.input_row(index)
                message = (
                    f"Input {channel.labels[row]!r} is {value:g}, like a code for a dropout, at "
                    f"{listed(samples)}. The model takes that as applied: fill in what was, or "
                    "cut those samples out and merge the parts."
                )
                return Finding("dropout", row, samples, message)
    return None


def dropout_code(channel: Trace) -> Finding | None:
    """Find a value that the readings only ever jump to and from: an extreme, or zero."""
    y, steps = channel.y, channel.steps
    low, high = channel.limits
    for value in (low, high, 0.0) if low < 0 < high else (low, high):
        # Fast path: the first edge alone rules out nearly every record.
        at = y == value
        first = int(at.argmax()) - 1 if not at[0] else int(at.argmin()) - 1
        if first < 0 or (steps[first] < channel.mean_step and len(channel.bounds) == 2):
            continue
        edges = np.flatnonzero(at[1:] != at[:-1])
        if len(channel.bounds) > 2:
            edges = np.setdiff1d(edges, np.array(channel.bounds) - 1)
        if not len(edges) or (value == 0 and len(edges) < 2 and low < 0 < high):
            continue
        jump = steps[edges].min()
        if jump * len(steps) < _JUMP * (channel.mean_step * len(steps) - steps[edges].sum()):
            continue
        if _is_code(channel, at, edges, jump):
            fault = f"jumps to {value:g} and back, like a code for a dropout,"
            return channel.left_out("dropout", np.flatnonzero(at), fault)
    return None


def _is_code(channel: Trace, at: Array, edges: Array, jump: float) -> bool:
    ordinary = ~(at[1:] | at[:-1])
    if ordinary.sum() < SHORTEST_STRETCH // 2:
        return False
    usual = max(np.quantile(channel.steps[ordinary], 0.98), channel.quantum)
    # The start of a transient is steep too, but goes on moving.
    beside = np.clip(np.r_[edges - 1, edges + 1], 0, len(ordinary) - 1)
    beside = channel.steps[beside[ordinary[beside]]]
    if jump < _JUMP * max(usual, np.median(beside) if len(beside) else 0.0):
        return False
    value = channel.y[at.argmax()]
    # Other readings near the value make it one of several spikes, or the far side of a wrap.
    if value != 0 and (~at & (np.abs(channel.y - value) < jump / 2)).any():
        return False
    if at.sum() == 1 and not {int(at.argmax()), int(at.argmax()) + 1} & {*channel.bounds}:
        return abs(value) in _CODES  # otherwise a spike
    part = channel.stretch_at(int(edges[0]))
    return (
        part is None or peak_correlation(1.0 * at[part.start :][: len(part.y)], part.u.T) < _CAUSED
    )


def wrapped_angle(channel: Trace) -> Finding | None:
    """Find jumps from one end of the range to the other, in a signal that is otherwise slow."""
    y, steps, span = channel.y, channel.steps, channel.limits[1] - channel.limits[0]
    if steps.max() < _WRAP * span:
        return None
    jumps = np.flatnonzero(steps > (1 - _WRAP) * span)
    if (steps[jumps] < _WRAP * span).mean() > 0.05:  # a few may come with gaps
        return None
    jumps = jumps[steps[jumps] > span / 2]
    # Spikes also cross the range, but neither stay at its far end nor come often.
    for side in (y < channel.limits[0] + span / 4, y > channel.limits[1] - span / 4):
        if np.ptp(runs_of(side), axis=0).max() <= _AROUND / 2 and side.mean() < 1 / _AROUND:
            return None
    if (period := _period(channel, jumps, span)) is None:
        return None
    turns = np.zeros(len(y))
    turns[jumps + 1] = np.sign(y[jumps] - y[jumps + 1])
    turns = np.cumsum(turns, out=turns)
    turns -= np.round(np.median(turns[: channel.bounds[1]]))
    unwrapped = y + period * turns
    for first, last in pairwise(channel.bounds[1:]):  # onto the first experiment's branch
        shift = unwrapped[first:last].mean() - unwrapped[: channel.bounds[1]].mean()
        unwrapped[first:last] -= period * np.round(shift / period)
    part = channel.stretch_at(int(jumps[0]))
    if part is None or not _unwrapping_helps(part, unwrapped[part.start :][: len(part.y)]):
        return None
    repaired, samples = channel.column.copy(), channel.times(jumps + 1)
    repaired[~np.isnan(repaired)] = unwrapped
    message = (
        f"{channel.name} wraps around by {period:g}, like an angle or a counter, at "
        f"{listed(samples)}. It is unwrapped for the model, as in {in_python('data.mended()')}. "
        "Unwrap it in the controller too."
    )
    return Finding("wrap", channel.row, samples, message, repaired)


def _period(channel: Trace, jumps: Array, span: float) -> float | None:
    """Return the period of a wrapped signal: the jump that keeps its slope continuous."""
    y = channel.y
    sides = np.clip([jumps - 1, jumps + 1], 0, len(y) - 2)
    moves = np.where(np.isin(sides, jumps), 0.0, y[sides + 1] - y[sides])
    sizes = np.abs(y[jumps + 1] - y[jumps] - moves.mean(axis=0))
    estimate, tolerance = max(float(np.median(sizes)), span), np.abs(moves).mean()
    fitting = span <= _PERIODS * (1 + 1e-3)
    fitting &= estimate + tolerance > (1 - _PERIOD_TOLERANCE) * _PERIODS
    if fitting.any():
        return float(_PERIODS[fitting].min())
    # A single jump, as from a reset, leaves from anywhere in the range.
    usual = np.delete(channel.steps, jumps).sum() / max(len(channel.steps) - len(jumps), 1)
    if len(jumps) < 2 or np.median(sizes) < span - _JUMP * usual:
        return None
    return max(estimate, span + channel.quantum)


def _unwrapping_helps(part: Stretch, unwrapped: Array) -> bool:
    """Tell whether unwrapping makes a stretch far more predictable, and leaves it a response."""
    if np.ptp(unwrapped) == 0:
        return False
    other = Stretch(unwrapped, part.u, part.start, None)
    if part.input_correlation > _STATIC and other.input_correlation < _CAUSED:
        return False
    return 2 * other.model.rms * other.std < part.model.rms * part.std


def held_readings(channel: Trace) -> Finding | None:
    """Find a sensor that is slower than the log, so that each reading is repeated."""
    repeats = channel.steps == 0
    if 2 * np.count_nonzero(repeats) < _REGULAR * len(repeats):
        return None
    changes = np.flatnonzero(~repeats)
    lengths = np.diff(changes)
    if len(lengths) < SHORTEST_STRETCH or (lengths == 1).mean() > 1 - _REGULAR:
        return None
    interval = int(np.median(lengths))
    # Rounding holds a steady ramp just as regularly, but moves it one quantum at a time.
    resolved = np.median(channel.steps[changes]) > _RESOLVED * channel.steps[changes].min()
    if not (resolved and (np.abs(lengths - interval) <= 1).mean() > _REGULAR):
        return None
    part = channel.longest
    if part is None or part.is_exact or part.input_correlation > 1 - (1 - _STATIC) / interval:
        return None
    fault = f"has a new reading only every {interval} samples or so, and repeats the last one"
    return channel.left_out("repeated reading", np.flatnonzero(repeats) + 1, fault)


def mechanical_stop(channel: Trace) -> Finding | None:
    """Find where an unstable plant rests at an end of its range, whatever the input does."""
    low, high = channel.limits
    near = _AT_END * (high - low) + _NOISE_STEPS * channel.mean_step
    if near > (high - low) / 10:
        return None
    stopped = np.zeros(len(channel.y), dtype=bool)
    for end in (low, high):
        at = binary_opening(np.abs(channel.y - end) < near, np.ones(_SHORTEST))
        at = binary_dilation(at, iterations=_MARGIN)
        if 0 < at.sum() < len(at) - SHORTEST_STRETCH and _is_stop(channel, at):
            stopped |= at
    if not stopped.any():
        return None
    fault = "rests at an end of its range, as on a stop,"
    return _cut(channel, np.flatnonzero(stopped), "stop", fault)


def _is_stop(channel: Trace, at: Array) -> bool:
    """Tell whether the other samples show an unstable plant that could not have rested there.

    One model is fitted with those samples and one without (Chow 1960). The second alone may never
    have seen that level, as when a baseline is followed by one step of the set point.
    """
    for part in channel.stretches:
        own = at[part.start :][: len(part.y)]
        if 0 < own.sum() < len(own) / 2:
            signals = part.signals()[0]
            signals[1:] = np.roll(signals[1:], 1, axis=1)  # the present input follows the output
            others = ~part.affected_by(own)
            resting = binary_erosion(own, iterations=_MARGIN, border_value=1)
            model, joint = (fit_arx(signals, part.lags, k) for k in (others, others | resting))
            unstable = np.abs(np.roots(model.taps[0])).max() > 1 + resolution(len(own))
            added = np.sum(joint.errors[others | resting] ** 2) - np.sum(model.errors[others] ** 2)
            if unstable and added > _UNEXPLAINED * resting.sum() * model.rms**2:
                return True
    return False


def _cut(channel: Trace, entries: Array, kind: str, fault: str) -> Finding:
    found = channel.left_out(kind, entries, fault)
    message = f"{channel.name} {fault} at {listed(found.samples)}. That is cut out of the record."
    return found._replace(message=message, cut=True)


def clipped_sensor(channel: Trace) -> Finding | None:
    """Find readings that pile up at an end of the range, and arrive there at speed."""
    y, steps = channel.y, channel.steps
    if steps.all():
        return None
    clipped, limits = np.zeros(len(y), dtype=bool), []
    for value, nearest in zip(channel.limits, (np.min, np.max), strict=True):
        at = y == value
        count = np.count_nonzero(at)
        if count < max(_FEWEST_REPEATS, _LEAST_CLIPPED * len(y)) or not (at[1:] & at[:-1]).any():
            continue
        entries = np.flatnonzero(at[1:] & ~at[:-1])
        if not len(entries) or count < _PILE_UP * np.count_nonzero(y == nearest(y[~at])):
            continue
        speed = np.median(np.maximum(steps[entries], steps[np.maximum(entries - 1, 0)]))
        if _is_moving(channel, speed) and not _can_be_constant(channel, int(entries[0])):
            clipped |= at
            limits.append(f"{value:g}")
    if not limits:
        return None
    advice = "If the plant itself saturates there, record again with a smaller input."
    fault = f"is clipped at {' and '.join(limits)}, as by the sensor's range,"
    return channel.left_out("clipped", np.flatnonzero(clipped), fault, advice)


def frozen_sensor(channel: Trace) -> Finding | None:
    """Find runs of one value that begin in full motion, or end with a jump to catch up."""
    steps = channel.steps
    if len(steps) - np.count_nonzero(steps) < _FEWEST_REPEATS:
        return None
    starts, stops = runs_of(steps == 0)
    lengths = stops - starts
    if not (long := lengths >= _FEWEST_REPEATS).any():
        return None
    chance = lengths[~long].sum() / (len(steps) - lengths[long].sum())
    starts, stops = starts[long], stops[long]
    # Beyond its ends, the record counts as at rest.
    padded, around = np.pad(steps, _AROUND + 1), np.arange(_AROUND)
    before = padded[starts[:, None] + 1 + around]
    after = padded[stops[:, None] + _AROUND + 2 + around]
    sudden = _is_moving(channel, np.median(before[:, -3:], axis=1))
    sudden &= _is_moving(channel, np.median(before, axis=1))
    # The more long runs are due to rounding, the likelier it is that the others are too.
    sudden &= chance ** lengths[long] * len(steps) * (1 + np.sum(~sudden)) ** 2 < _BY_CHANCE
    usual = np.maximum(np.hstack([before, after]).max(axis=1), channel.quantum)
    jumps = padded[stops + _AROUND + 1] > _JUMP * np.maximum(usual, channel.mean_step)
    frozen = np.zeros(len(channel.y), dtype=bool)
    for start, stop in zip(starts[sudden | jumps], stops[sudden | jumps], strict=True):
        frozen[start + 1 : stop + 1] = not _can_be_constant(channel, start)
    if not frozen.any():
        return None
    advice = "If it is the plant that sticks, by friction, a linear model will not show that."
    return channel.left_out("frozen", np.flatnonzero(frozen), "is frozen at one value", advice)


def _is_moving(channel: Trace, step: Array) -> Array:
    return step > max(_RESOLVED * channel.quantum, _AT_SPEED * channel.mean_step)


def _can_be_constant(channel: Trace, entry: int) -> bool:
    """Tell whether the true output can be exactly constant: a static or noise-free plant."""
    part = channel.stretch_at(entry)
    return part is None or part.is_exact or part.input_correlation > _STATIC
