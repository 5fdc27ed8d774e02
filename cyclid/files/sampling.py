"""Put the rows of a log on an even grid, or say in which row that fails."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arguments import Array, check_size
from ..errors import DataError, warn

#: How far a step may be from the sample time, as a share of it.
JITTER = 0.2
#: How far the mean step of a tenth of the record may be from that of the whole.
DRIFT = 0.05
#: Filling more samples in a row than this gives a warning.
_LONG_HOLE = 10
#: What a time column with no stated unit may be in, as multiples of the second.
_UNIT_RATIOS = (1e-9, 1e-6, 1e-3, 60.0, 3600.0, 86400.0)

_FILL = "Pass fill='auto' to interpolate"


@dataclass
class Log:
    """Signals that share their rows.

    Attributes
    ----------
    source : str
        The file, as messages call it.
    signals : list of ndarray
        The channels, NaN where a value is missing.
    held : list of bool
        For each channel, whether it keeps its value between samples.
    rows : ndarray
        Each sample's row in the file.
    time : ndarray, optional
        The stamps in seconds, or the counts of a row counter.
    unit : {"seconds", "assumed", "count"}
        Whether the file states the unit of `time`, leaves it open, or only counts rows.
    origin : float
        The seconds taken off `time`.
    """

    source: str
    signals: list[Array]
    held: list[bool]
    rows: Array
    time: Array | None = None
    unit: str = "seconds"
    origin: float = 0.0

    def take(self, keep: Array | slice) -> Log:
        """Return some of the rows."""
        time = None if self.time is None else self.time[keep]
        signals = [signal[keep] for signal in self.signals]
        return replace(self, signals=signals, rows=self.rows[keep], time=time)


@dataclass
class Grid:
    """Evenly sampled signals. `step` and `start` are None where the file does not give them."""

    source: str
    signals: list[Array]
    held: list[bool]
    step: float | None = None
    start: float | None = None


def to_grid(log: Log, dt: float | None, fill: bool) -> Grid:
    """Check a log's sampling, and with `fill` mend it."""
    if log.time is None:
        return Grid(
            log.source, _filled(log, np.arange(len(log.rows))) if fill else log.signals, log.held
        )
    _check_order(log, log.time)
    start = log.origin + float(log.time[0])
    step = _coarse_step(log, log.time, dt)
    if step is None:
        log = _without_repeats(log, log.time)
    assert log.time is not None
    slots: Array | None = np.arange(len(log.time), dtype=np.int32)
    if step is None:
        slots, step = _slots(log, log.time, fill)

    scale = _unit_ratio(log, step, dt)
    differs = dt is not None and log.unit != "count" and abs(dt / (step * scale) - 1) > 0.02
    if fill and (slots is None or differs):
        step = dt / scale if dt is not None and log.unit != "count" else step
        signals = _resampled(log, log.time, step)
    else:
        assert slots is not None
        signals = _filled(log, slots) if fill else log.signals
        if differs:
            warn(
                f"{log.source}: dt={dt:g} was used, but the time column steps by {step:g}. Leave "
                "dt out to follow the file, or pass time=None to ignore the column. To change the "
                "rate, use .resample(dt)."
            )
    if log.unit == "count":
        return Grid(log.source, signals, log.held)
    return Grid(log.source, signals, log.held, step * scale, start * scale)


def _unit_ratio(log: Log, step: float, dt: float | None) -> float:
    """Return the unit that `dt` implies for stamps that state none."""
    if dt is None or log.unit != "assumed":
        return 1.0
    return next((ratio for ratio in _UNIT_RATIOS if abs(dt / (step * ratio) - 1) < 0.1), 1.0)


def _check_order(log: Log, time: Array) -> None:
    wild = np.flatnonzero((np.abs(time) > 1e30) | ((np.abs(time) < 1e-30) & (time != 0)))
    if len(wild):
        raise DataError(
            f"In {log.source}, {time[wild[0]]:g} at row {log.rows[wild[0]]} is no time. Mend the "
            "file, or pass time=None and dt."
        )
    back = np.flatnonzero(np.diff(time) < 0)
    if len(back):
        k = back[0]
        raise DataError(
            f"In {log.source}, time runs backwards at row {log.rows[k + 1]}, from {time[k]:.10g} "
            f"to {time[k + 1]:.10g}. If a new run starts there, read one run, as with "
            f"rows=(None, {log.rows[k]}); if the rows are out of order, sort them by time; to "
            "ignore the column, pass time=None and dt."
        )


def _coarse_step(log: Log, time: Array, dt: float | None) -> float | None:
    """Return the sample time if the stamps are an even grid, rounded to too few digits."""
    steps = np.diff(time)
    shortest, longest, mean = steps.min(), steps.max(), steps.mean()
    tick = longest - shortest
    if longest == 0:
        raise DataError(
            f"In {log.source}, the time never advances. Choose another column with time=, or pass "
            "time=None and dt."
        )
    if tick <= JITTER * mean:
        return None
    two_sizes = (np.minimum(steps - shortest, longest - steps) < 1e-3 * tick).all()
    rounded = two_sizes and np.abs(_off_line(time, np.arange(len(time)))).max() <= 1.01 * tick
    # Steps of 0 and 1 ticks could be repeats, and steps of 1 and 2 gaps: only dt can tell.
    if rounded and shortest > 1.5 * tick:
        return _mean_step(time, np.arange(len(time)))
    repeats = np.count_nonzero(steps == 0)
    common = min(np.count_nonzero(steps < mean), np.count_nonzero(steps > mean)) > 2
    if dt is not None and rounded and common and abs(dt - mean) * len(steps) <= 1.01 * tick:
        return dt
    if repeats > max(2, 0.25 * len(steps)):
        raise DataError(
            f"In {log.source}, {repeats} of {len(time)} time stamps repeat the one before, first "
            f"at row {log.rows[np.argmin(steps) + 1]}: they have too few digits for the sampling "
            f"rate. Pass time=None and the true dt, which is about {mean:.3g}."
        )
    return None


def _without_repeats(log: Log, time: Array) -> Log:
    """Of rows with one stamp keep the last, unless a step next to them has room for both."""
    steps = np.diff(time)
    repeats = np.flatnonzero(steps == 0)
    if not len(repeats):
        return log
    usual = np.median(steps[steps > 0])
    double = np.append(np.abs(steps / usual - 2) < 2 * JITTER, False)
    time, keep = time.copy(), np.ones(len(time), dtype=bool)
    for k in repeats:
        if double[k + 1]:
            time[k + 1] += steps[k + 1] / 2
            double[k + 1] = False
        elif double[k - 1]:
            time[k] -= steps[k - 1] / 2
        else:
            keep[k] = False
    dropped = int(np.count_nonzero(~keep))
    outcomes = [
        f"{dropped} row(s) were left out in favour of the last with that stamp" * bool(dropped),
        f"{len(repeats) - dropped} were moved to a free instant next to it"
        * (dropped < len(repeats)),
    ]
    warn(
        f"{log.source}: the time stamp is repeated at row {log.rows[repeats[0] + 1]} "
        f"({len(repeats)} repeat(s) in all); {', and '.join(filter(None, outcomes))}."
    )
    return replace(log, time=time).take(keep)


def _slots(log: Log, time: Array, fill: bool) -> tuple[Array | None, float]:
    """Return each row's place on an even grid and the grid's step; no places if there is none."""
    steps = np.diff(time)
    usual = float(np.quantile(steps, 0.5, method="lower"))
    usual = float(steps[np.abs(steps / usual - 1) < 2 * JITTER].mean())
    counts = np.maximum(np.rint(steps / usual), 1)
    odd = np.abs(steps / usual - counts) > JITTER * np.sqrt(counts) + 1e-9
    uneven = int(np.argmax(odd)) if odd.any() else _rate_change(steps / counts)
    if uneven is not None:
        if fill:
            return None, _rounded(usual, 0.01 * usual)
        raise DataError(
            f"{log.source} is sampled unevenly: the step to row {log.rows[uneven + 1]} is "
            f"{steps[uneven]:.4g}, where the usual one is {usual:.4g} (they range from "
            f"{steps.min():.4g} to {steps.max():.4g}). {_FILL} onto an even grid, with dt to set "
            "its step, or time=None and dt if only the stamps are off."
        )
    gaps = np.flatnonzero(counts > 1)
    if len(gaps) and not fill:
        k = gaps[0]
        raise DataError(
            f"{log.source} has a gap before row {log.rows[k + 1]}: the time jumps from "
            f"{time[k]:.10g} to {time[k + 1]:.10g}, so {counts[k] - 1:.0f} sample(s) are missing "
            f"({len(gaps)} gap(s) in all). {_FILL} them, or read one stretch, as with "
            f"rows=({log.rows[k + 1]}, None)."
        )
    slots = np.concatenate([[0], np.cumsum(counts)])
    return slots, _mean_step(time, slots)


def _rate_change(steps: Array) -> int | None:
    """Return a step in a stretch whose rate differs from the record's, if there is one."""
    length = max(len(steps) // 10, 20)
    if len(steps) < 2 * length:
        return None
    means = steps[: len(steps) // length * length].reshape(-1, length).mean(axis=1)
    deviations = np.abs(means / np.median(steps) - 1)
    if np.ptp(means) <= 2 * DRIFT * steps.mean():
        return None
    return int(np.argmax(deviations > 0.8 * deviations.max())) * length + length // 2


def _off_line(time: Array, slots: Array) -> Array:
    return time - time[0] - slots * ((time[-1] - time[0]) / slots[-1])


def _mean_step(time: Array, slots: Array) -> float:
    """Return the mean step, with no more digits than the stamps can vouch for."""
    scatter = np.abs(_off_line(time, slots)).max() + 2 * np.spacing(np.abs(time[[0, -1]]).max())
    step = float((time[-1] - time[0]) / slots[-1])
    return _rounded(step, min(2 * scatter / slots[-1], 0.01 * step))


def _rounded(value: float, tolerance: float) -> float:
    shortest_first = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((near for near in shortest_first if abs(near - value) <= tolerance), value)


def _filled(log: Log, slots: Array) -> list[Array]:
    """Fill the empty cells and the slots that have no row."""
    return _interpolated(log, slots, float(slots[-1]) + 1)


def _resampled(log: Log, time: Array, step: float) -> list[Array]:
    positions = (time - time[0]) / step
    count = np.floor(positions[-1] + 1e-6) + 1
    if count < 2:
        raise DataError(f"dt={step:g} leaves fewer than two samples. Choose a shorter one.")
    if count < len(time) / 2:
        warn(
            f"{log.source}: {len(time)} rows became {count:.0f} samples with no filter against "
            "aliasing. Read them at a shorter dt, then use .resample(dt)."
        )
    return _interpolated(log, positions, count)


def _interpolated(log: Log, positions: Array, count: float) -> list[Array]:
    """Return the signals at 0, 1, ..., from their values at `positions`."""
    check_size(
        int(count) * (len(log.signals) + 2),
        f"Filling {log.source} to {count:,.0f} samples",
        "Read one stretch with rows=, or choose a longer dt.",
    )
    signals, longest, row = [], 0.0, 0
    for signal, held in zip(log.signals, log.held, strict=True):
        known = np.isfinite(signal)
        signals.append(interpolate(np.arange(count), positions[known], signal[known], held))
        holes = np.diff(positions[known], prepend=-1, append=count) - 1
        if holes.max() > longest:
            longest, row = holes.max(), np.append(log.rows[known], log.rows[-1])[np.argmax(holes)]
    if longest > _LONG_HOLE:
        warn(
            f"{log.source}: {longest:.0f} samples in a row were made up before row {row}, and say "
            "nothing of the plant. Consider reading one stretch with rows=."
        )
    return signals


def interpolate(at: Array, positions: Array, values: Array, held: bool) -> Array:
    """Return a signal at other positions, which are in samples: held, or joined by lines."""
    if not held:
        return np.interp(at, positions, values)
    return values[np.maximum(np.searchsorted(positions, at + 1e-6, side="right") - 1, 0)]


def merge(grids: list[Grid], fill: bool) -> Grid:
    """Join signals that have time axes of their own, over the time that all cover."""
    first = grids[0]
    if len(grids) == 1:
        return first
    held = [flag for grid in grids for flag in grid.held]
    lengths = np.array([len(grid.signals[0]) for grid in grids])
    names = " and ".join(dict.fromkeys(grid.source for grid in grids))
    step = min((grid.step for grid in grids if grid.step), default=None)
    ratios = np.array([grid.step / step if grid.step and step else 1.0 for grid in grids])
    same_rate = ((ratios - 1) * lengths).max() < 0.5 and ratios.max() < 1.02
    starts = np.zeros(len(grids))
    if step and all(grid.start is not None for grid in grids):
        starts = np.array([grid.start for grid in grids], dtype=float)
        starts = (starts - starts.max()) / step
    elif same_rate and np.ptp(lengths):
        raise DataError(
            f"The signals of {names} have {' and '.join(map(str, lengths))} samples, and no time "
            "stamps to align them by. Cut them to the same length and instants."
        )
    aligned = same_rate and np.abs(starts - np.rint(starts)).max() <= JITTER
    if aligned:
        starts, ratios = np.rint(starts), np.ones(len(grids))
    count = np.floor((starts + ratios * (lengths - 1)).min() + 1e-6) + 1
    if count < 2 or not (aligned or fill):
        axes = "; ".join(f"from {g.start or 0:.10g} in steps of {g.step or 1:g}" for g in grids)
        remedy = f"{_FILL} onto one grid" if count >= 2 else "Check that they are of one run"
        raise DataError(
            f"The signals of {names} are not sampled at the same instants ({axes}). {remedy}, or "
            "pass time=None and dt to pair them row by row."
        )
    check_size(int(count) * len(held), f"Joining {names}", "Read one stretch with rows=.")
    if starts.min() <= -1 or (starts + ratios * (lengths - 1)).max() >= count:
        warn(
            f"The signals of {names} cover different times, with {' and '.join(map(str, lengths))} "
            f"samples. The {count:.0f} samples of their overlap were kept."
        )
    signals = [
        interpolate(np.arange(count), start + ratio * np.arange(len(signal)), signal, flag)
        for grid, start, ratio in zip(grids, starts, ratios, strict=True)
        for signal, flag in zip(grid.signals, grid.held, strict=True)
    ]
    return Grid(names, signals, held, step)
