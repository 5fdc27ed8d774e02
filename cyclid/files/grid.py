"""Put the signals of one or several logs on a common sampling grid, and fill their gaps."""

from __future__ import annotations

import numpy as np

from ..arguments import Array, check_size
from ..errors import DataError, warn
from ..spelling import argument, in_python
from .advice import even_rows, fill_advice
from .sampling import GriddedLog, Log
from .tables.columns import JITTER
from .tables.settings import STEP_TOLERANCE

#: Filling more consecutive samples of a log than this gives a warning.
_LONG_GAP = 10
#: Tolerance on equal instants, in steps: the rounding of single precision after 10,000 steps.
_SAME_INSTANT = 1e-3
#: Keeping fewer than this fraction of a log's rows gives a warning of aliasing.
_ALIASING_FRACTION = 0.5


def on_common_grid(parts: list[GriddedLog], fill: bool) -> tuple[list[Array], float | None]:
    """Return all the signals over the time that every log covers, and their sample time."""
    step = min((part.step for part in parts if part.step), default=None)
    if len(parts) == 1 and not fill:
        return parts[0].log.signals, step
    names = " and ".join(dict.fromkeys(part.log.source for part in parts))
    lengths = " and ".join(str(len(part.positions)) for part in parts)
    ratios = [part.step / step if part.step and step else 1.0 for part in parts]
    starts = np.zeros(len(parts))
    timed = all(part.start is not None for part in parts)
    if step and timed:
        starts = np.array([part.start for part in parts], dtype=float)
        starts = (starts - starts.max()) / step
    elif max(ratios) < 1 + STEP_TOLERANCE and len({int(part.positions[-1]) for part in parts}) > 1:
        raise DataError(
            f"The signals of {names} have {lengths} samples, and no time stamps to align them by. "
            "Cut them to the same length and instants."
        )
    located = list(map(_common_positions, parts, starts, ratios))
    ends = [positions[-1] + _SAME_INSTANT for positions, _ in located]
    count = int(np.floor(min(ends))) + 1
    if count < 2 and len(parts) == 1:
        raise DataError(
            f"{argument('dt', step)} leaves fewer than two samples. Choose a shorter one."
        )
    if count < 2 or not (fill or all(aligned for _, aligned in located)):
        axes = "; ".join(f"from {p.start or 0:.10g} in steps of {p.step or 1:g}" for p in parts)
        remedy = fill_advice() if count >= 2 else "Check that they are of one run"
        raise DataError(
            f"The signals of {names} are not sampled at the same instants ({axes}). {remedy}, or "
            f"pass {even_rows()} to pair them row by row."
        )
    check_size(
        count * (sum(len(part.log.signals) for part in parts) + 2),
        f"Filling {names} to {count:,} samples",
        f"Read one stretch with the {argument('rows')} argument, or choose a longer "
        f"{argument('dt')}.",
    )
    if min(positions[0] for positions, _ in located) <= -1 or max(ends) >= count:
        warn(
            f"The signals of {names} cover different times, with {lengths} samples. The {count} "
            "samples of their overlap were kept."
        )
    signals = []
    for part, (positions, _), ratio in zip(parts, located, ratios, strict=True):
        signals += _resampled(part.log, positions, count, ratio)
    return signals, step


def _common_positions(part: GriddedLog, start: float, ratio: float) -> tuple[Array, bool]:
    """Return a log's positions on the common grid, and whether that is its own grid."""
    if (ratio - 1) * part.positions[-1] < 0.5 and ratio < 1 + STEP_TOLERANCE:
        whole = not (part.positions % 1).any()
        if whole and abs(start - round(start)) <= JITTER:
            return part.positions + float(round(start)), True
        return part.positions + start, False
    # What was jitter at a slow log's own rate may be whole samples here, so go by its stamps.
    time = part.log.time
    own = part.positions if time is None or not part.step else (time - time[0]) / part.step
    positions = start + ratio * own
    nearest = np.rint(positions)
    return np.where(np.abs(positions - nearest) <= JITTER, nearest, positions), False


def _resampled(log: Log, positions: Array, count: int, ratio: float) -> list[Array]:
    """Return the signals at 0, 1, ..., from their values at `positions`, about `ratio` apart."""
    rows = np.count_nonzero((positions > -1) & (positions < count + 1))
    if count < _ALIASING_FRACTION * rows:
        warn(
            f"{log.source}: {rows} rows became {count} samples with no filter against aliasing. "
            f"Read them at a shorter {argument('dt')}, then use {in_python('.resample(dt)')}."
        )
    grid = np.arange(count)
    signals, longest, row, moved = [], 0.0, 0, 0.0
    for signal, fill in zip(log.signals, log.fills, strict=True):
        known = np.isfinite(signal)
        at, values = positions[known], signal[known]
        if fill == "nan":
            nearest = np.searchsorted((at[1:] + at[:-1]) / 2, grid)
            offsets = at[nearest] - grid
            taken = (offsets >= -0.5) & (offsets < 0.5)
            signals.append(np.where(taken, values[nearest], np.nan))
            moved = max(moved, np.abs(offsets[taken]).max(initial=0))
            continue
        if fill == "hold":
            before = np.searchsorted(at, grid + _SAME_INSTANT, side="right") - 1
            signals.append(values[np.maximum(before, 0)])
        else:
            signals.append(np.interp(grid, at, values))
        gaps = np.diff(np.clip(at, -1, count), prepend=-1, append=count) - 1
        if gaps.max() > longest:
            longest, row = gaps.max(), np.append(log.rows[known], log.rows[-1])[np.argmax(gaps)]
    if longest > _LONG_GAP * ratio:
        warn(
            f"{log.source}: {longest:.0f} samples in a row were filled in before row {row}, and "
            "carry no information about the plant. Consider reading one stretch with the "
            f"{argument('rows')} argument, or {argument('fill', 'nan')} if they are an output's."
        )
    if moved > JITTER:
        warn(
            f"{log.source}: outputs were moved to the nearest instant, by up to {moved:.2g} of a "
            f"sample. Pass a shorter {argument('dt')} to move them less."
        )
    return signals
