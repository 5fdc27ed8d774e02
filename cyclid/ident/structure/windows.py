"""Horizon, order and period, where the user leaves them to the data."""

from __future__ import annotations

import math

import numpy as np

from ...arguments import Array
from ...errors import DataError
from ..refinement.levenberg_marquardt import Criterion
from ..refinement.starts import first_fit, shift_invariant_model
from ..scaled_record import Scaled
from ..steps.subspace import Projection, pooled_model

#: The highest order that is chosen unasked.
MAX_AUTOMATIC_ORDER = 20
#: The furthest that the survey looks back, unless the order calls for more.
MAX_LAGS = 25
#: Primes, so that few hold times share a factor with them; the preferred one first.
_PERIODS = (7, 5, 11, 13, 3, 2)
#: A state that lowers the simulation error by less than this factor is left out.
_NEGLIGIBLE_RISE = 1.01
#: Output values that a phase should have for each parameter.
AMPLE_DATA, SCARCE_DATA = 10, 4


def shortest_horizon(record: Scaled, order: int) -> int:
    """Return the least horizon whose outputs can show `order` states, and show them shifted."""
    return -(-order // record.noutputs) + 1


def samples_needed(record: Scaled, horizon: int, period: int) -> int:
    """Return the shortest record that gives each phase more windows than a window has entries."""
    return period * (2 * horizon * record.z.shape[1] + 2) + 2 * horizon - 1


def require_samples(record: Scaled, order: int, period: int, horizon: int | None) -> None:
    """Refuse a record that is too short, and say how long it must be."""
    shortest = shortest_horizon(record, order)
    if horizon is not None and horizon < shortest:
        raise DataError(
            f"horizon={horizon} is too short for order {order}. Use {shortest} or more, or None."
        )
    needed = samples_needed(record, horizon or shortest, period)
    if len(record) < needed:
        asked = f"order {order}, period {period}" + (f" and horizon {horizon}" if horizon else "")
        raise DataError(
            f"Too few samples: {asked} needs at least {needed}, and the record has {len(record)}. "
            "Record for longer, or lower these settings."
        )


def affordable_horizon(record: Scaled, period: int = 1, windows_per_entry: int = 3) -> int:
    """Return the longest horizon that leaves each phase several windows for each entry."""
    return len(record) // (2 * windows_per_entry * record.z.shape[1] * period + 2)


def choose_horizon(record: Scaled, order: int, period: int, lags: int) -> int:
    """Cover the predictor's memory, `lags`, as far as each phase's data allow."""
    shortest = shortest_horizon(record, order)
    wanted = max(lags, 2 * shortest - 1)
    return max(shortest, min(wanted, affordable_horizon(record, period)))


def start_horizons(record: Scaled, order: int, horizon: int) -> list[int]:
    """Return a short, the chosen and a long horizon: each finds minima that the others miss."""
    shortest = shortest_horizon(record, order)
    longest = max(shortest, affordable_horizon(record, windows_per_entry=4))
    long = max(3 * shortest, 2 * horizon, 20)
    return sorted({min(shortest + 1, longest), horizon, min(long, longest)})


def visible_order(projection: Projection, windows: int, caution: float, phase: int = -1) -> int:
    """Count the canonical correlations that noise alone would not reach.

    Between unrelated spaces of dimensions a and b, the largest squared correlation over T windows
    is about (√a + √b)² / T. Windows overlap, which raises it, so it is multiplied by `caution`.
    """
    layout, squares = projection.layout, projection.correlations[phase] ** 2
    found = np.arange(len(squares))
    past = layout.past.stop - layout.past.start
    windows = max(windows - layout.past.start, 1)
    edge = (np.sqrt(len(squares) - found) + np.sqrt(past - found)) ** 2 / windows
    stands_out = squares > -np.expm1(-caution * edge)
    return int(np.argmin(np.append(stands_out, False)))


def choose_order(
    record: Scaled, projection: Projection, orders: list[int], feedthrough: bool, feedback: bool
) -> int:
    """Return the order that the correlations show, less states that the inputs do not need.

    Coloured noise and slight nonlinearity add states that help to predict but not to simulate.
    """
    visible = visible_order(projection, len(record), caution=2.0)
    highest = next((order for order in orders if order >= visible), orders[-1])
    orders = [order for order in orders if order <= highest]
    if feedback or len(orders) == 1:
        return highest
    stretch = record.liveliest(10_000)
    errors = np.array([_error_at_order(stretch, projection, n, feedthrough) for n in orders])
    if errors[-1] < 1e-6 or not errors.min() < 0.7:
        return highest  # no noise to be misled by, or no simulation to go by
    return orders[int(np.argmax(errors <= errors.min() * _NEGLIGIBLE_RISE))]


def _error_at_order(record: Scaled, projection: Projection, order: int, direct: bool) -> float:
    starts = pooled_model(projection, order, direct), shift_invariant_model(projection, order)
    return min(first_fit(record, start, Criterion.OUTPUT, direct).error_size for start in starts)


def data_per_parameter(record: Scaled, order: int, period: int) -> float:
    """Return how many output values one phase has for each parameter of a vertex."""
    return len(record) * record.noutputs / (period * order * record.z.shape[1])


def hold_times(u: Array) -> list[int]:
    """Return, for each input, the longest grid of samples on which all its changes lie."""
    holds = []
    for channel in u.T:
        moves = np.abs(np.diff(channel))
        changes = np.flatnonzero(moves > 1e-9 * moves.max())
        holds.append(int(np.gcd.reduce(np.diff(changes[:2000]))) if len(changes) > 3 else 1)
    return holds


def candidate_periods(record: Scaled, order: int, horizon: int | None) -> list[int]:
    """Return the periods that suit the record's length and the inputs' hold times, best first."""
    horizon = horizon or shortest_horizon(record, order)
    hold = math.lcm(*hold_times(record.u))
    possible = [n for n in _PERIODS if samples_needed(record, horizon, n) <= len(record)] or [2]
    coprime = [n for n in possible if hold % n] or possible

    def suits(period: int) -> bool:
        return data_per_parameter(record, order, period) >= (
            AMPLE_DATA if period > 5 else SCARCE_DATA
        )

    return [n for n in coprime if suits(n)] or [min(coprime, key=lambda n: abs(n - 3))]
