"""The search for a controller that does well on sample points of a polytope, and on its bound.

1. Scale the problem, so that nothing depends on its units.
2. Try Riccati designs for the centre, or for its slow part if it is large. If none is stable at
   every sample, move the poles directly.
3. Give the best as many states as pay, and tune it (`descent`).
4. Look for a worse point inside the polytope; if there is one, add it and tune again.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...analysis import worst_point
from ...analysis.coordinates import unit_scales
from ...analysis.loops import Loop, close
from ...analysis.norms import STABLE_BELOW, loop_radii, norms
from ...arguments import Array
from ...models.blocks import static
from ...models.matrices import Matrices, spectral_radius
from ...models.unit_circle import ON_CIRCLE
from . import descent, riccati_starts, truncation
from .descent import Tuned
from .stabilisation import stabilise

#: Up to this order of the generalized plant, the controller keeps all of its states.
FULL_ORDER = 10
#: A norm within this factor of another counts as no worse.
SAME = 1.003
#: `extra` and `price` of the starting designs, from cautious to bold.
_STARTS = ((1e-3, 100), (1e-3, 3), (1, 1), (1e-3, 0.3), *((10.0**-k,) * 2 for k in range(1, 7)))
#: Against an error bound, or from a cut model, no start is near the optimum: a few rough ones do.
_ROUGH_STARTS, _ROUGH_SLACK = ((1e-2, 30), (1e-2, 2), (1e-2, 0.3)), 1.15
#: A larger centre is cut to this order for the starts. It doubles while none of them is of use.
_RICCATI_ORDER = 20
#: A scaled norm this low means that the infimum is zero, and only an infinite gain reaches it.
_NEGLIGIBLE = 0.1
#: A controller that is stable, or shorter, may cost this factor: normally, and in a rough search.
_PRICE, _ROUGH_PRICE = 1.01, 1.04
#: The states that a controller starts with: so many for each loop, and so many besides. For one
#: loop, two more than that lower gamma by about a percent.
_STATES_A_LOOP, _SPARE_STATES = 2, 4


class Tuner:
    """A problem in its own units, sample points of it, and controllers that stabilise those."""

    def __init__(self, problem: Loop, tick: Callable[[], Any]) -> None:
        self.original, self.shape, self.tick = problem, problem.K.D.shape, tick
        self.problem, self.units = _scaled(problem)
        self.centre = self.problem.centre() if problem.bound else None
        self.rough = bool(problem.bound) or problem.plant.order > _RICCATI_ORDER
        self.price = _ROUGH_PRICE if self.rough else _PRICE
        count = problem.nvertices
        #: The samples, the centre first.
        self.weights = np.vstack([np.full((int(count > 1), count), 1 / count), np.eye(count)])
        self.stable_plant = spectral_radius(problem.plant.mean().A) < 1 + ON_CIRCLE
        self.starts: list[Matrices] = []
        #: The model that the starts were designed for; None if they were given.
        self.model: Matrices | None = None
        #: About the least norm on that model, which no controller betters on the set.
        self.floor = _NEGLIGIBLE

    def find_starts(self) -> bool:
        """Design for the centre, and tell whether anything stabilises all the samples."""
        centre, order = self.problem.plant.mean(), _RICCATI_ORDER
        samples = self.problem.plant.combine(self.weights)
        settings = [(*s, _ROUGH_SLACK) for s in _ROUGH_STARTS] if self.rough else list(_STARTS)
        while True:
            self.model = model = truncation.slow_part(centre, order)
            found = (riccati_starts.hinf_controller(model, self.shape, *s) for s in settings)
            designs = [K for K in found if K is not None]
            self.starts = [K for K in designs if self._allowed(K) and _stabilises(samples, K)]
            if (
                self.starts
                or order >= centre.order
                or (self.stable_plant and order > _RICCATI_ORDER)
            ):
                break
            order *= 2
        if self.centre is None:
            optimum = min((_worst(model.pick(None), K) for K in designs), default=np.inf)
            self.floor = max(optimum, _NEGLIGIBLE) if optimum < np.inf else _NEGLIGIBLE
        if not (self.rough and self.starts):
            lqg = riccati_starts.lqg_controller(model, self.shape)
            idle = riccati_starts.idle_controller(min(model.order, _RICCATI_ORDER), self.shape)
            self._keep([*designs, *filter(None, [lqg]), idle])
        return bool(self.starts)

    def start_from(self, controllers: list[Matrices]) -> bool:
        """Start from these controllers, in the problem's units, and tell whether any stabilises."""
        self._keep([K.rescale(*(1 / unit for unit in self.units)) for K in controllers])
        return bool(self.starts)

    def _keep(self, controllers: list[Matrices]) -> None:
        starts = self._stabilising(self.problem.plant.combine(self.weights), controllers)
        self.starts = [K for K in starts if self._allowed(K)] or starts

    def _allowed(self, K: Matrices) -> bool:
        """Tell whether K may be a start: a rough search keeps a stable plant's K stable."""
        return not (self.rough and self.stable_plant) or _is_stable(K)

    def _stabilising(self, samples: Matrices, controllers: list[Matrices]) -> list[Matrices]:
        """Return those that stabilise all samples; failing that, mend the nearest three."""
        radii = np.array([loop_radii(close(samples, K)).max() for K in controllers])
        if (radii < STABLE_BELOW).any():
            return [controllers[k] for k in np.flatnonzero(radii < STABLE_BELOW)]
        nearest = [controllers[k] for k in np.argsort(radii)[:3] if np.isfinite(radii[k])]
        mended = (stabilise(samples, K, self.tick) for K in nearest)
        return [K for K in mended if _stabilises(samples, K)]

    def tuned(self, extra: float) -> Matrices:
        """Return the best controller found with that much extra disturbance, in the given units."""
        plant, channels = self.problem.plant, (self.shape, extra, extra / 10)
        if extra:
            plant = riccati_starts.disturbed(plant, *channels)
            fresh = self.model and riccati_starts.hinf_controller(self.model, *channels)
            self.starts += [fresh] if fresh and self._allowed(fresh) else []
        # Against an error bound, the inside of the polytope seldom decides.
        thorough = plant.order <= FULL_ORDER and (extra > 0 or self.centre is None)
        K, starts = self.starts[0], self.starts
        for first in (True, False, False):
            samples = plant.combine(self.weights)
            if (extra or not first) and not (starts := self._stabilising(samples, self.starts)):
                break
            ranked = samples if thorough else samples.pick([0])
            costs = np.array([self._cost(ranked, start) for start in starts])
            if thorough and not extra and costs.min() <= SAME * self.floor:
                # Of equally good starts, the first is the most cautious.
                best = Tuned(starts[np.argmax(costs <= SAME * self.floor)], costs.min())
            else:
                best = self._best_descent(samples, starts, costs, thorough and first and not extra)
            K = self._stable_if_as_good(samples, best, [starts[k] for k in np.argsort(costs)])
            self.starts = [*self.starts, K]
            if not thorough:
                break
            inner, point = worst_point.least_stable(Loop(plant, K))
            if inner < STABLE_BELOW:
                inner, point = worst_point.largest_norm(Loop(plant, K), "inf")
                if inner <= _PRICE * best.cost:
                    break
            self.weights = np.vstack([self.weights, point])
        return truncation.balanced(K).rescale(*self.units)

    def _best_descent(
        self, samples: Matrices, starts: list[Matrices], costs: Array, restart: bool
    ) -> Tuned:
        """Tune the best start; with `restart` another too, if that ends far above the floor."""
        K = starts[np.argmax(costs <= SAME * max(costs.min(), _NEGLIGIBLE))]
        best = self._resized(samples, K, costs.min()) if self.model else self._descend(samples, K)
        others = np.flatnonzero(costs > 1.2 * costs.min())
        if restart and len(others) and best.cost > 1.5 * self.floor:
            other = self._descend(samples, starts[others[costs[others].argmin()]])
            return min(best, other, key=lambda each: each.cost)
        return best

    def _resized(self, samples: Matrices, K: Matrices, cost: float) -> Tuned:
        """Tune with the states that pay: fewer if K is large, more to follow an error bound."""
        order = _STATES_A_LOOP * min(self.shape) + _SPARE_STATES
        if K.order <= max(order, FULL_ORDER):
            longer = truncation.lengthened(K, order) if self.centre else K
            return self._descend(samples, longer if _stabilises(samples, longer) else K)
        ordered, best = truncation.by_importance(Loop(samples.pick([0]), K)), Tuned(K, np.inf)
        goal = self.price * (cost if self.centre else min(cost, self.floor))
        while order < K.order and best.cost > goal:
            shorter = filter(self._allowed, truncation.shortened(ordered, order))
            usable = [short for short in shorter if _stabilises(samples, short)]
            if usable:
                found = self._descend(
                    samples, min(usable, key=partial(self._cost, samples.pick([0])))
                )
                if self.price * found.cost > best.cost and best.cost < self.price * cost:
                    return best
                best = min(best, found, key=lambda each: each.cost)
            order += order // 2
        if best.cost <= goal:
            return best
        full = self._descend(samples, K)
        return full if self.price * full.cost < best.cost else best

    def _stable_if_as_good(
        self, samples: Matrices, best: Tuned, starts: list[Matrices]
    ) -> Matrices:
        """Return the best controller, or for a stable plant a stable one that is nearly as good."""
        if (
            self.stable_plant
            and not _is_stable(best.K)
            and (usable := [*filter(_is_stable, starts)])
        ):
            other = self._descend(samples, usable[0])
            if other.cost <= self.price * best.cost:
                return other.K
        return best.K

    def _cost(self, samples: Matrices, K: Matrices) -> float:
        return descent.measure(Loop(samples, K), self.centre).cost

    def _descend(self, samples: Matrices, K: Matrices) -> Tuned:
        return descent.tune(Loop(samples, K), self.centre, self.stable_plant, self.rough, self.tick)


def _scaled(problem: Loop) -> tuple[Loop, tuple[Array, Array]]:
    """Return the problem with u, y and the optimum near 1, and how to rescale its K."""
    plant, shape = problem.plant, problem.K.D.shape
    controls, measured = shape
    some = np.unique(np.linspace(0, problem.nvertices - 1, 8).astype(int))
    gains = np.mean(np.abs(plant.pick(some).response(np.geomspace(1.1e-3, 3, 15))) ** 2, axis=0)
    effect = np.sqrt(np.median(gains[:, :-measured, -controls:].sum(axis=1), axis=0))
    signal = np.sqrt(np.median(gains[:, -measured:, :-controls].sum(axis=2), axis=0))
    level = np.sqrt(np.median(gains[:, :-measured, :-controls].sum(axis=(1, 2)))) or 1.0

    def units(level: float) -> tuple[Array, Array]:
        outputs, inputs = problem.shape
        return np.r_[np.ones(inputs), unit_scales(effect / level)], 1 / np.r_[
            np.full(outputs, level), unit_scales(signal)
        ]

    model = truncation.slow_part(plant.mean().rescale(*units(level)), _RICCATI_ORDER)
    K = riccati_starts.hinf_controller(model, shape, 1e-4, 1e-4, _ROUGH_SLACK)
    norm = _worst(model.pick(None), K) if K else np.inf
    inputs, outputs = units(level * (max(norm, 1e-3) if np.isfinite(norm) else 1))
    sides = static(np.diag(outputs)), static(np.diag(1 / inputs))
    bound = problem.bound and problem.bound._between(*sides)
    scaled = Loop(plant.rescale(inputs, outputs), problem.K, bound)
    return scaled, (1 / outputs[-measured:], 1 / inputs[-controls:])


def _worst(samples: Matrices, K: Matrices) -> float:
    return float(norms(close(samples, K), "inf").max())


def _is_stable(K: Matrices) -> bool:
    return bool(spectral_radius(K.A) < STABLE_BELOW)


def _stabilises(samples: Matrices, K: Matrices) -> bool:
    parts = (samples.pick(part) for part in (slice(1), slice(1, None)))
    return all((loop_radii(close(part, K)) < STABLE_BELOW).all() for part in parts)
