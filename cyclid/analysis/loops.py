"""A polytope in feedback with a fixed controller.

The closed loop is rational in the vertex weights wherever an uncertain B or D meets an uncertain
C or D, so its hull is not the hull of its vertices. `Loop.lifted` restores what the LMIs need: with
extra signals p for the uncertainty and a constraint that fixes them, the loop is affine again.
This is "pulling out the deltas" (Zhou, Doyle and Glover 1996, "Robust and Optimal Control").
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import Array
from ..errors import DataError
from ..lmi.backends import check_solver
from ..models.errorbound import ErrorBound
from ..models.polytopic import PolytopicSS, as_polytope
from ..statespace import coordinates
from ..statespace.blocks import checked_inverse, select, static
from ..statespace.coordinates import balancing_transform, unit_scales
from ..statespace.matrices import Matrices

_NO_CONTROLLER = Matrices(*np.zeros((4, 0, 0)))
#: A direction in which the vertices differ by less than this, relatively, is rounding error.
_ROUNDING = 1e-13
_MAX_VERTICES = 4096


def close(plant: Matrices, K: Matrices) -> Matrices:
    """Close u = K y on a stack's last inputs and outputs; a singular loop gives NaN."""
    (controls, measured), n = K.D.shape, plant.order
    block = plant.block()
    rows, columns = block.shape[1] - measured, block.shape[2] - controls
    # Signals are (x, controller's x, w).
    padded = np.insert(block[..., :columns], [n] * K.order, 0.0, axis=2)
    drive, feedthrough = block[:, :rows, columns:], block[:, rows:, columns:]
    own = np.zeros((K.order + controls, padded.shape[2]))
    own[:, n : n + K.order] = np.vstack([K.A, K.C])
    identity = np.eye(controls)
    size = identity + np.abs(K.D) @ np.abs(feedthrough)
    if (size == identity).all():
        inverse, singular = identity, np.zeros(len(block), bool)
    else:
        inverse, singular = checked_inverse(identity - K.D @ feedthrough, size)
    u = inverse @ (own[K.order :] + K.D @ padded[:, rows:])
    main = padded[:, :rows] + drive @ u
    inner = own[: K.order] + K.B @ (padded[:, rows:] + feedthrough @ u)
    closed = np.concatenate([main[:, :n], inner, main[:, n:]], 1)
    closed[singular] = np.nan
    return Matrices.split(closed, n + K.order)


@dataclass(frozen=True)
class Loop:
    """Stacked vertices from (w, u) to (z, y), the controller u = K y, and the plant's bound."""

    plant: Matrices
    K: Matrices = _NO_CONTROLLER
    bound: ErrorBound | None = None

    @property
    def order(self) -> int:
        """The number of states of the closed loop."""
        return self.plant.order + self.K.order

    @property
    def nvertices(self) -> int:
        """The number of vertices."""
        return len(self.plant.A)

    @property
    def shape(self) -> tuple[int, int]:
        """The sizes of z and w."""
        return self.plant.D.shape[1] - self.K.D.shape[1], self.plant.D.shape[2] - len(self.K.D)

    def vertices(self) -> Matrices:
        """Return the closed loop at each vertex."""
        return close(self.plant, self.K)

    def at(self, weights: Array) -> Matrices:
        """Return the closed loop at each row of weights."""
        return close(self.plant.combine(weights), self.K)

    def centre(self) -> Loop:
        """Return the loop with the centre as its one vertex."""
        return Loop(self.plant.mean().pick(None), self.K, self.bound)

    def opened_centre(self) -> Matrices:
        """Return the closed loop at the centre from (w, an addition to y) to (z, u)."""
        (outputs, inputs), (controls, measured), n = self.shape, self.K.D.shape, self.plant.order
        block = np.insert(self.plant.mean().block(), [n + inputs] * measured, 0.0, axis=1)
        block[n + outputs :, n + inputs : n + inputs + measured] = np.eye(measured)
        u = np.eye(controls, block.shape[1], block.shape[1] - controls)
        block = np.vstack([block[: n + outputs], u, block[n + outputs :]])
        return close(Matrices.split(block[None], n), self.K).pick(0)

    def internal(self) -> Loop:
        """Return the loop without w and z, and without its bound."""
        rows, columns = map(np.arange, self.shape, self.plant.D.shape[1:])
        return Loop(select(self.plant, rows, columns), self.K)

    def tapped(self) -> Loop:
        """Return the loop with a disturbance on u after w, and a copy of y after z."""
        rows, columns = (
            np.r_[:total, own:total]
            for own, total in zip(self.shape, self.plant.D.shape[1:], strict=True)
        )
        outputs, inputs = map(np.eye, self.plant.D.shape[1:])
        sides = static(outputs[rows]), static(inputs[:, columns])
        bound = self.bound and self.bound._between(*sides)
        return Loop(select(self.plant, rows, columns), self.K, bound)

    def pulled_out(self) -> tuple[Array, Array]:
        """Return the centre's map from (x, w, p) to (next x, z), and each vertex's to p itself."""
        n, (outputs, inputs), block = self.plant.order, self.shape, self.plant.block()
        enters, reads = _factor(coordinates.deviations(block))
        centre, extra, total = block.mean(axis=0), enters.shape[1], block.shape[2]
        # The centre, with p as one more input and all of (x, w, u) as more outputs.
        wide = np.insert(centre, [n + inputs] * extra, enters, axis=1)
        taps = np.insert(np.eye(total), [n + inputs] * extra, 0.0, axis=1)
        tall = np.vstack([wide[: n + outputs], taps, wide[n + outputs :]])
        closed = close(Matrices.split(tall[None], n), self.K).block()[0]
        return closed[:-total], reads @ closed[-total:]

    def is_affine(self) -> bool:
        """Tell whether the hull of the closed vertices is the whole closed-loop set."""
        feedback = self.pulled_out()[1]
        return not feedback[..., feedback.shape[2] - feedback.shape[1] :].any()

    def lifted(self, form: str, T: Array, inverse: Array, gain: float) -> Array:
        """Return each vertex's map from (x, w, p) to (next x, z, 0), for x = T x and z = gain z.

        In the vertex form only the last rows, the constraint, differ between vertices, so that
        the LMI stays affine although the Lyapunov matrix varies. In the common form p is cut down
        to the signals that feed back on themselves, and is empty for an affine loop.
        """
        centre, feedback = self.pulled_out()
        n, known = len(T), len(T) + self.shape[1]
        centre = np.vstack([inverse @ centre[:n], centre[n:] / gain])
        centre[:, :n], feedback[..., :n] = centre[:, :n] @ T, feedback[..., :n] @ T
        sources, effects = feedback[..., :known], centre[:, known:]
        S, S_inverse = balancing_transform((sources @ sources.mT).mean(axis=0), effects.T @ effects)
        sources, effects = S_inverse @ sources, effects @ S
        recurrent = S_inverse @ feedback[..., known:] @ S
        if form == "vertex":
            kept = np.eye(len(S))
            top = np.tile(np.hstack([centre[:, :known], effects]), (self.nvertices, 1, 1))
            p = np.concatenate([sources, recurrent], axis=2)
        else:
            kept = _range(np.hstack(list(recurrent.mT))).T
            p = np.concatenate([sources, recurrent @ kept.T], axis=2)
            top = np.pad(centre[:, :known], ((0, 0), (0, len(kept)))) + effects @ p
        constraint = kept @ p - np.eye(len(kept), known + len(kept), known)
        return np.concatenate([top, constraint], axis=1)


def is_absent(weight: Any) -> bool:
    """Tell whether a weight was left out, as None or as MATLAB's []."""
    if isinstance(weight, np.ndarray):
        return not weight.size
    return weight is None or (isinstance(weight, list | tuple) and not weight)


def certifiable(model: Any, solver: Any, name: str = "P") -> PolytopicSS:
    """Return `model` as a polytope whose hull is the whole set that it stands for."""
    polytope = as_polytope(model, name)
    if not polytope.exact:
        raise DataError(
            f"{name} is not exact: it came from algebra that multiplies uncertain matrices, so the "
            "hull of its vertices misses part of the set, and a certificate would mislead. Pass "
            "the open-loop polytope instead. To check a loop, give its controller as the "
            "controller argument of polystab or polynorm; to design, put fixed filters in series "
            "with the open loop. After d2d, pass it hull=True."
        )
    if not (polytope.ninputs and polytope.noutputs):
        raise DataError(f"{name} has no inputs or no outputs. Give it at least one of each.")
    if polytope.nvertices > _MAX_VERTICES:
        raise DataError(
            f"The problem is too large: {name} has {polytope.nvertices:,} vertices, over the limit "
            f"of {_MAX_VERTICES:,}. Enclose the set in a polytope with fewer."
        )
    check_solver(solver)
    return polytope


def _range(matrix: Array) -> Array:
    """Return an orthonormal basis of the columns, dropping only what is rounding error."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > _ROUNDING * values.max(initial=0)]


def _factor(deviations: Array) -> tuple[Array, Array]:
    """Write a stack as L @ stack', where L has as few columns as can be."""
    size = np.abs(deviations).max(axis=0)
    rows, columns = np.ones((len(size), 1)), np.ones(size.shape[1])
    for _ in range(8):  # Ruiz's equilibration, so that the rank does not depend on units
        rows = rows * np.sqrt(unit_scales((size / rows / columns).max(1, initial=0)))[:, None]
        columns = columns * np.sqrt(unit_scales((size / rows / columns).max(0, initial=0)))
    varies = size.any(axis=1)  # few rows do, beside a dead time
    scaled = np.hstack(list(deviations[:, varies] / rows[varies] / columns))
    basis = np.eye(len(size))[:, varies] @ _range(scaled)
    return rows * basis, basis.T @ (deviations / rows)
