"""The controllers that a search may choose from: their parameters, starts, bounds and merit.

A point is a vector with the PID's parameters, and then three for each notch. The directions in
which it may move are scaled so that log(2) is a large step along any of them.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from ...analysis.interaction import integrates, steady_gain
from ...arguments import Array
from ...statespace.blocks import block_diagonal, product, static
from ...statespace.matrices import Matrices, spectral_radius
from ...statespace.unit_circle import ON_CIRCLE
from .gains import Gains
from .responses import LoopResponses

#: Td / Tf lies between these. Above 10, the usual choice, the filter passes noise for little gain.
_FILTER_RATIOS = 1.0, 10.0
#: Starts: crossovers per decade, and Ti and Td times the crossover. A much longer Td, with its slow
#: filter, can give a larger Ki on a long delay, but the load response then rings and is worse.
_PER_DECADE = 8
_INTEGRAL_TIMES = 0.01, 0.04, 0.1, 0.25, 0.5, 1, 2, 4, 10, 40
_DERIVATIVE_TIMES = 0.003, 0.05, 0.2, 0.5, 1.2
#: Without integral action a loop need not cross over, so lower gains are tried too.
_LOWER_GAINS = 1, 0.3, 0.05, 0.002
#: A notch's parameters are these times the logarithms of tan(angle / 2), its width and its depth.
_NOTCH_SCALES = np.array([8.0, 1.0, 1.0])
#: Their ranges, the first as a factor from the resonance. A narrower notch would miss a resonance
#: that has moved by a few percent, and a wider one is a pair of lags.
_NOTCH_RANGES = np.array([[0.8, 0.1, 0.003], [1.25, 1.0, 1.0]])
#: The widths and depths that are tried as starts.
_NOTCH_SHAPES = (0.25, 0.1), (0.7, 0.03)
#: The merit of a full gain is within a factor of loops ** (1 / this) of its least singular value.
_SHARPNESS = 100
#: In its weakest direction, a full gain may move by this fraction of its size too.
_LEAST_MOVE = 0.05


class Moves(NamedTuple):
    """The directions in which a point may move, one per row, and how far along each."""

    directions: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Diagonal:
    """One loop per channel. The PID's parameters are the logarithms of Kp, Ki, Kd and Td / Tf."""

    kind: str
    signs: Array = field(default_factory=lambda: np.ones(0))
    #: In samples; None to have it chosen.
    Tf: float | None = None
    filter: Matrices | None = None
    #: The angles of the resonances that get a notch.
    resonances: tuple[float, ...] = ()

    @property
    def climbs(self) -> int:
        """How many of the best starts a search climbs from."""
        return 3

    def gains(self, points: Array) -> Gains:
        """Return the controllers at points of shape (..., parameter)."""
        own, notches = self._parts(points)
        notches = np.exp(notches / _NOTCH_SCALES)
        notches[..., 0] = 2 * np.arctan(notches[..., 0])
        return Gains(*self._pid(own), notches, self.filter)

    def merit(self, points: Array) -> Array:
        """Return the merit of the controllers at these points."""
        return self.merit_of(self.gains(points))

    def merit_of(self, gains: Gains) -> Array:
        """Return the mean logarithm of Ki, or else of Kp: units do not change its best point."""
        main = gains.Ki if "I" in self.kind else gains.Kp
        return np.log(np.abs(main.diagonal(axis1=-2, axis2=-1))).mean(axis=-1)

    def starts(self, loop: LoopResponses) -> Array:
        """Return points to choose the starts from, as (point, parameter)."""
        points = []
        for shape in _NOTCH_SHAPES if self.resonances else _NOTCH_SHAPES[:1]:
            notches = np.array([(angle, *shape) for angle in self.resonances]).reshape(-1, 3)
            own = self._pid_starts(loop, notches)
            points.append(np.hstack([own, np.tile(_notch_parameters(notches), (len(own), 1))]))
        return np.vstack(points)

    def moves(self, point: Array) -> Moves:
        """Return the free directions at a point, with the distances to their bounds."""
        own, notches = self._parts(point)
        directions, low, high = self._pid_moves(own)
        centres = _notch_parameters(np.array([(a, 1, 1) for a in self.resonances]).reshape(-1, 3))
        ranges = np.tile(_NOTCH_SCALES * np.log(_NOTCH_RANGES), len(notches))
        lowest, highest = centres + ranges - notches.ravel()
        padded = np.pad(directions, ((0, 0), (0, notches.size)))
        directions = np.vstack([padded, np.eye(len(point))[len(own) :]])
        return Moves(directions, np.r_[low, lowest], np.r_[high, highest])

    def _parts(self, points: Array) -> tuple[Array, Array]:
        count = len(self.resonances)
        own, notches = np.split(points, [points.shape[-1] - 3 * count], axis=-1)
        return own, notches.reshape(*points.shape[:-1], count, 3)

    def _rows(self, own: Array) -> Array:
        return np.moveaxis(own.reshape(*own.shape[:-1], 4, -1), -2, 0)

    def _pid(self, own: Array) -> tuple[Array, Array, Array, Array]:
        Kp, Ki, Kd, ratio = np.exp(self._rows(own))
        Tf = self._filter_times(Kd / Kp / ratio)
        Kp, Ki, Kd = (gain[..., None] * np.diag(self.signs) for gain in (Kp, Ki, Kd))
        return Kp, Ki * ("I" in self.kind), Kd * ("D" in self.kind), Tf

    def _filter_times(self, chosen: Array) -> Array:
        if "D" in self.kind and self.Tf is None:
            # Below one sample the filter's pole would be negative, and ring.
            return np.maximum(chosen, 1)
        return np.full(chosen.shape, self.Tf or 1.0)

    def _pid_moves(self, own: Array) -> Moves:
        derivative = "D" in self.kind
        free = [True, "I" in self.kind, derivative, derivative and self.Tf is None]
        kept = np.repeat(free, len(self.signs))
        ranges = np.array([(-np.inf, np.inf)] * 3 + [tuple(np.log(_FILTER_RATIOS))])
        low, high = np.repeat(ranges, len(self.signs), axis=0).T - own
        return Moves(np.eye(len(own))[kept], low[kept], high[kept])

    def _pid_starts(self, loop: LoopResponses, notches: Array) -> Array:
        """Return a grid over the crossover and the controller's shape."""
        integral, derivative = "I" in self.kind, "D" in self.kind
        low, high = loop.band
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
        rows = rows - np.log(loop.envelope(omega, notches, self.filter))[:, None]
        return np.insert(rows, 3, np.log(_FILTER_RATIOS[1]), axis=1).reshape(len(rows), -1)


@dataclass(frozen=True, kw_only=True)
class Full(Diagonal):
    """Each gain is a matrix. The PID's parameters are their entries, and the logarithm of Td / Tf.

    The merit is the least singular value of G(0) Ki, or without integral action of G(0) Kp, as in
    Boyd, Hast and Åström (2016), "MIMO PID tuning via iterated LMI restriction". An integrating
    plant has no G(0), so the determinant of that gain stands in.
    """

    #: The plant with the fixed filter.
    centre: Matrices

    @property
    def climbs(self) -> int:
        """Beyond two loops a climb takes many seconds, and a second one seldom ends higher."""
        return 3 if len(self._gain) == 2 else 1

    @cached_property
    def _gain(self) -> Array:
        return steady_gain(self.centre)

    @cached_property
    def _integrates(self) -> bool:
        return integrates(self.centre)

    def merit_of(self, gains: Gains) -> Array:
        """Return the logarithm of that singular value, smoothed where two of them meet."""
        main = gains.Ki if "I" in self.kind else gains.Kp
        logs = np.log(np.linalg.svd(self._gain @ main, compute_uv=False) + 1e-300)
        if self._integrates:
            return logs.mean(axis=-1)
        return -scipy.special.logsumexp(-_SHARPNESS * logs, axis=-1) / _SHARPNESS

    def _matrices(self, own: Array) -> Array:
        size = len(self._gain)
        return np.moveaxis(own[..., :-1].reshape(*own.shape[:-1], 3, size, size), -3, 0)

    def _pid(self, own: Array) -> tuple[Array, Array, Array, Array]:
        Kp, Ki, Kd = matrices = self._matrices(own)
        P, _, D = np.linalg.norm(self._gain @ matrices, axis=(-2, -1))
        Tf = self._filter_times(D / P / np.exp(own[..., -1]))
        return Kp, Ki, Kd, Tf[..., None] * np.ones(len(self._gain))

    def _pid_moves(self, own: Array) -> Moves:
        """Return moves in proportion to each gain in each of its directions, whatever the units."""
        size, blocks = len(self._gain), []
        for letter, matrix in zip("PID", self._gain @ self._matrices(own), strict=True):
            left, values, _ = np.linalg.svd(matrix)
            basis = np.linalg.solve(self._gain, left * (values + _LEAST_MOVE * values[0]))
            blocks.append(np.kron(basis.T, np.eye(size))[: size**2 * (letter in self.kind)] / size)
        chosen = "D" in self.kind and self.Tf is None
        directions = block_diagonal(*blocks, np.ones((int(chosen), 1)))
        low, high = np.full((2, len(directions)), np.inf) * [[-1], [1]]
        if chosen:
            low[-1], high[-1] = np.log(_FILTER_RATIOS) - own[-1]
        return Moves(directions, low, high)

    def _pid_starts(self, loop: LoopResponses, notches: Array) -> Array:
        """Return the starts of separate loops, behind the inverses of the plant's real gains."""
        starts = []
        for decoupler in self._decouplers():
            fixed = (
                static(decoupler)
                if self.filter is None
                else product(self.filter, static(decoupler))
            )
            loops = Diagonal(self.kind, np.ones(len(decoupler)), self.Tf, fixed)
            points = loops._pid_starts(loop, notches)
            matrices = np.stack([decoupler @ gain for gain in loops._pid(points)[:3]], axis=1)
            starts.append(np.c_[matrices.reshape(len(points), -1), points[:, -1]])
        return np.vstack(starts)

    def _decouplers(self) -> list[Array]:
        """Return the inverse at rest; for an unstable plant also that beyond its fastest growth."""
        gains = [self._gain]
        if (growth := spectral_radius(self.centre.A) - 1) > ON_CIRCLE:
            gains.append(self.centre.real_gain(3 * growth))
        return [np.linalg.inv(gain) for gain in gains]


def structure_like(kind: str, gains: Gains, centre: Matrices | None) -> Diagonal:
    """Return the structure with the signs and the filters of these gains; full, given a centre."""
    fixed = float(gains.Tf.min()), gains.filter, tuple(gains.notches[:, 0])
    diagonal = Diagonal(kind, np.sign(gains.Kp.diagonal()), *fixed)
    return diagonal if centre is None else Full(**vars(diagonal), centre=centre)


def _notch_parameters(notches: Array) -> Array:
    warped = np.column_stack([np.tan(notches[:, 0] / 2), notches[:, 1:]])
    return (_NOTCH_SCALES * np.log(warped)).ravel()
