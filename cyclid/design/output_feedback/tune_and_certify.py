"""Rounds of tuning and certifying, for an output-feedback controller with a low certified bound.

If the bound on the polytope is loose, the controller is tuned again with a growing disturbance at
the input. The usual cause is that it cancels slow poles of the plant, and the disturbance makes
that costly (on such cancellations: Sefton and Glover 1990, "Pole/zero cancellations in the general
H-infinity problem with reference to a two block design").
"""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ...analysis.loop_certificate import LOOSE, certify_loop
from ...analysis.loops import Loop, close
from ...analysis.lyapunov_certificate import Bound
from ...analysis.norms import STABLE_BELOW, norms, pole_radii
from ...errors import SolverError
from ...models.blocks import select
from ...models.matrices import Matrices
from ...progress import progress_bar
from .. import obstacles
from . import descent, riccati_starts, truncation
from .tuner import FULL_ORDER, SAME, Tuner

_MAX_ROUNDS = 7
#: Above `FULL_ORDER` a round takes long, so there are fewer, and a looser bound will do.
_LARGE_LOOSE, _LARGE_ROUNDS = 1.25, 4


def synthesise(problem: Loop, form: str, solver: str | None, note: str) -> tuple[Loop, Bound]:
    """Return `problem`, whose K only gives the shape, with the best controller found and its bound.

    The bound has no certificate if controllers were found, but none could be certified.
    """
    with progress_bar("Tuning the controller") as bar:
        tuner = Tuner(problem, bar.update)
        if not tuner.find_starts():
            _explain_failure(problem.plant, tuner.problem)
        return best_certified(tuner, form, solver, note)


def best_certified(
    tuner: Tuner, form: str, solver: str | None, note: str, limit: float = np.inf
) -> tuple[Loop, Bound]:
    """Tune and certify, round after round, until the bound is near a gain that is attained.

    No time is spent on certifying a controller whose gain is seen to pass `limit`.
    """
    found: list[tuple[Loop, Bound]] = []
    extra, best = 0.0, np.inf
    small = tuner.problem.plant.order <= FULL_ORDER
    loose, rounds = (LOOSE, _MAX_ROUNDS) if small else (_LARGE_LOOSE, _LARGE_ROUNDS)
    for _ in range(rounds):
        loop = replace(tuner.original, K=tuner.tuned(extra))
        if limit < np.inf and _gain(loop) > limit:
            break
        bound = certify_loop(loop, form, solver, lyapunov_first=loop.bound is None, note=note)
        found.append((loop, bound))
        info = bound.certificate
        if bound.upper > 1.1 * best or (info and info.polytope_gamma != bound.upper):
            break
        lower = max(_gain(loop), info.lower or 0 if info and info.proof == "lyapunov" else 0)
        # More disturbance cannot help a controller that the error bound itself destabilises.
        if SAME * lower >= best and (best < np.inf or loop.bound):
            break
        best = min(best, bound.upper)
        if info and best <= loose * lower:
            break
        growth = np.clip(2 * bound.upper / lower, 3, 30) if info else 30
        extra = growth * max(extra, _unnoticed_disturbance(tuner))
    return min(found, key=lambda pair: pair[1].upper, default=(loop, Bound()))


def _gain(loop: Loop) -> float:
    """Return the largest gain at the vertices and over the error bound."""
    found = descent.measure(loop, loop.centre() if loop.bound else None)
    return found.cost if found.share == 1 else np.inf


def _unnoticed_disturbance(tuner: Tuner) -> float:
    """Return the `extra` at which the disturbance would begin to matter to the last controller."""
    loop = Loop(tuner.problem.plant.mean().pick(None), tuner.starts[-1])
    (outputs, inputs), tapped = loop.shape, loop.tapped().vertices()
    z, y = np.split(np.arange(tapped.D.shape[1]), [outputs])
    w, u = np.split(np.arange(tapped.D.shape[2]), [inputs])
    own, *others = (norms(select(tapped, *pair), "inf")[0] for pair in ((z, w), (z, u), (y, w)))
    return float(own / max(others)) if 0 < max(others) < np.inf else 1e-2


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
