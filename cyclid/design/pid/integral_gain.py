"""The largest integral gain under limits on the peaks of S, T and KS.

The problem is that of Åström, Panagopoulos and Hägglund (1998), and is not convex. A grid over the
crossover and the controller's shape gives stable starts. From the best of them SLSQP climbs, on a
set of frequencies that grows by those at which a step broke a limit (an exchange method).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ...arguments import Array
from .loop_responses import LoopResponses
from .parallel_form import Gains

#: A search aims this far below each limit, which covers a peak between its frequencies.
AIM = 1 - 1.5e-3
#: Td / Tf lies between these. Above 10, the usual choice, the filter passes noise for little gain.
_FILTER_RATIOS = 1.0, 10.0
#: Starts: crossovers a decade, and Ti and Td times the crossover. A much longer Td, with its slow
#: filter, can give a larger Ki on a long delay, but the load response then rings and is worse.
_PER_DECADE = 8
_INTEGRAL_TIMES = 0.01, 0.04, 0.1, 0.25, 0.5, 1, 2, 4, 10, 40
_DERIVATIVE_TIMES = 0.003, 0.05, 0.2, 0.5, 1.2
#: Without integral action a loop need not cross over, so lower gains are tried too.
_LOWER_GAINS = 1, 0.3, 0.05, 0.002
_STARTS = 3
#: One step changes a gain by at most this factor, so that it does not leap over unstable gains.
_STEP = 2.0
_MAX_STEPS = 60
#: A limit may be passed by this share during the search, and a step must gain as much.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Family:
    """The controllers of one kind. A point is the logarithms of (Kp, Ki, Kd, Td / Tf) by loop."""

    kind: str
    signs: Array
    Tf: float | None

    @property
    def free(self) -> Array:
        """Which of the four rows of a point are searched."""
        derivative = "D" in self.kind
        return np.array([True, "I" in self.kind, derivative, derivative and self.Tf is None])

    def gains(self, points: Array) -> Gains:
        """Return the controllers at points of shape (..., 4, loop)."""
        Kp, Ki, Kd, ratio = np.moveaxis(np.exp(points), -2, 0)
        _, integral, derivative, filtered = self.free
        # Below one sample the filter's pole would be negative, and ring.
        Tf = np.maximum(Kd / Kp / ratio, 1) if filtered else np.full(Kp.shape, self.Tf or 1.0)
        return Gains(self.signs * Kp, self.signs * Ki * integral, self.signs * Kd * derivative, Tf)

    def merit(self, points: Array) -> Array:
        """Return the mean logarithm of Ki, or else of Kp: units do not change its best point."""
        return points[..., int("I" in self.kind), :].mean(axis=-1)


@dataclass(frozen=True)
class Search:
    """The search in one family, with limits on the peaks of (S, T, KS)."""

    loop: LoopResponses
    family: Family
    limits: Array

    def best(self) -> Array | None:
        """Return the best point within the limits; else the nearest; None if none is stable."""
        points = [self.improve(start) for start in self._starts()]
        return max(points, key=self.rank, default=None)

    def is_within(self, point: Array) -> bool:
        """Tell whether a point meets the limits at every frequency of the grid."""
        return bool(self.slack(point).min() >= -_TOLERANCE)

    def rank(self, point: Array) -> tuple[float, float]:
        """Order points: those within the limits by merit, and below them the rest by slack."""
        slack = float(self.slack(point).min())
        return (0.0, float(self.family.merit(point))) if slack >= -_TOLERANCE else (slack, 0.0)

    def slack(self, points: Array, where: Array | slice = slice(None)) -> Array:
        """Return limit / peak - 1 as (..., frequency, limit), for the limits that are finite."""
        peaks = self.loop.peaks(self.family.gains(points), where)[..., np.isfinite(self.limits)]
        # The cap keeps a peak near zero from dwarfing the constraints that matter.
        return 1 / np.maximum(peaks / self.limits[np.isfinite(self.limits)], 0.1) - 1

    def _starts(self) -> list[Array]:
        points = self._grid()
        stable, peaks = self.loop.at_centre(self.family.gains(points))
        excess = np.maximum((peaks / self.limits).max(axis=-1), 1)
        order = np.lexsort((-self.family.merit(points), excess))
        # The centre alone is quick to try, and no point does better on the whole set.
        inside: list[Array] = []
        outside: list[Array] = []
        for index in order[stable[order]]:
            point = points[index]
            if self.loop.is_stable(self.family.gains(point)):
                (inside if self.slack(point).min() >= 0 else outside).append(point)
            if len(inside) == _STARTS or (excess[index] > 1 and len(inside + outside) >= _STARTS):
                break
        return inside or sorted(outside, key=self.rank)[-_STARTS:]

    def _grid(self) -> Array:
        _, integral, derivative, _ = self.family.free
        low, high = self.loop.band
        crossovers = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 1)
        shapes = itertools.product(
            crossovers,
            _INTEGRAL_TIMES if integral else [1],
            _DERIVATIVE_TIMES if derivative else [1],
            [1] if integral else _LOWER_GAINS,
        )
        omega, Ti, Td, gain = np.array(list(shapes)).T
        Kp = gain / np.hypot(1, derivative * Td - integral / Ti)
        rows = np.log([Kp, Kp * omega / Ti, Kp * Td / omega]).T[:, :, None]
        rows = rows - np.log(self.loop.envelope(omega))[:, None]
        return np.insert(rows, 3, np.log(_FILTER_RATIOS[1]), axis=1)

    def improve(self, point: Array) -> Array:
        """Climb from a stable point: first into the limits, then to a larger merit."""
        slack = self.slack(point)
        where = np.union1d(np.arange(0, len(slack), 10), _tightest(slack))
        reach = np.log(_STEP)
        for _ in range(_MAX_STEPS):
            inside = slack.min() >= -_TOLERANCE
            trial = self._step(point, where, reach, inside)
            found = self.slack(trial)
            if inside:
                gained = self.family.merit(trial) - self.family.merit(point)
                sound = found.min() >= -_TOLERANCE
            else:
                gained = found.min() - slack.min()
                sound = gained >= 0
            known, where = len(where), np.union1d(where, _tightest(found))
            if sound and gained >= 0 and self.loop.is_stable(self.family.gains(trial)):
                point, slack = trial, found
                if gained < _TOLERANCE and inside == (slack.min() >= -_TOLERANCE):
                    break
            elif len(where) == known and (reach := reach / 4) < 10 * _TOLERANCE:
                break
        return point

    def _step(self, point: Array, where: Array, reach: float, inside: bool) -> Array:
        """Solve for the best point nearby. The last variable is the least slack."""
        free = np.broadcast_to(self.family.free[:, None], point.shape)
        count = int(free.sum())
        directions = np.eye(point.size)[free.ravel()].reshape(count, *point.shape)
        low, high = np.full((2, *point.shape), reach) * [[[-1]], [[1]]]
        low[3], high[3] = np.clip(np.log(_FILTER_RATIOS)[:, None] - point[3], -reach, reach)

        def moved(x: Array) -> Array:
            return point + np.tensordot(x[..., :count], directions, 1)

        def constraints(x: Array) -> Array:
            slack = self.slack(moved(x), where)
            return slack.reshape(*x.shape[:-1], -1) - x[..., count:]

        def jacobian(x: Array) -> Array:
            values = constraints(x + 1e-6 * np.eye(count + 2, count + 1, -1))
            return (values[1:] - values[0]).T / 1e-6

        gradient = -np.append(self.family.merit(directions) * inside, not inside)
        start = np.append(np.zeros(count), 0 if inside else self.slack(point, where).min())
        lower, upper = np.append(low[free], 0 if inside else -1), np.append(high[free], 0.01)
        x = scipy.optimize.minimize(
            lambda x: gradient @ x,
            start,
            jac=lambda _: gradient,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lower, upper),
            constraints={"type": "ineq", "fun": constraints, "jac": jacobian},
            options={"maxiter": 25, "ftol": _TOLERANCE / 10},
        ).x
        return moved(np.nan_to_num(x).clip(lower, upper))


def best_of(
    loop: LoopResponses, families: list[Family], limits: Array
) -> tuple[Search, Array | None]:
    """Return the search that did best among the families, and its point."""
    searches = [Search(loop, family, limits) for family in families]
    found = [(search, point) for search in searches if (point := search.best()) is not None]
    return max(found, key=lambda each: each[0].rank(each[1])) if found else (searches[0], None)


def _tightest(slack: Array) -> Array:
    """Return the frequencies of the least local minima of the slack, with their neighbours."""
    padded = np.pad(slack, ((1, 1), (0, 0)), constant_values=np.inf)
    rows, columns = np.nonzero((slack < padded[:-2]) & (slack <= padded[2:]))
    rows = rows[np.argsort(slack[rows, columns])[:8]]
    return np.unique((rows[:, None] + np.arange(-2, 3)).clip(0, len(slack) - 1))
