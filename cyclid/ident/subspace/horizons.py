"""The sizes of the subspace step: its horizon, its period, and the order that the data support.

The order is the number of significant canonical correlations between past and future (Akaike,
1975).
"""

from __future__ import annotations

import math

import numpy as np

from ...arguments import Array
from ...errors import DataError
from ...spelling import in_python
from ..record import ScaledRecord
from .phases import Projection

#: The most lags of the pre-tests, unless the order calls for more.
MAX_LAGS = 25
#: The most values in a window of past and future samples.
MAX_WINDOW = 3000
#: Primes, so that few hold times share a factor with them; the preferred one first.
_PERIODS = (7, 5, 11, 13, 3, 2)
#: Output values per parameter in a phase: (for a period above 5, at least).
_AMPLE_DATA, SCARCE_DATA = 10, 4


def shortest_horizon(record: ScaledRecord, order: int) -> int:
    """Return the least horizon whose observability matrix, less a block row, has rank `order`."""
    return -(-order // record.noutputs) + 1


def samples_needed(record: ScaledRecord, horizon: int, period: int) -> int:
    """Return the shortest record that gives each phase more windows than a window has entries."""
    return period * (2 * horizon * record.z.shape[1] + 2) + len(record.spans) * (2 * horizon - 1)


def require_samples(record: ScaledRecord, order: int, period: int, horizon: int | None) -> None:
    """Refuse a record that is too short, and say how long it must be."""
    shortest = shortest_horizon(record, order)
    if horizon is not None and horizon < shortest:
        raise DataError(
            f"horizon={horizon} is too short for order {order}. Use {shortest} or more, or None."
        )
    needed = samples_needed(record, horizon or shortest, period)
    if record.nmeasured < needed:
        asked = f"order {order}, period {period}" + (f" and horizon {horizon}" if horizon else "")
        raise DataError(
            f"Too few samples: {asked} needs at least {needed}, and the record has "
            f"{record.nmeasured}. Record for longer, or lower {in_python('these settings')}."
        )


def longest_horizon(record: ScaledRecord, period: int = 1, windows_per_entry: int = 3) -> int:
    """Return the longest horizon that leaves each phase several windows for each entry."""
    entries = 2 * windows_per_entry * record.z.shape[1] * period
    return min(len(record) // (entries + 2 * len(record.spans)), (record.longest - period) // 3)


def choose_horizon(record: ScaledRecord, order: int, period: int, lags: int) -> int:
    """Cover the predictor's memory, `lags`, as far as each phase's data allow."""
    shortest = shortest_horizon(record, order)
    wanted = max(lags, 2 * shortest - 1)
    return max(shortest, min(wanted, longest_horizon(record, period)))


def visible_order(projection: Projection, windows: int, inflation: float, phase: int = -1) -> int:
    """Count the canonical correlations that noise alone would not reach.

    Between unrelated spaces of dimensions a and b, the largest squared correlation over T windows
    is about (√a + √b)² / T. Windows overlap, which raises it, so it is multiplied by `inflation`.
    """
    layout, squares = projection.layout, projection.correlations[phase] ** 2
    found = np.arange(len(squares))
    past = layout.past.stop - layout.past.start
    windows = max(windows - layout.past.start, 1)
    noise_level = (np.sqrt(len(squares) - found) + np.sqrt(past - found)) ** 2 / windows
    significant = squares > -np.expm1(-inflation * noise_level)
    return int(np.argmin(np.append(significant, False)))


def data_per_parameter(record: ScaledRecord, order: int, period: int) -> float:
    """Return how many output values one phase has for each parameter of a vertex."""
    return record.nmeasured * record.noutputs / (period * order * record.z.shape[1])


def hold_times(u: Array) -> list[int]:
    """Return, for each input, the longest grid of samples on which all its changes lie."""
    holds = []
    for channel in u.T:
        moves = np.abs(np.diff(channel))
        changes = np.flatnonzero(moves > 1e-9 * moves.max())
        holds.append(int(np.gcd.reduce(np.diff(changes[:2000]))) if len(changes) > 3 else 1)
    return holds


def candidate_periods(record: ScaledRecord, order: int, horizon: int | None) -> list[int]:
    """Return the periods that suit the record's length and the inputs' hold times, best first."""
    horizon = horizon or shortest_horizon(record, order)
    hold = math.lcm(*hold_times(record.u))
    possible = [n for n in _PERIODS if samples_needed(record, horizon, n) <= len(record)] or [2]
    coprime = [n for n in possible if hold % n] or possible
    ratio = {n: data_per_parameter(record, order, n) for n in coprime}
    suitable = [n for n in coprime if ratio[n] >= (_AMPLE_DATA if n > 5 else SCARCE_DATA)]
    return suitable or [min(coprime, key=lambda n: abs(n - 3))]
