"""The largest integral gain under limits on the peaks of S, T and KS. Nothing here is a proof.

    K(z) = Kp + Ki / (z - 1) + Kd / (Tf + 1 / (z - 1)),

as in MATLAB's `pid`, with time in samples. The problem is not convex. A grid over the crossover and
the controller's shape gives stable starts. From the best of them SLSQP climbs, on a set of
frequencies that grows by those at which a step broke a limit (an exchange method).

Stability is read from the argument principle: the closed loop's characteristic polynomial, in
1 / z, has no net change of phase over the unit circle exactly if all its roots are inside.
"""

from __future__ import annotations

import copy
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...analysis.proofs.gain_over_bound import Sensitivities
from ...arguments import Array
from ...models.errorbound import ErrorBound
from ...progress import progress_bar
from ...statespace.coordinates import unit_scales
from ...statespace.frequency_response import eigenvalues
from ...statespace.frequency_sweep import inverse_of_one_minus, largest_gains, resolving_grid
from ...statespace.matrices import Matrices
from ...statespace.unit_circle import ON_CIRCLE

#: A search aims this far below each limit, which covers a peak between its frequencies.
AIM = 1 - 1.5e-3
#: Td / Tf lies between these. Above 10, the usual choice, the filter passes noise for little gain.
_FILTER_RATIOS = 1.0, 10.0
#: Starts: crossovers per decade, and Ti and Td times the crossover. A much longer Td, with its slow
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
#: A limit may be passed by this fraction during the search, and a step must improve as much.
_TOLERANCE = 1e-4
PEAKS, LIMITS = ("S", "T", "KS"), ("Ms", "Mt", "Mks")
#: The grid and the crossovers tried start this far below the plant's slowest rate.
_GRID_BELOW, _CROSSOVER_BELOW = 1e-4, 1e-2
#: At this density, the peak of a well-damped loop is missed by about 0.1%.
_ANGLES_PER_DECADE = 40
_BATCH_ELEMENTS = 200_000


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
        points: list[Array] = []
        with progress_bar("Tuning the gains") as bar:
            for start in self._starts():
                # A start within one step of an optimum would only climb to it again.
                moves = (np.abs(start - point)[self.family.free].max() for point in points)
                if min(moves, default=np.inf) > np.log(_STEP):
                    points.append(self.improve(start))
                bar.update()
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
                improvement = self.family.merit(trial) - self.family.merit(point)
                sound = found.min() >= -_TOLERANCE
            else:
                improvement = found.min() - slack.min()
                sound = improvement >= 0
            known, where = len(where), np.union1d(where, _tightest(found))
            if sound and improvement >= 0 and self.loop.is_stable(self.family.gains(trial)):
                point, slack = trial, found
                if improvement < _TOLERANCE and inside == (slack.min() >= -_TOLERANCE):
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


def loop_grid(poles: Array) -> Array:
    """Return angles that resolve a plant with these poles, and any well-damped loop around it."""
    poles = poles[np.abs(poles - 1) > ON_CIRCLE]
    lowest = _GRID_BELOW * np.abs(poles - 1).min(initial=1 / (len(poles) + 1))
    even = np.geomspace(lowest, np.pi, int(_ANGLES_PER_DECADE * np.log10(np.pi / lowest)))
    return np.union1d(even[1:-1], resolving_grid(poles, lowest=lowest))


class LoopResponses(Sensitivities):
    """A square plant on a grid of frequencies, under diagonal controllers."""

    def __init__(self, vertices: Matrices, bound: ErrorBound | None) -> None:
        poles = eigenvalues(np.concatenate([vertices.A, vertices.mean().A[None]]))
        own = loop_grid(poles[-1])
        corners = () if bound is None else bound._angles[1:]
        # DC is tried too, or a tiny Ki would hide its peaks below the grid.
        self.angles = np.union1d(own, [own[0] / 100, *corners])
        super().__init__(vertices, bound, self.angles)
        #: The crossovers worth trying.
        self.band = own[0] * _CROSSOVER_BELOW / _GRID_BELOW, np.pi
        self._own = np.searchsorted(self.angles, own)
        self._open_phase = np.stack([_phase(each, own) for each in poles])

    def envelope(self, angles: Array) -> Array:
        """Return each loop's largest gain at the centre from each angle up, as (angle, loop)."""
        gains = np.abs(self.responses[-1].diagonal(axis1=1, axis2=2))
        from_above = np.maximum.accumulate(gains[::-1])[::-1]
        return unit_scales(from_above[np.searchsorted(self.angles[:-1], angles)])

    def peaks(self, gains: Gains, where: Array | slice = slice(None)) -> Array:
        """Return the worst (S, T, KS) over the vertices and the bound, as (..., frequency, 3)."""
        index = np.arange(len(self.angles))[where]
        K = gains.response(self.angles[index])
        # Several controllers are tried as one, on a grid that repeats.
        index = np.broadcast_to(index, K.shape[:-1]).ravel()
        part = copy.copy(self)
        part.responses = self.responses[:, index]
        part.radii, *part.sides = (
            None if each is None else each[index] for each in (self.radii, *self.sides)
        )
        worst = part.worst(K.reshape(len(index), -1, 1) * np.eye(K.shape[-1]))
        return np.stack([worst[name] for name in PEAKS], axis=-1).reshape(*K.shape[:-1], 3)

    def is_stable(self, gains: Gains) -> bool:
        """Tell whether one controller stabilises every vertex and the centre."""
        loops = self.responses[:, self._own] * gains.response(self.angles[self._own])[:, None]
        return bool(self._stable(loops, self._open_phase, gains).all())

    def at_centre(self, gains: Gains) -> tuple[Array, Array]:
        """Return for each controller of a list if it stabilises the centre, and if so its peaks."""
        plant, count = self.responses[-1, self._own], len(gains.Kp)
        stable, peaks = np.zeros(count, bool), np.zeros((count, 3))
        for batch in np.array_split(np.arange(count), 1 + count * plant.size // _BATCH_ELEMENTS):
            some = Gains(*(part[batch] for part in gains))
            K = some.response(self.angles[self._own])
            loops = plant * K[..., None, :]
            stable[batch] = kept = self._stable(loops, self._open_phase[-1], some)
            S = inverse_of_one_minus(-loops[kept])
            maps = S, np.eye(S.shape[-1]) - S, K[kept, ..., None] * S
            peaks[batch[kept]] = np.transpose([largest_gains(M).max(axis=-1) for M in maps])
        return stable, peaks

    def _stable(self, loops: Array, open_phase: Array, gains: Gains) -> Array:
        size = loops.shape[-1]
        difference = 1 + loops[..., 0, 0] if size == 1 else np.linalg.det(np.eye(size) + loops)
        back = np.exp(-1j * self.angles[self._own])
        for pole in np.moveaxis(gains.poles().reshape(*gains.Kp.shape[:-1], -1), -1, 0):
            difference = difference * (1 - pole[..., None] * back)
        polynomial = difference * np.exp(1j * open_phase)
        change = np.angle(polynomial[..., 1:] * polynomial[..., :-1].conj()).sum(axis=-1)
        # A root too near 1 for the grid counts a quarter turn, and is not trusted.
        return np.abs(change) < np.pi / 4


def _phase(poles: Array, angles: Array) -> Array:
    """Return the phase of the product of 1 - pole / z."""
    return np.angle(1 - poles[poles != 0, None] * np.exp(-1j * angles)).sum(axis=0)


class Gains(NamedTuple):
    """Arrays of one shape, the loop last. Tf is 1 where there is no derivative."""

    Kp: Array
    Ki: Array
    Kd: Array
    Tf: Array

    def response(self, angles: Array) -> Array:
        """Return (..., frequency, loop)."""
        step = np.expm1(1j * angles)[:, None]
        Kp, Ki, Kd, Tf = (part[..., None, :] for part in self)
        return Kp + Ki / step + Kd * step / (Tf * step + 1)

    def poles(self) -> Array:
        """Return (..., loop, 2); a term that is absent has its pole at 0."""
        return np.stack([self.Ki != 0, 1 - 1 / self.Tf], axis=-1)

    def matrices(self) -> Matrices:
        """Return one controller. Its states are the integral terms, then the filtered errors."""
        Kp, Ki, Kd, Tf = self
        identity = np.eye(len(Kp))
        kept = self._states()
        return Matrices(
            np.diag(self.poles().T.ravel()[kept]),
            np.vstack([identity * Ki, identity / Tf])[kept],
            np.hstack([identity, -identity * Kd / Tf])[:, kept],
            np.diag(Kp + Kd / Tf),
        )

    def jumps(self, b: Array | float, c: Array | float) -> Array:
        """Return how the weights move the states of `matrices` at a unit step of each set point.

        The integral term takes up what the proportional term leaves out, and the filter what the
        derivative must not see. The controller then goes on with r - y as its only input.
        """
        identity = np.eye(len(self.Kp))
        return np.vstack([identity * (b - 1) * self.Kp, identity * (1 - c)])[self._states()]

    def _states(self) -> Array:
        return np.concatenate([self.Ki, self.Kd]) != 0
