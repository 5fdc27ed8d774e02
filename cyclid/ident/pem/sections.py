"""A model as a sum of sections of order one and two: the real modal form.

With v = z - 1, the delta operator of Middleton and Goodwin (1986), a section is

    (c(v) b(v)' mod d(v)) / d(v),    d(v) = v² + a1 v + a0,

where b(v) = b0 + b1 v has an entry for each input and c(v) one for each output. Two real poles
turn into a complex pair with no change of form, slow poles keep their digits, and a model of
order n has about n (m + q) parameters. A section of order one has d(v) = v + a0 and b1 = c1 = 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...arguments import Array
from ...statespace.matrices import Matrices

#: Equal poles are moved this far apart, since each needs a direction of its own.
_SEPARATION = 1e-7
#: A damping ratio just clear of a double pole.
_OVERDAMPED = 1.01
_DELAY = np.array([0.0, 1.0])


class Modes(NamedTuple):
    """Poles with their directions. A complex pair is listed once, by its upper pole."""

    poles: Array
    outputs: Array  # (pole, q)
    inputs: Array  # (pole, m)

    @classmethod
    def of(cls, model: Matrices) -> Modes:
        """Diagonalise a model."""
        poles, vectors = np.linalg.eig(model.A)
        # Rounding can turn a pole that occurs twice into a pair, with a plane of real directions.
        twice = np.abs(poles.imag) < _SEPARATION**1.5
        vectors = np.where(twice, np.where(poles.imag < 0, vectors.imag, vectors.real), vectors)
        poles = np.where(twice, poles.real, poles)
        inputs = np.linalg.pinv(vectors, rcond=1e-14) @ model.B
        return cls(poles + 0j, (model.C @ vectors).T + 0j, inputs + 0j).pick(poles.imag >= 0)

    def pick(self, index: Array) -> Modes:
        """Return some of the modes."""
        return Modes(*(part[index] for part in self))

    def plus(self, pole: complex, direction: Array) -> Modes:
        """Add a mode that the inputs do not reach yet."""
        new = np.array([pole]), direction[None], np.zeros((1, self.inputs.shape[1]))
        return Modes(*(np.concatenate(pair) for pair in zip(self, new, strict=True)))


@dataclass(frozen=True)
class Sections:
    """The coefficients, the section first and the power of v second."""

    a: Array  # (S, 2)
    b: Array  # (S, 2, m)
    c: Array  # (S, 2, q)
    D: Array  # (q, m)
    used: Array  # (S, 2): false for the second entry of a section of order one
    pinned: int = 0  # the first sections have fixed poles: integrators, and after them
    idle: int = 0  # those that follow a disturbance, and that the inputs do not reach

    @classmethod
    def of(cls, modes: Modes, D: Array) -> Sections:
        """Group modes into sections: complex pairs, and real poles with their neighbours."""
        # Only the products of the two directions count, so the output's gets a fixed size.
        rows = np.arange(len(modes.poles))
        lead = modes.outputs[rows, np.abs(modes.outputs).argmax(axis=1)][:, None]
        c = np.where(lead == 0, 1, modes.outputs / np.where(lead == 0, 1, lead))
        table = np.hstack([modes.poles[:, None] - 1, c, modes.inputs * lead])
        real = table[modes.poles.imag == 0]
        real = real[np.argsort(real[:, 0].real)]
        alone = _unpaired(real[:, 0].real, real[:, 1 : 1 + len(D)].real)
        paired = real[~alone]
        pairs = table[modes.poles.imag != 0]
        one, two = np.vstack([pairs, paired[::2]]), np.vstack([pairs.conj(), paired[1::2]])
        one[np.abs(one[:, 0] - two[:, 0]) < _SEPARATION / 2, 0] -= _SEPARATION
        v1, v2, outputs = one[:, :1], two[:, :1], len(D)
        # The residue at a pole is c b / d'(v), and b and c are the lines through their values.
        one[:, 1 + outputs :] *= v1 - v2
        two[:, 1 + outputs :] *= v2 - v1
        slope = (one - two) / (v1 - v2)
        lines = np.stack([one - slope * v1, slope], axis=1)
        lines[..., 0] = np.hstack([v1 * v2, -v1 - v2])
        singles = np.stack([real[alone], 0 * real[alone]], axis=1)
        singles[..., 0] *= -1
        used = np.repeat([[True, True], [True, False]], [len(lines), len(singles)], axis=0)
        lines = np.concatenate([lines, singles])
        a, c, b = np.split(lines.real, [1, 1 + outputs], axis=2)
        return cls(a[..., 0], b, c, D, used)

    def joined(self, rest: Sections) -> Sections:
        """Return these sections, pinned, followed by the `rest`."""
        keys = "a", "b", "c", "used"
        parts: dict[str, Any] = {
            key: np.concatenate([getattr(self, key), getattr(rest, key)]) for key in keys
        }
        return replace(rest, pinned=len(self.a) + rest.pinned, **parts)

    def with_integrator(self, direction: Array) -> Sections:
        """Put an integrator first, which moves the outputs in that direction."""
        b, c = np.zeros((1, 2, self.D.shape[1])), np.array([[direction, 0 * direction]])
        return Sections(np.zeros((1, 2)), b, c, self.D, np.array([[True, False]])).joined(self)

    def pick(self, index: slice | Array) -> Sections:
        """Return some of the sections, with no pole pinned."""
        return Sections(self.a[index], self.b[index], self.c[index], self.D, self.used[index])

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.used.sum())

    @property
    def integrators(self) -> int:
        """The number of poles that are pinned at 1."""
        return int(self.used[: self.pinned - self.idle].sum())

    @property
    def pinned_states(self) -> int:
        """The number of states, the first ones, whose poles are fixed."""
        return int(self.used[: self.pinned].sum())

    def free_modes(self) -> Modes:
        """Return the modes whose poles are not pinned."""
        return Modes.of(self.pick(slice(self.pinned, None)).matrices())

    def with_free_modes(self, modes: Modes) -> Sections:
        """Return the pinned sections, followed by those of `modes`."""
        return self.pick(slice(self.pinned)).joined(Sections.of(modes, self.D))

    def matrices(self) -> Matrices:
        """Return the model, whose states are the coefficients of a polynomial mod d."""
        count, second = len(self.a), self.used[:, 1]
        blocks, index = np.zeros((count, 2, count, 2)), np.arange(count)
        blocks[index, :, index, 1], blocks[index, 1, index, 0] = -self.a, 1
        blocks[index, 0, index, 0] = np.where(second, 0, -self.a[:, 0])
        A = blocks[self.used][:, self.used] + np.eye(self.order)
        C = np.where(second[:, None], self._times_c[:, :, 1], self._times_c[:, :, 0])
        return Matrices(A, self.b[self.used], C[:, self.used], self.D)

    def within(self, radius: float) -> Sections:
        """Move each pole beyond `radius` onto that circle, except the pinned ones."""
        # Jury's conditions, on poles divided by the radius, clear most models at once.
        if all(
            abs(1 - a0) <= radius
            if not second
            else abs(a1 - 2) * radius - radius**2 <= 1 - a1 + a0 <= radius**2
            for (a0, a1), second in zip(self.a.tolist(), self.used[:, 1].tolist(), strict=True)
        ):
            return self
        a, second = self.a.copy(), self.used[:, 1]
        half = np.where(second, a[:, 1], a[:, 0])[:, None] / 2
        root = np.sqrt(half**2 - np.where(second, a[:, 0], 0)[:, None] + 0j)
        poles = np.where(second[:, None], 1 - half + [1, -1] * root, 1 - 2 * half)
        outside = (np.abs(poles) > radius).any(axis=1) & (np.arange(len(a)) >= self.pinned)
        if not outside.any():
            return self
        v1, v2 = (poles * radius / np.maximum(np.abs(poles), radius) - 1).T
        a[outside] = np.where(second, [v1 * v2, -v1 - v2], [-v1, 0 * v1]).real.T[outside]
        return replace(self, a=a)

    def damped_below(self, angle: float) -> Sections:
        """Make each free pair that turns by less than `angle` real, at its natural frequency."""
        square = self.a[:, 0] - self.a[:, 1] ** 2 / 4  # of the poles' imaginary part
        slow = self.used[:, 1] & (square > 0) & (square < angle**2) & (self.a[:, 1] < 1)
        if not slow.any():
            return self
        a = self.a.copy()
        a[slow, 1] = 2 * _OVERDAMPED * np.sqrt(a[slow, 0])
        return replace(self, a=a)

    def filter(self, signals: Array, result: Array) -> None:
        """Fill (S, 2, k, T) with 1 / d and v / d of k signals, shared or one set a section."""
        for index, ((a0, a1), out) in enumerate(zip(self.a.tolist(), result, strict=True)):
            own = signals if signals.ndim == 2 else signals[index]
            if self.used[index, 1]:
                ahead = lfilter(_DELAY, np.array([1.0, a1 - 2, 1 - a1 + a0]), own)
                out[0, :, 0], out[0, :, 1:] = 0, ahead[:, :-1]
                np.subtract(ahead, out[0], out=out[1])
            else:
                out[0], out[1] = lfilter(_DELAY, np.array([1.0, a0 - 1]), own), 0

    def _times(self, factor: Array) -> Array:
        """Return (channel, S, 2, 2): the matrices that multiply by `factor`, mod d."""
        low, high = factor.T[:, 0], factor.T[:, 1]
        matrices = np.empty((*low.shape, 2, 2))
        matrices[..., 0], matrices[..., 1] = factor.transpose(2, 0, 1), -self.a * high[..., None]
        matrices[..., 1, 1] += low * self.used[:, 1]
        return matrices

    @cached_property
    def _times_c(self) -> Array:
        return self._times(self.c)

    @cached_property
    def numerators(self) -> Array:
        """(q, S, 2, m): what each output takes of the filtered inputs."""
        return self._times_c @ self.b

    def free(self, direct: Array) -> Array:
        """Mark the entries of b, D, c and a to estimate; `direct` marks inputs with feedthrough."""
        (outputs, inputs), used = self.D.shape, self.used[:, :, None].copy()
        used[self.pinned - self.idle : self.pinned] = False
        moving = self.used & (np.arange(len(self.a)) >= self.pinned)[:, None]
        parts = used.repeat(inputs, 2), np.tile(direct, outputs), used.repeat(outputs, 2)
        return np.concatenate([*parts[:2], parts[2] & (outputs > 1), moving], axis=None)

    def moved(self, step: Array) -> Sections:
        """Add `step` to b, D, c and a, in that order."""
        parts, start = {}, 0
        for key in ("b", "D", "c", "a"):
            part = getattr(self, key)
            parts[key] = part + step[start : start + part.size].reshape(part.shape)
            start += part.size
        return Sections(**parts, used=self.used, pinned=self.pinned, idle=self.idle)

    def linear_jacobian(self) -> Array:
        """Return the `jacobian` of b and D alone, on the filtered inputs and the inputs."""
        (outputs, inputs), size = self.D.shape, self.b.size
        jacobian = np.zeros((outputs, size + inputs, size + self.D.size))
        o, s, i, k, j = _indices(outputs, len(self.a), inputs)
        jacobian[o, (2 * s + i) * inputs + j, (2 * s + k) * inputs + j] = self._times_c[..., None]
        jacobian[o, size + j, size + o * inputs + j] = 1
        return jacobian

    @cached_property
    def jacobian(self) -> Array:
        """(q, signal, parameter): each output's derivatives, as combinations of signals.

        The signals are the filtered inputs, the inputs, and each section's part of that
        output, filtered once more.
        """
        (outputs, inputs), count = self.D.shape, len(self.a)
        first_c, size = self.b.size + self.D.size, self.b.size
        first_a = first_c + self.c.size
        jacobian = np.zeros((outputs, size + inputs + 2 * count, first_a + 2 * count))
        o, s, i, k, j = _indices(outputs, count, inputs)
        row = (2 * s + i) * inputs + j
        jacobian[:, : size + inputs, :first_c] = self.linear_jacobian()
        jacobian[o, row, first_c + (2 * s + k) * outputs + o] = self._times(self.b).transpose(
            1, 2, 3, 0
        )
        jacobian[o, row, first_a + 2 * s + i] = -self.c[s, 1, o] * self.b[s, 1, j]
        jacobian[o, size + inputs + 2 * s + i, first_a + 2 * s + i] = -1
        return jacobian


@lru_cache(maxsize=64)
def _indices(outputs: int, sections: int, inputs: int) -> tuple[Array, ...]:
    return np.ix_(*map(range, (outputs, sections, 2, 2, inputs)))


def _unpaired(poles: Array, directions: Array) -> Array:
    """Mark the real poles, given in rising order, that get a section of their own.

    The closest neighbours pair up, as they are the ones that may turn complex. But one section
    cannot hold the same pole twice in different directions, as two equal loops side by side have.
    """
    apart = np.abs(np.diff(directions, axis=0)).max(axis=1, initial=0)
    twins = np.diff(poles) < _SEPARATION**0.5 * apart
    alone = (np.r_[twins, False] | np.r_[False, twins])[: len(poles)]
    rest = np.flatnonzero(~alone)
    gaps = np.diff(poles[rest])
    if len(rest) % 2:
        spare = range(0, len(rest), 2)
        alone[rest[min(spare, key=lambda k: gaps[:k:2].sum() + gaps[k + 1 :: 2].sum())]] = True
    return alone
