"""Direct optimisation of a controller's matrices against sample points of a polytope.

Nothing here is a proof. The largest singular value over samples and frequencies is replaced by a
p-norm, which is smooth, and minimised by BFGS. Between rounds the exact norms are computed, and
the worst samples and their peak frequencies join the next round.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ...analysis import coordinates
from ...analysis.loops import Loop, close
from ...analysis.norms import STABLE_BELOW, norms, peak_gain, pole_radii, response
from ...arguments import Array
from ...models.matrices import Matrices

#: The value and the gradient at [[A, B], [C, D]]; infinity and None where it is not allowed.
Objective: TypeAlias = Callable[[Array], tuple[float, Any]]

#: The p of each round's p-norm.
_SHARPNESS = (20, 60, 200, 200, 600, 600, 600, 600)
_STEPS = 60
#: Samples join the working set this many a round.
_BATCH = 6


def tune(samples: Matrices, K: Matrices, tick: Callable[[], Any]) -> Matrices:
    """Lower the largest H-infinity norm over a stack of plants, all of which K stabilises."""
    closed = close(samples, K)
    values = norms(closed, "inf")
    best, least = K, values.max()
    # The grid cannot see a pole that creeps up to the circle while a zero hides it.
    clearance = 0.7 * (1 - pole_radii(closed.A).max())
    working, peaks = np.argsort(-values)[:_BATCH], np.zeros(0)
    for sharpness in _SHARPNESS:
        loop = Loop(samples.pick(working), balanced(K))
        objective = _PeakObjective(loop, np.union1d(_grid(loop), peaks), sharpness, clearance)
        block, expected = _minimise(objective, loop.K.block(), objective.metric(), tick)
        trial = Matrices.split(block, K.order)
        closed = close(samples, trial)
        values = norms(closed, "inf")
        working = np.union1d(working, np.argsort(-values)[: _BATCH // 2])
        stable = working[np.isfinite(values[working])]
        peaks = np.append(peaks, [peak_gain(closed.pick(index))[1] for index in stable])
        settled = 0.998 * least < values.max() < 1.005 * np.exp(expected)
        if values.max() < least:
            best, least = trial, values.max()
        K = trial if values.max() < 1.2 * least else best
        if settled and sharpness >= 200:
            break
    return best


def stabilise(samples: Matrices, K: Matrices, tick: Callable[[], Any]) -> Matrices:
    """Draw the closed-loop poles inwards until all samples are stable, or no progress is made."""
    working = np.zeros(0, int)
    for sharpness in (20, 50, 100, 300, 1000, 3000):
        radii = pole_radii(close(samples, K).A)
        if radii.max() < STABLE_BELOW:
            break
        working, K = np.union1d(working, np.argsort(-radii)[: 2 * _BATCH]), balanced(K)
        ports = Loop(samples.pick(working), K).internal().tapped()
        objective = partial(_pole_cost, ports, cost=partial(_soft_radius, sharpness=sharpness))
        block, _ = _minimise(objective, K.block(), 0.1 * np.eye(K.block().size), tick)
        K = Matrices.split(block, K.order)
    return K


def balanced(K: Matrices) -> Matrices:
    """Return a controller in balanced coordinates."""
    return coordinates.in_coordinates(K, *coordinates.balance(K.pick(None)))


def _grid(loop: Loop) -> Array:
    """Return frequencies that reach below the slowest pole and resolve the sharpest resonances."""
    poles = np.linalg.eigvals(loop.vertices().A).ravel()
    slowest = np.abs(1 - poles).min(initial=0.1)
    decades = np.log10(10 / slowest)
    angles = [np.geomspace(slowest / 10, 1, int(12 * decades)), np.linspace(0, np.pi, 50)]
    sharp = poles[(poles.imag > 0) & (1 - abs(poles) < np.minimum(0.06, 0.2 * np.angle(poles)))]
    for pole in sharp[np.argsort(-abs(sharp))[:20]]:
        angles.append(np.angle(pole) + (1 - abs(pole)) * np.array([-0.7, 0, 0.7]))
    return np.concatenate(angles)


class _PeakObjective:
    """The log of the p-norm of all singular values of the closed loops on a grid."""

    def __init__(self, loop: Loop, angles: Array, sharpness: int, clearance: float) -> None:
        self.loop, self.sharpness, self.clearance = loop, sharpness, clearance
        self.ports = loop.internal().tapped()
        angles = angles.clip(1e-9)
        self.shift = np.exp(1j * angles)[:, None, None] * np.eye(loop.K.order)
        # Working on the change of K keeps every response finite, even for an integrating plant.
        tapped = loop.tapped().vertices()
        gains = np.stack([response(tapped.pick(k), angles) for k in range(loop.nvertices)])
        outputs, inputs = loop.shape
        self.zw, self.zu = np.split(gains[:, :, :outputs], [inputs], axis=3)
        self.yw, self.yu = np.split(gains[:, :, outputs:], [inputs], axis=3)
        self.start = self._controller(loop.K)[0]

    def _controller(self, K: Matrices) -> tuple[Array, Array, Array]:
        """Return K's response, and L and R such that it changes by L d[[A, B], [C, D]] R."""
        resolvent = np.linalg.inv(self.shift - K.A)
        rows, columns = (np.tile(np.eye(size), (len(resolvent), 1, 1)) for size in K.D.shape)
        left = np.concatenate([K.C @ resolvent, rows], axis=2)
        right = np.concatenate([resolvent @ K.B, columns], axis=1)
        return K.C @ right[:, : K.order] + K.D, left, right

    def metric(self) -> Array:
        """Return the inverse Gauss-Newton matrix, which evens out slow and fast poles."""
        _, left, right = self._controller(self.loop.K)
        left = left.conj().mT @ (self.zu.conj().mT @ self.zu).mean(axis=0) @ left
        right = right @ (self.yw @ self.yw.conj().mT).mean(axis=0) @ right.conj().mT
        gram = np.einsum("fac,fdb->abcd", left, right, optimize=True).real
        gram = gram.reshape(self.loop.K.block().size, -1) / (len(left) * np.abs(self.zw).max() ** 2)
        diagonal = np.diag(gram)
        size = np.sqrt(coordinates.unit_scales(diagonal + 1e-8 * np.median(diagonal)))
        unit = gram / size / size[:, None] + 1e-6 * np.eye(len(gram))
        return np.linalg.inv(unit) / size / size[:, None] / self.sharpness

    def __call__(self, block: Array) -> tuple[float, Any]:
        K = Matrices.split(block, self.loop.K.order)
        radius = pole_radii(close(self.loop.plant, K).A).max()
        if not radius < STABLE_BELOW:
            return np.inf, None
        penalty, push = 0.0, 0.0
        if 1 - radius < self.clearance:
            penalty, push = _pole_cost(self.ports, block, self._barrier)
        gain, left, right = self._controller(K)
        change = gain - self.start
        sensitivity = np.linalg.inv(np.eye(change.shape[2]) - self.yu @ change)
        sensed, driven = sensitivity @ self.yw, self.zu @ change
        closed = self.zw + driven @ sensed
        squares, axes = np.linalg.eigh(closed.conj().mT @ closed)
        top, power = squares.max(), self.sharpness / 2
        slopes = (squares.clip(0) / top) ** (power - 1)
        total = (slopes * squares).sum()
        pull = sensed @ (axes * slopes[..., None, :]) @ (closed @ axes).conj().mT
        by_gain = (pull @ (self.zu + driven @ sensitivity @ self.yu)).sum(axis=0)
        gradient = np.tensordot(right @ by_gain, left, ([0, 2], [0, 1])).real.T / total
        value = float(np.log(top) / 2 + np.log(total / top) / self.sharpness)
        return value + penalty, gradient + push

    def _barrier(self, radii: Array) -> tuple[float, Array]:
        excess = np.log(self.clearance / (1 - radii)).clip(0)
        weight = 0.02 / len(radii)
        return weight * (excess**2).sum(), 2 * weight * excess / (1 - radii)


def _soft_radius(radii: Array, sharpness: int) -> tuple[float, Array]:
    """Return the log of the p-norm of the pole magnitudes, and its derivatives."""
    top = radii.max()
    slopes = (radii / top) ** (sharpness - 1)
    total = (slopes * radii).sum()
    return np.log(top) + np.log(total / top) / sharpness, slopes / total


def _pole_cost(
    ports: Loop, block: Array, cost: Callable[[Array], tuple[float, Array]]
) -> tuple[float, Any]:
    """Return a function of the closed-loop pole magnitudes, and its gradient by the controller."""
    order, own = ports.plant.order, ports.K.order
    place = np.tile(np.eye(order + own)[order:], (ports.nvertices, 1, 1))
    A, B, C, _ = close(ports.plant, Matrices.split(block, own))
    poles, vectors = np.linalg.eig(A)
    value, slopes = cost(np.abs(poles))
    by_A = vectors * (slopes * np.exp(-1j * np.angle(poles)))[:, None] @ np.linalg.inv(vectors)
    pull = np.concatenate([place, C], axis=1) @ by_A @ np.concatenate([place.mT, B], axis=2)
    return float(value), pull.sum(axis=0).real.T


def _minimise(
    objective: Objective, start: Array, metric: Array, tick: Callable[[], Any]
) -> tuple[Array, float]:
    """Run BFGS with a bracketing line search. SciPy's cannot step back from an infinite value."""

    def evaluate(x: Array) -> tuple[float, Array]:
        try:
            with np.errstate(all="ignore"):
                value, gradient = objective(x.reshape(start.shape))
        except np.linalg.LinAlgError:
            return np.inf, x
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient.ravel()) if usable else (np.inf, x)

    x = start.ravel()
    value, gradient = evaluate(x)
    history = [value]
    while np.isfinite(value) and len(history) <= _STEPS:
        tick()
        direction = -metric @ gradient
        slope, low, high, length, accepted = gradient @ direction, 0.0, np.inf, 1.0, None
        for _ in range(20):
            new_value, new_gradient = evaluate(x + length * direction)
            if new_value < value + 1e-4 * length * min(slope, 0):
                low, accepted = length, (new_value, new_gradient)
                if new_gradient @ direction > 0.9 * slope:
                    break
            else:
                high = length
            length = 3 * low if np.isinf(high) else (low + high) / 2 if low else high / 4
        if accepted is None:
            break
        step, turn = low * direction, accepted[1] - gradient
        x, (value, gradient) = x + step, accepted
        if (curvature := step @ turn) > 0:
            if len(history) == 1:
                metric = metric * curvature / (turn @ metric @ turn)
            image = metric @ turn / curvature
            half = np.outer(step, (1 + turn @ image) / (2 * curvature) * step - image)
            metric = metric + half + half.T
        history.append(value)
        if len(history) > 10 and history[-11] - value < 1e-4:
            break
    return x.reshape(start.shape), value
