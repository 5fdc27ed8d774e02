"""An identification problem: the checked record, and the choices that every method shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import check_size, whole_number
from ..data.iddata import IdData, as_record
from ..errors import DataError
from .checks.excitation import (
    POORLY_EXCITED,
    TRUSTED_PERIOD,
    check_duplicates,
    check_excitation,
    require_live_channels,
)
from .scaled_record import Scaled
from .steps.subspace import Projection, project
from .structure.survey import Survey, survey
from .structure.windows import (
    MAX_AUTOMATIC_ORDER,
    MAX_LAGS,
    affordable_horizon,
    candidate_periods,
    choose_horizon,
    choose_order,
    require_samples,
    samples_needed,
    shortest_horizon,
)

MAX_ORDER, MAX_PERIOD, MAX_WINDOW = 100, 1000, 3000


@dataclass(frozen=True)
class Problem:
    """What is known and decided before any vertex is estimated."""

    data: IdData
    record: Scaled
    facts: Survey
    order: int
    period: int
    horizon: int
    feedthrough: bool
    feedthrough_is_open: bool  # the user left it to the data
    projection: Projection
    warnings: tuple[str, ...]


def pose(
    data: Any, order: Any, period: Any, horizon: Any, feedthrough: Any, *, least_lags: int = 0
) -> Problem:
    """Check the arguments and the record, and choose whatever is None or "auto"."""
    order = None if isinstance(order, str) and order == "best" else order  # MATLAB's word
    data, orders = as_record(data), _orders(order)
    period = None if period is None else whole_number(period, "period")
    horizon = None if horizon is None else whole_number(horizon, "horizon")
    is_open = isinstance(feedthrough, str) and feedthrough == "auto"
    if not (is_open or isinstance(feedthrough, int | np.bool_)):
        raise DataError(f'feedthrough must be True, False or "auto", not {feedthrough!r}.')
    if len(data) > 2:
        require_live_channels(data)
    record = Scaled.of(data)
    require_samples(record, orders[0], period or 2, horizon)
    _check_limits(record, orders[0], period or 2, horizon)
    warnings = check_duplicates(record)

    highest = orders[0] if order is None else orders[-1]
    reach = horizon or max(MAX_LAGS, 2 * shortest_horizon(record, highest))
    facts = survey(record, max(1, min(reach, affordable_horizon(record))))
    direct = facts.feedthrough if is_open else bool(feedthrough)
    if is_open and facts.ambiguous:
        warnings.append(
            "The record was taken under feedback, and input and output move together within a "
            f"sample. That was taken for {'feedthrough' if direct else 'the controller'}, but the "
            "data cannot tell: pass feedthrough=True if the plant answers at once, else False."
        )
    chosen = orders[0]
    if len(orders) > 1:
        chosen = _choose_order(record, orders, period or 2, horizon, facts, direct)
    warnings += check_excitation(record, chosen, facts.novelty)

    def project_at(period: int) -> Projection:
        window = horizon or choose_horizon(record, chosen, period, max(facts.lags, least_lags))
        _check_limits(record, chosen, period, window)
        return project(record, window, period, feedback=facts.feedback)

    periods = [period] if period else candidate_periods(record, chosen, horizon)
    projection = project_at(periods[0])
    # An input that repeats, or is held and then measured with noise, shows only here.
    if projection.excitation().min() < POORLY_EXCITED:
        others = (project_at(other) for other in periods[1:2] if other >= TRUSTED_PERIOD)
        usable = (each for each in others if each.excitation().min() >= POORLY_EXCITED)
        projection = next(usable, projection)
    period, horizon = len(projection.factors) - 1, projection.layout.horizon
    return Problem(
        data, record, facts, chosen, period, horizon, direct, is_open, projection, tuple(warnings)
    )


def _orders(order: Any) -> list[int]:
    """Return the orders to choose from, lowest first."""
    if order is None:
        return list(range(1, MAX_AUTOMATIC_ORDER + 1))
    orders = set()
    for value in order if np.iterable(order) and not isinstance(order, str) else [order]:
        orders.add(whole_number(value, "order"))
        if value > MAX_ORDER:
            raise DataError(f"Order {value} is over the limit of {MAX_ORDER}. Choose a lower one.")
    if not orders:
        raise DataError("The range of orders is empty. Give one such as range(1, 9), or None.")
    return sorted(orders)


def _check_limits(record: Scaled, order: int, period: int, horizon: int | None) -> None:
    if period > MAX_PERIOD:
        raise DataError(f"period={period} is over the limit of {MAX_PERIOD}. Use 5 to 13.")
    entries = 2 * (horizon or shortest_horizon(record, order)) * record.z.shape[1]
    if entries > MAX_WINDOW:
        raise DataError(
            f"A window of 2 x horizon x channels = {entries} values is over the limit of "
            f"{MAX_WINDOW}. Shorten the horizon, or use fewer channels."
        )
    copies = 6  # of the factors, at the peak
    check_size(copies * period * entries**2, "The phases' factors", "Lower the period or horizon.")


def _choose_order(
    record: Scaled, orders: list[int], period: int, horizon: int | None, facts: Survey, direct: bool
) -> int:
    reach = min(max(facts.lags + 2, 10), affordable_horizon(record))
    window = horizon or max(reach, shortest_horizon(record, orders[0]))

    def fits(order: int) -> bool:
        shortest = shortest_horizon(record, order)
        return shortest <= window and samples_needed(record, shortest, period) <= len(record)

    projection = project(record, window, feedback=facts.feedback)
    return choose_order(record, projection, [*filter(fits, orders)], direct, facts.feedback)
