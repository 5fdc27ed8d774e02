"""The LMIs for a state-feedback gain, and the search for coordinates in which they solve well.

With K = Y inv(G), the H-infinity norm from w to z is below gamma over the whole polytope if

    [ X_i - Qw          *              *       ]
    [ (A_i G + B_i Y)'  G + G' - X_i   *       ]  > 0    at every vertex i.
    [ 0                 Ce G + De Y    gamma² I]

G = X_i = X is the paper's common form, after a Schur complement; a free G is the form of de
Oliveira, Geromel and Bernussou. The H2 bound splits the matrix into its two overlapping corners,
with a matrix W of trace below gamma² in the last place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...analysis import coordinates
from ...analysis.norms import STABLE_BELOW, norms
from ...arguments import Array
from ...errors import InfeasibleError, SolverError
from ...lmi import problem as lmi
from ...lmi.problem import LEVEL, LmiProblem, Solution, Unknown, Values, symmetric
from ...models.matrices import Matrices
from .. import obstacles


@dataclass(frozen=True)
class Setup:
    """The data of a design. The caller's signals are T x, `inputs` u and `gain` z."""

    A: Array
    B: Array
    Bw: Array
    Ce: Array
    De: Array
    T: Array
    inverse: Array
    inputs: Array
    gain: float = 1.0

    @classmethod
    def of(cls, A: Array, B: Array, weights: tuple[Array, ...]) -> Setup:
        """Return the setup for stacked A and B and the checked (Qw, Ce, De)."""
        Qw, Ce, De = weights
        identity = np.eye(len(Qw))
        return cls(A, B, _symmetric_root(Qw), Ce, De, identity, identity, np.eye(B.shape[-1]))

    def closed(self, K: Array) -> Matrices:
        """Return the closed loop from w to z at each vertex."""
        fixed = self.Bw, self.Ce + self.De @ K, np.zeros((len(self.Ce), self.Bw.shape[1]))
        return Matrices(self.A + self.B @ K, *(np.tile(M, (len(self.A), 1, 1)) for M in fixed))

    def moved(self, T: Array, inverse: Array, gain: float) -> Setup:
        """Change the state and divide z by `gain`; then keep orthonormal inputs that act."""
        B, De = inverse @ self.B, self.De / gain
        effect = np.vstack([*B / np.sqrt(len(B)), De])
        size = coordinates.unit_scales(np.linalg.norm(effect, axis=0))
        _, values, turn = np.linalg.svd(effect / size, full_matrices=False)
        acting = values > 1e-10
        inputs = turn[acting].T / values[acting] / size[:, None]
        return Setup(
            *(inverse @ self.A @ T, B @ inputs, inverse @ self.Bw, self.Ce @ T / gain, De @ inputs),
            *(self.T @ T, inverse @ self.inverse, self.inputs @ inputs, self.gain * gain),
        )


def _symmetric_root(Qw: Array) -> Array:
    if np.array_equal(Qw, np.diag(np.diag(Qw))):
        return np.sqrt(Qw.clip(0))
    # Through a scaled factor, so that states in small units keep their share.
    size = coordinates.unit_scales(np.sqrt(np.diag(Qw).clip(0)))
    values, vectors = np.linalg.eigh(Qw / size / size[:, None])
    factor = size[:, None] * vectors * np.sqrt(values.clip(0))
    left, _, right = np.linalg.svd(factor)
    return factor @ (left @ right).T


def _unknowns(setup: Setup, form: str) -> dict[str, Unknown]:
    n, m = setup.B.shape[1:]
    unknowns = {"X": Unknown(n, local=form == "vertex"), "Y": Unknown(m, n)}
    return {**unknowns, "G": Unknown(n, n)} if form == "vertex" else unknowns


def gain_of(values: Values) -> Array:
    """Return K = Y inv(G), in the coordinates of the setup that was solved."""
    return np.linalg.solve(values.get("G", values["X"])[0].T, values["Y"][0].T).T


def _contraction(values: Values, X: Array, A: Array, B: Array, forcing: Any = 0) -> list[list[Any]]:
    """Return the blocks that say X > (A + BK) X (A + BK)' + forcing."""
    G = values.get("G", X)
    return [[X - forcing], [(A @ G + B @ values["Y"]).mT, G + G.mT - X]]


def performance_lmis(setup: Setup, kind: str, form: str, radius: float | None) -> LmiProblem:
    """Return the LMIs whose least level is the square of gamma."""
    outputs, order = setup.Ce.shape
    unknowns = {**_unknowns(setup, form), LEVEL: Unknown(1)}
    if kind == "2":
        unknowns["W"] = Unknown(outputs, local=form == "vertex")
    if radius and form == "vertex":
        unknowns["X for the radius"] = Unknown(order, local=True)

    def matrices(values: Values, vertices: Array) -> list[Array]:
        A, B, X, level = setup.A[vertices], setup.B[vertices], values["X"], values[LEVEL]
        blocks = _contraction(values, X, A, B, setup.Bw @ setup.Bw.T)
        output = setup.Ce @ values.get("G", X) + setup.De @ values["Y"]
        if kind == "inf":
            found = [symmetric([*blocks, [0, output, level * np.eye(outputs)]])]
        else:
            W = values["W"]
            found = [symmetric(blocks), symmetric([blocks[1][1:], [output, W]])]
            found.append(level - np.trace(W, axis1=1, axis2=2)[:, None, None])
        if radius:
            X = values.get("X for the radius", X)
            found.append(symmetric(_contraction(values, X, A / radius, B / radius)))
        return found

    return LmiProblem(unknowns, matrices, len(setup.A))


def _stabilise(
    setup: Setup, form: str, radius: float | None, solver: str | None, kept: Array
) -> Solution:
    """Look for any gain at all, with which the LMIs for performance hold at some level."""
    A, B = setup.A[kept] / (radius or 1), setup.B[kept] / (radius or 1)

    def matrices(values: Values, vertices: Array) -> list[Array]:
        return [symmetric(_contraction(values, values["X"], A[vertices], B[vertices]))]

    return lmi.solve(LmiProblem(_unknowns(setup, form), matrices, len(kept)), solver)


def _rough_gain(setup: Setup) -> Array:
    """Return a finite-horizon LQ gain, which shows the scale of the answer."""
    n = len(setup.T)
    step, output = np.concatenate([setup.A, setup.B], axis=2), np.hstack([setup.Ce, setup.De])
    cost = setup.Ce.T @ setup.Ce
    for _ in range(n + 20):
        joint = output.T @ output + (step.mT @ cost @ step).mean(axis=0)
        damping = np.diag(1e-6 * coordinates.unit_scales(np.diag(joint)[n:]))
        K = -np.linalg.solve(joint[n:, n:] + damping, joint[n:, :n])
        cost = joint[:n, :n] + joint[:n, n:] @ K
        cost = (cost + cost.T) / 2 / max(1.0, 1e-100 * np.abs(cost).max())
    return K


def _frame(setup: Setup, K: Array, kind: str) -> tuple[tuple[Array, Array, float], Array]:
    """Return the move that balances K's loop at a norm near 1, and a rank for each vertex."""
    closed = setup.closed(K)
    # A little of Ce itself keeps the states that K hides from z in the picture.
    seen = np.concatenate([closed.C, np.tile(1e-2 * setup.Ce, (len(closed.C), 1, 1))], axis=1)
    reach = coordinates.reach_gramian(closed.A, closed.B)
    observe = coordinates.reach_gramian(closed.A.mT, seen.mT)
    T, inverse = coordinates.equalise(reach, observe)
    balanced = coordinates.in_coordinates(closed, T, inverse)
    centre = norms(balanced.mean().pick(None), kind)[0]
    hankel = np.abs(inverse @ reach @ inverse.T).max()
    gain = float(max(centre if np.isfinite(centre) else 0, hankel))
    # The largest gain at a few frequencies tells which vertices will bind, at little cost.
    shifts = 1.001 * np.exp(1j * np.linspace(0, np.pi, 7))[:, None, None, None] * np.eye(len(T))
    gains = np.linalg.norm(
        balanced.C @ np.linalg.solve(shifts - balanced.A, balanced.B), axis=(2, 3)
    )
    priority = np.exp(-np.argsort(np.argsort(-gains))).sum(axis=0)
    return (T * np.sqrt(gain), inverse / np.sqrt(gain), gain), priority


def _recentred(setup: Setup, solution: Solution) -> Setup:
    """Move to the coordinates in which a solution has X = I and level 1."""
    T = coordinates.square_root(solution.values["X"].mean(axis=0))
    return setup.moved(T, np.linalg.inv(T), float(np.sqrt(max(solution.level, 1e-8))))


def optimise(
    given: Setup, kind: str, form: str, radius: float | None, solver: str | None
) -> tuple[Setup, Solution]:
    """Solve in well-scaled coordinates, and again in better ones if the answer asks for it."""
    # Poles within the radius are the stable poles of a plant divided by it.
    divided = replace(given, A=given.A / (radius or 1), B=given.B / (radius or 1))
    frame, priority = _frame(divided, _rough_gain(divided), kind)
    setup = given.moved(*frame)
    found: list[tuple[Setup, Solution]] = []
    iterations, stabilised = 0, False
    for _ in range(4):
        solution = lmi.solve(performance_lmis(setup, kind, form, radius), solver, priority)
        iterations += solution.iterations
        if solution.certified:
            found.append((setup, solution))
            usual = 1e-2 < solution.level < 1e3
            if (solution.status == "optimal" and usual) or len(found) == 2:
                break
            setup = _recentred(setup, solution)
        elif found:
            break
        elif not stabilised:
            setup, stabilised = _from_any_gain(given, kind, form, radius, solver), True
        elif solution.values:
            setup = _recentred(setup, solution)
        else:
            break
    if not found:
        raise SolverError(
            "A stabilising gain exists, but the solver could not bound the norm: the set is at "
            "the edge of what can be stabilised. Try the other lyapunov form, a larger radius or "
            f"another solver. {obstacles.NARROW_THE_SET}"
        )
    setup, solution = min(found, key=lambda pair: pair[0].gain ** 2 * pair[1].level)
    return setup, replace(solution, iterations=iterations)


def _from_any_gain(
    given: Setup, kind: str, form: str, radius: float | None, solver: str | None
) -> Setup:
    """Decide whether any gain has a certificate. If so, return coordinates in which it shows."""
    closed = given.closed(np.zeros(given.De.shape[1:] + given.T.shape[1:]))
    reach = coordinates.short_gramian(given.A, given.B)
    noise = coordinates.short_gramian(given.A, closed.B)
    size = np.sqrt(np.where(np.diag(reach) > 0, np.diag(reach), np.diag(noise)))
    size = coordinates.unit_scales(size)
    setup = given.moved(np.diag(size), np.diag(1 / size), 1.0)
    obstacles.refuse_hidden_modes(
        given.A, given.B, "the input cannot reach", radius or STABLE_BELOW
    )
    everyone = np.arange(len(given.A))
    solution = _stabilise(setup, form, radius, solver, everyone)
    # One model whose modes can all be moved has a gain, whatever the solver says.
    if solution.blame is not None and np.ptp(np.dstack([given.A, given.B]), axis=0).any():
        vertices, finding = obstacles.blocking_vertices(
            lambda kept: _stabilise(setup, form, radius, solver, kept), solution.blame
        )
        goal = f"keeps the poles within radius {radius:g}" if radius else "stabilises the set"
        options = ['lyapunov="vertex"'] * (form == "common") + ["a larger radius"] * bool(radius)
        raise InfeasibleError(
            f'No state feedback {goal} with a certificate of the form lyapunov="{form}". {finding} '
            + (f"Try {' or '.join(options)}. " if options else "")
            + obstacles.NARROW_THE_SET,
            vertices,
        )
    if not solution.certified:
        raise SolverError(
            "The solver could not decide whether a gain stabilises the set. Try the other "
            f"lyapunov form or another solver. {obstacles.NARROW_THE_SET}"
        )
    T = size[:, None] * coordinates.square_root(solution.values["X"].mean(axis=0))
    K = setup.inputs @ gain_of(solution.values) @ setup.inverse
    # In these coordinates the loop contracts; scale w to what the contraction can absorb.
    closed = coordinates.in_coordinates(given.closed(K), T, np.linalg.inv(T))
    room = max(1e-8, 1 - np.linalg.norm(closed.A, 2, axis=(1, 2)).max() ** 2)
    scale = np.linalg.norm(closed.B[0], 2) / np.sqrt(room)
    gain = scale * (np.linalg.norm(closed.C[0], 2) or 1.0) / np.sqrt(room)
    return given.moved(T * scale, np.linalg.inv(T) / scale, float(gain))
