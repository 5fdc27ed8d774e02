"""The search for an output-feedback controller with a low certified bound.

1. Scale the plant, so that nothing depends on its units.
2. Try Riccati designs for the centre on the vertices; if none is stable, move the poles directly.
3. Tune the best against the vertices and the worst inner points.
4. Certify it over the hull.
5. If the bound is loose, tune again with a growing disturbance at the input. The usual cause is
   a controller that cancels slow poles of the plant, and the disturbance makes that costly.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ...analysis import coordinates, worst_point
from ...analysis.loop_certificate import by_lyapunov as norm_bound
from ...analysis.loops import Loop, close, select
from ...analysis.lyapunov_certificate import Bound
from ...analysis.norms import STABLE_BELOW, norms, pole_radii, response
from ...analysis.results import Certificate
from ...arguments import Array
from ...errors import SolverError
from ...models.matrices import Matrices
from ...progress import progress_bar
from .. import obstacles
from . import descent, riccati_starts

#: `extra` and `price` of the starting designs, from cautious to bold.
_STARTS = ((1e-3, 100), (1e-3, 3), (1, 1), (1e-3, 0.3), *((10.0**-k,) * 2 for k in range(1, 7)))
#: A norm within this factor of another counts as no worse.
_SAME = 1.003
#: A bound is loose if it exceeds the largest norm found by this factor.
_LOOSE = 1.05
_MAX_ROUNDS = 7
#: A scaled norm this low means that the infimum is zero, and only an infinite gain reaches it.
_NEGLIGIBLE = 0.1
#: From this order on a round takes long, so there are fewer, and a looser bound is accepted.
_LARGE_ORDER, _LARGE_LOOSE, _LARGE_ROUNDS = 10, 1.25, 4


def synthesise(
    plant: Matrices, shape: tuple[int, int], form: str, solver: str | None
) -> tuple[Loop, float, Certificate, str | None]:
    """Return the loop with a controller whose D has `shape`, and the fields of its `Bound`."""
    with progress_bar("Tuning the controller") as bar:
        scaled, units = _scaled(plant, shape)
        tuner = _Tuner(scaled, shape, bar.update)
        if not tuner.starts:
            _explain_failure(plant, scaled, shape)
        found: list[tuple[Loop, Bound]] = []
        extra, best = 0.0, np.inf
        small = plant.order < _LARGE_ORDER
        loose, rounds = (_LOOSE, _MAX_ROUNDS) if small else (_LARGE_LOOSE, _LARGE_ROUNDS)
        for _ in range(rounds):
            K = tuner.tuned(extra, restart=small and not extra)
            loop = Loop(plant, descent.balanced(K).rescale(*units))
            lower, _ = worst_point.largest_norm(loop, "inf")
            stable = np.isfinite(lower)
            if stable and _SAME * lower >= best:
                break
            bound = norm_bound(loop, "inf", form, solver, lower) if stable else Bound()
            found.append((loop, bound))
            if bound.upper > 1.1 * best:
                break
            best = min(best, bound.upper)
            if stable and (best <= loose * lower or (bound.skipped and bound.certificate)):
                break
            growth = np.clip(2 * bound.upper / lower, 3, 30) if stable else 30
            extra = growth * max(extra, tuner.unnoticed_disturbance(K))
    loop, (gamma, certificate, skipped) = min(found, key=lambda pair: pair[1].upper)
    if certificate is None:
        raise SolverError(
            "Controllers were found that stabilise every vertex, but none could be certified "
            f"over the whole set{f' ({skipped})' if skipped else ''}. "
            + ('Try lyapunov="vertex". ' if form == "common" else "")
            + f"Ask for less bandwidth, or raise the weight on u. {obstacles.NARROW_THE_SET}"
        )
    return loop, gamma, certificate, skipped


def _scaled(plant: Matrices, shape: tuple[int, int]) -> tuple[Matrices, tuple[Array, Array]]:
    """Balance the plant, with u, y and the optimum near 1; also return how to rescale its K."""
    controls, measured = shape
    model = coordinates.in_coordinates(plant, *coordinates.balance(plant))
    angles = np.geomspace(1.1e-3, 3, 15)
    some = np.unique(np.linspace(0, len(plant.A) - 1, 8).astype(int))
    gains = np.mean([np.abs(response(model.pick(index), angles)) ** 2 for index in some], axis=0)
    inputs, outputs = np.ones(plant.D.shape[2]), np.ones(plant.D.shape[1])
    effect = np.sqrt(np.median(gains[:, :-measured, -controls:].sum(axis=1), axis=0))
    signal = np.sqrt(np.median(gains[:, -measured:, :-controls].sum(axis=2), axis=0))
    level = np.sqrt(np.median(gains[:, :-measured, :-controls].sum(axis=(1, 2)))) or 1.0
    outputs[-measured:] = 1 / coordinates.unit_scales(signal)
    for final in (False, True):
        inputs[-controls:], outputs[:-measured] = coordinates.unit_scales(effect / level), 1 / level
        model = plant.rescale(inputs, outputs)
        model = coordinates.in_coordinates(model, *coordinates.balance(model))
        if not final and (K := riccati_starts.hinf_controller(model.mean(), shape, 1e-4, 1e-4)):
            norm = _worst(model.mean().pick(None), K)
            level *= max(norm, 1e-3) if np.isfinite(norm) else 1
    return model, (1 / outputs[-measured:], 1 / inputs[-controls:])


def _worst(samples: Matrices, K: Matrices) -> float:
    return float(norms(close(samples, K), "inf").max())


class _Tuner:
    """Sample points of a scaled polytope, and the controllers known to stabilise its vertices."""

    def __init__(self, plant: Matrices, shape: tuple[int, int], tick: Callable[[], Any]) -> None:
        self.plant, self.shape, self.tick = plant, shape, tick
        count, centre = len(plant.A), plant.mean()
        self.weights = np.unique(np.vstack([np.eye(count), np.full(count, 1 / count)]), axis=0)
        designs = [riccati_starts.hinf_controller(centre, shape, *start) for start in _STARTS]
        designs.append(riccati_starts.lqg_controller(centre, shape))
        designs.append(riccati_starts.idle_controller(plant.order, shape))
        usable = [K for K in designs if K is not None]
        # No controller does better on the set than the best does on the centre alone.
        optimum = min((_worst(centre.pick(None), K) for K in usable), default=0.0)
        self.floor = max(optimum, _NEGLIGIBLE)
        self.starts = self._stabilising(plant.combine(self.weights), usable)

    def _stabilising(self, samples: Matrices, controllers: list[Matrices]) -> list[Matrices]:
        """Return those that stabilise all samples; failing that, mend the nearest three."""

        def radius(K: Matrices) -> float:
            return float(pole_radii(close(samples, K).A).max())

        if stable := [K for K in controllers if radius(K) < STABLE_BELOW]:
            return stable
        nearest = [K for K in sorted(controllers, key=radius)[:3] if np.isfinite(radius(K))]
        mended = (descent.stabilise(samples, K, self.tick) for K in nearest)
        return [K for K in mended if radius(K) < STABLE_BELOW]

    def tuned(self, extra: float, restart: bool) -> Matrices:
        """Return the best controller found for the plant with that much extra disturbance.

        With `restart`, a result far above the centre's optimum is tried from another start too.
        """
        plant, channels = self.plant, (self.shape, extra, extra / 10)
        if extra:
            plant = riccati_starts.disturbed(plant, *channels)
            fresh = riccati_starts.hinf_controller(self.plant.mean(), *channels)
            self.starts += [fresh] if fresh else []
        K = self.starts[0]
        for _ in range(3):
            samples = plant.combine(self.weights)
            starts = self._stabilising(samples, self.starts)
            if not starts:
                break
            worst = np.array([_worst(samples, start) for start in starts])
            # Of equally good starts, the first is the most cautious.
            K = starts[np.argmax(worst <= _SAME * max(worst.min(), _NEGLIGIBLE))]
            if extra or worst.min() > _SAME * self.floor:
                K = descent.tune(samples, K, self.tick)
                others = np.flatnonzero(worst > 1.2 * worst.min())
                if restart and len(others) and _worst(samples, K) > 1.5 * self.floor:
                    other = descent.tune(samples, starts[others[worst[others].argmin()]], self.tick)
                    K, restart = min(K, other, key=partial(_worst, samples)), False
                self.starts.append(K)
            inner, point = worst_point.least_stable(Loop(plant, K))
            if inner < STABLE_BELOW:
                inner, point = worst_point.largest_norm(Loop(plant, K), "inf")
                if inner <= 1.01 * _worst(samples, K):
                    break
            self.weights = np.vstack([self.weights, point])
        return K

    def unnoticed_disturbance(self, K: Matrices) -> float:
        """Return the `extra` at which the disturbance would begin to matter to K's norm."""
        loop = Loop(self.plant.mean().pick(None), K)
        (outputs, inputs), tapped = loop.shape, loop.tapped().vertices()
        z, y = np.split(np.arange(tapped.D.shape[1]), [outputs])
        w, u = np.split(np.arange(tapped.D.shape[2]), [inputs])
        own, *others = (norms(select(tapped, *pair), "inf")[0] for pair in ((z, w), (z, u), (y, w)))
        return float(own / max(others)) if 0 < max(others) < np.inf else 1e-2


def _explain_failure(plant: Matrices, scaled: Matrices, shape: tuple[int, int]) -> NoReturn:
    """Raise InfeasibleError where that can be shown, and SolverError otherwise."""
    A, B, C = plant.A, plant.B[..., -shape[0] :], plant.C[:, -shape[1] :]
    sides = (A, B, "the input cannot reach"), (A.mT, C.mT, "the measurement cannot see")
    for side in sides:
        obstacles.refuse_hidden_modes(*side)
    K = riccati_starts.lqg_controller(scaled.mean(), shape)
    radii = pole_radii(A if K is None else close(scaled, K).A)
    suspects = [int(index) for index in np.argsort(-radii) if radii[index] >= STABLE_BELOW]
    for side in sides:
        obstacles.refuse_hidden_inner_modes(*side, suspects)
    culprits = f" Hardest to stabilise: {obstacles.name_vertices(suspects)}." if suspects else ""
    raise SolverError(
        f"No controller was found that stabilises the whole set, although one may exist.{culprits} "
        + obstacles.NARROW_THE_SET
    )
