"""The search for an output-feedback controller with a low certified bound.

1. Scale the problem, so that nothing depends on its units.
2. Try Riccati designs for the centre, or for its slow part if it is large, and shorten the best.
   If none is stable at every vertex, move the poles directly.
3. Tune it against the vertices, the worst inner points and the error bound.
4. Certify it.
5. If the bound is loose, tune again with a growing disturbance at the input. The usual cause is
   a controller that cancels slow poles of the plant, and the disturbance makes that costly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ...analysis import coordinates, worst_point
from ...analysis.loop_certificate import LOOSE, SMALL_LOOP, certify_loop
from ...analysis.loops import Loop, close
from ...analysis.lyapunov_certificate import Bound
from ...analysis.norms import STABLE_BELOW, loop_radii, norms, pole_radii
from ...errors import SolverError
from ...models.blocks import select
from ...models.matrices import Matrices, spectral_radius
from ...models.unit_circle import ON_CIRCLE
from ...progress import progress_bar
from .. import obstacles
from . import descent, riccati_starts, truncation
from .stabilisation import stabilise

#: `extra` and `price` of the starting designs, from cautious to bold.
_STARTS = ((1e-3, 100), (1e-3, 3), (1, 1), (1e-3, 0.3), *((10.0**-k,) * 2 for k in range(1, 7)))
#: Against an error bound, or from a cut model, no start is near the optimum: a few rough ones do.
_ROUGH_STARTS, _ROUGH_SLACK = ((1e-2, 30), (1e-2, 2), (1e-2, 0.3)), 1.15
#: A norm within this factor of another counts as no worse.
_SAME = 1.003
#: Without an error bound, a stable controller is preferred if it costs no more than this factor.
_STABILITY_PRICE = 1.01
_MAX_ROUNDS = 7
#: A scaled norm this low means that the infimum is zero, and only an infinite gain reaches it.
_NEGLIGIBLE = 0.1
#: Above this order the controller is shortened, there are fewer rounds, and a looser bound will do.
_FULL_ORDER, _LARGE_LOOSE, _LARGE_ROUNDS = 10, 1.25, 4
#: A larger centre is first cut to this order. It doubles while the cut misleads by this factor.
_RICCATI_ORDER, _MISLEADING = 20, 1.25
#: A shortened controller, once tuned, may do worse than the long start by this factor.
_SHORTENING = 1.05
#: States for each loop, and in all besides, that a controller needs to follow an error bound.
_STATES_A_LOOP, _SPARE_STATES = 2, 4


def synthesise(problem: Loop, form: str, solver: str | None, note: str) -> tuple[Loop, Bound]:
    """Return `problem`, whose K only gives the shape, with the best controller found and its bound.

    The bound has no certificate if controllers were found, but none could be certified.
    """
    with progress_bar("Tuning the controller") as bar:
        tuner = Tuner(problem, bar.update)
        if not tuner.find_starts():
            _explain_failure(problem.plant, tuner.problem)
        return tuner.certified(form, solver, note)


class Tuner:
    """A problem in its own units, sample points of it, and controllers that stabilise those."""

    def __init__(self, problem: Loop, tick: Callable[[], Any]) -> None:
        self.original, self.shape, self.tick = problem, problem.K.D.shape, tick
        self.problem, self.units = _scaled(problem)
        self.centre = self.problem.centre() if problem.bound else None
        self.rough = bool(problem.bound) or problem.plant.order > _RICCATI_ORDER
        count = problem.nvertices
        self.weights = np.vstack([np.full((int(count > 1), count), 1 / count), np.eye(count)])
        self.stable_plant = spectral_radius(problem.plant.mean().A) < 1 + ON_CIRCLE
        self.starts: list[Matrices] = []
        self.model: Matrices | None = None
        self.floor = _NEGLIGIBLE

    def find_starts(self) -> bool:
        """Design for the centre, and tell whether anything stabilises all the samples."""
        centre, order = self.problem.plant.mean(), _RICCATI_ORDER
        samples = self.problem.plant.combine(self.weights)
        rough = self.rough
        settings = [(*s, _ROUGH_SLACK) for s in _ROUGH_STARTS] if rough else list(_STARTS)
        designs: list[Matrices] = []
        while True:
            self.model = model = truncation.slow_part(centre, order)
            found = [riccati_starts.hinf_controller(model, self.shape, *s) for s in settings]
            designs += [K for K in found if K is not None]
            if order >= centre.order and rough:
                break
            hoped, real = (
                min((_worst(each.pick(None), K) for K in designs), default=np.inf)
                for each in (model, centre)
            )
            if order >= centre.order or real < _MISLEADING * hoped:
                # No controller does better on the set than the best does on the centre alone.
                self.floor = _NEGLIGIBLE if rough or np.isinf(real) else max(real, _NEGLIGIBLE)
                break
            order *= 2
        self.starts = [K for K in designs if _stabilises(samples, K) and self._allowed(K)]
        if not (rough and self.starts):
            fallbacks = (
                riccati_starts.lqg_controller(model, self.shape),
                riccati_starts.idle_controller(model.order, self.shape),
            )
            self.starts = self._stabilising(samples, designs + [K for K in fallbacks if K])
            self.starts = [K for K in self.starts if self._allowed(K)] or self.starts
        return bool(self.starts)

    def _allowed(self, K: Matrices) -> bool:
        return not (self.rough and self.stable_plant) or spectral_radius(K.A) < STABLE_BELOW

    def _stabilising(self, samples: Matrices, controllers: list[Matrices]) -> list[Matrices]:
        """Return those that stabilise all samples; failing that, mend the nearest three."""
        radii = np.array([loop_radii(close(samples, K)).max() for K in controllers])
        if (radii < STABLE_BELOW).any():
            return [controllers[k] for k in np.flatnonzero(radii < STABLE_BELOW)]
        nearest = [controllers[k] for k in np.argsort(radii)[:3] if np.isfinite(radii[k])]
        mended = (stabilise(samples, K, self.tick) for K in nearest)
        return [K for K in mended if _stabilises(samples, K)]

    def start_from(self, controllers: list[Matrices]) -> bool:
        """Start from these controllers, in the problem's units, and tell whether any stabilises."""
        scaled = [K.rescale(*(1 / unit for unit in self.units)) for K in controllers]
        self.starts = self._stabilising(self.problem.plant.combine(self.weights), scaled)
        self.starts = [K for K in self.starts if self._allowed(K)] or self.starts
        return bool(self.starts)

    def certified(
        self,
        form: str,
        solver: str | None,
        note: str,
        fixed_order: bool = False,
        limit: float = np.inf,
    ) -> tuple[Loop, Bound]:
        """Tune and certify, round after round, until the bound is near a gain that is attained.

        No time is spent on certifying a controller whose gain is seen to pass `limit`.
        """
        found: list[tuple[Loop, Bound]] = []
        extra, best = 0.0, np.inf
        small = self.problem.plant.order <= _FULL_ORDER
        loose, rounds = (LOOSE, _MAX_ROUNDS) if small else (_LARGE_LOOSE, _LARGE_ROUNDS)
        for _ in range(rounds):
            K = self._tuned(extra, small, fixed_order)
            loop = replace(self.original, K=truncation.balanced(K).rescale(*self.units))
            if limit < np.inf and _gain(loop) > limit:
                break
            bound = certify_loop(loop, form, solver, lyapunov_first=not loop.bound, note=note)
            found.append((loop, bound))
            info = bound.certificate
            if bound.upper > 1.1 * best or (info and info.polytope_gamma != bound.upper):
                break
            lower = max(_gain(loop), info.lower if info and info.proof == "lyapunov" else 0)
            if _SAME * lower >= best and (best < np.inf or loop.bound):
                break
            best = min(best, bound.upper)
            if info and best <= loose * lower:
                break
            growth = np.clip(2 * bound.upper / lower, 3, 30) if info else 30
            extra = growth * max(extra, self._unnoticed(K))
        return min(found, key=lambda pair: pair[1].upper, default=(loop, Bound()))

    def _tuned(self, extra: float, small: bool, fixed_order: bool) -> Matrices:
        """Return the best controller found for the plant with that much extra disturbance."""
        plant, channels = self.problem.plant, (self.shape, extra, extra / 10)
        if extra:
            plant = riccati_starts.disturbed(plant, *channels)
            fresh = self.model and riccati_starts.hinf_controller(self.model, *channels)
            self.starts += [fresh] if fresh and self._allowed(fresh) else []
        # Against an error bound, the inside of the polytope seldom decides.
        thorough = small and (extra > 0 or self.centre is None)
        K, restart = self.starts[0], thorough and not extra
        for _ in range(3):
            samples = plant.combine(self.weights)
            if not (starts := self._stabilising(samples, self.starts)):
                break
            ranked = samples if thorough or extra else samples.pick([0])
            costs = np.array([self._cost(ranked, start) for start in starts])
            # Of equally good starts, the first is the most cautious.
            K = starts[np.argmax(costs <= _SAME * max(costs.min(), _NEGLIGIBLE))]
            if extra or not thorough or costs.min() > _SAME * self.floor:
                K = (self._descend if fixed_order else self._descend_resized)(samples, K)
                others = np.flatnonzero(costs > 1.2 * costs.min())
                if restart and len(others) and self._cost(samples, K) > 1.5 * self.floor:
                    other = self._descend(samples, starts[others[costs[others].argmin()]])
                    K, restart = min(K, other, key=lambda K: self._cost(samples, K)), False
                self.starts.append(K)
            K = self._stable_if_as_good(samples, K, [starts[k] for k in np.argsort(costs)])
            if not thorough or plant.order + K.order > SMALL_LOOP:
                break
            inner, point = worst_point.least_stable(Loop(plant, K))
            if inner < STABLE_BELOW:
                inner, point = worst_point.largest_norm(Loop(plant, K), "inf")
                if inner <= 1.01 * self._cost(samples, K):
                    break
            self.weights = np.vstack([self.weights, point])
        return K

    def _stable_if_as_good(
        self, samples: Matrices, K: Matrices, starts: list[Matrices]
    ) -> Matrices:
        """Return K, or for a stable plant a stable controller that does nearly as well."""
        stable = (start for start in starts if spectral_radius(start.A) < STABLE_BELOW)
        if (
            self.stable_plant
            and spectral_radius(K.A) >= STABLE_BELOW
            and (start := next(stable, None))
        ):
            other = self._descend(samples, start)
            if self._cost(samples, other) <= _STABILITY_PRICE * self._cost(samples, K):
                return other
        return K

    def _cost(self, samples: Matrices, K: Matrices) -> float:
        return descent.measure(Loop(samples, K), self.centre).cost

    def _descend(self, samples: Matrices, K: Matrices) -> Matrices:
        return descent.tune(Loop(samples, K), self.centre, self.stable_plant, self.rough, self.tick)

    def _descend_resized(self, samples: Matrices, K: Matrices) -> Matrices:
        """Tune with the states that are needed: fewer if K is large, more for an error bound."""
        order = _STATES_A_LOOP * min(self.shape) + _SPARE_STATES
        if K.order <= max(order, _FULL_ORDER):
            longer = truncation.lengthened(K, order) if self.centre else K
            return self._descend(samples, longer if _stabilises(samples, longer) else K)
        ordered = truncation.by_importance(Loop(samples.pick([0]), K))
        goal = _SHORTENING * self._cost(samples, K)
        while order < K.order:
            shorter = filter(self._allowed, truncation.shortened(ordered, order))
            costs = [(self._cost(samples, short), short) for short in shorter]
            cost, short = min(costs, key=lambda pair: pair[0], default=(np.inf, K))
            if cost < np.inf and self._cost(samples, short := self._descend(samples, short)) < goal:
                return short
            order += max(2, order // 2)
        return self._descend(samples, K)

    def _unnoticed(self, K: Matrices) -> float:
        """Return the `extra` at which the disturbance would begin to matter to K's norm."""
        loop = Loop(self.problem.plant.mean().pick(None), K)
        (outputs, inputs), tapped = loop.shape, loop.tapped().vertices()
        z, y = np.split(np.arange(tapped.D.shape[1]), [outputs])
        w, u = np.split(np.arange(tapped.D.shape[2]), [inputs])
        own, *others = (norms(select(tapped, *pair), "inf")[0] for pair in ((z, w), (z, u), (y, w)))
        return float(own / max(others)) if 0 < max(others) < np.inf else 1e-2


def _scaled(problem: Loop) -> tuple[Loop, tuple[Any, Any]]:
    """Return the problem with u, y and the optimum near 1, and how to rescale its K."""
    plant, (controls, measured) = problem.plant, problem.K.D.shape
    some = np.unique(np.linspace(0, problem.nvertices - 1, 8).astype(int))
    gains = np.mean(np.abs(plant.pick(some).response(np.geomspace(1.1e-3, 3, 15))) ** 2, axis=0)
    inputs, outputs = np.ones(plant.D.shape[2]), np.ones(plant.D.shape[1])
    effect = np.sqrt(np.median(gains[:, :-measured, -controls:].sum(axis=1), axis=0))
    signal = np.sqrt(np.median(gains[:, -measured:, :-controls].sum(axis=2), axis=0))
    level = np.sqrt(np.median(gains[:, :-measured, :-controls].sum(axis=(1, 2)))) or 1.0
    outputs[-measured:] = 1 / coordinates.unit_scales(signal)
    for final in (False, True):
        inputs[-controls:], outputs[:-measured] = coordinates.unit_scales(effect / level), 1 / level
        if not final:
            model = truncation.slow_part(plant.mean().rescale(inputs, outputs), _RICCATI_ORDER)
            K = riccati_starts.hinf_controller(
                model, (controls, measured), 1e-4, 1e-4, _ROUGH_SLACK
            )
            norm = _worst(model.pick(None), K) if K else np.inf
            level *= max(norm, 1e-3) if np.isfinite(norm) else 1
    sides = Matrices.split(np.diag(outputs), 0), Matrices.split(np.diag(1 / inputs), 0)
    scaled = Loop(
        plant.rescale(inputs, outputs), problem.K, problem.bound and problem.bound._between(*sides)
    )
    return scaled, (1 / outputs[-measured:], 1 / inputs[-controls:])


def _gain(loop: Loop) -> float:
    """Return the largest gain at the vertices and over the error bound."""
    found = descent.measure(loop, loop.centre() if loop.bound else None)
    return found.cost if found.share == 1 else np.inf


def _worst(samples: Matrices, K: Matrices) -> float:
    return float(norms(close(samples, K), "inf").max())


def _stabilises(samples: Matrices, K: Matrices) -> bool:
    return bool(loop_radii(close(samples, K)).max() < STABLE_BELOW)


def _explain_failure(plant: Matrices, scaled: Loop) -> NoReturn:
    """Raise InfeasibleError where that can be shown, and SolverError otherwise."""
    shape = scaled.K.D.shape
    A, B, C = plant.A, plant.B[..., -shape[0] :], plant.C[:, -shape[1] :]
    sides = (A, B, "the input cannot reach"), (A.mT, C.mT, "the measurement cannot see")
    for side in sides:
        obstacles.refuse_hidden_modes(*side)
    K = riccati_starts.lqg_controller(truncation.balanced(scaled.plant.mean()), shape)
    radii = pole_radii(A if K is None else close(scaled.plant, K).A)
    suspects = [int(index) for index in np.argsort(-radii) if radii[index] >= STABLE_BELOW]
    for side in sides:
        obstacles.refuse_hidden_inner_modes(*side, suspects)
    culprits = f" Hardest to stabilise: {obstacles.name_vertices(suspects)}." if suspects else ""
    raise SolverError(
        f"No controller was found that stabilises the whole set, although one may exist.{culprits} "
        + obstacles.NARROW_THE_SET
    )
