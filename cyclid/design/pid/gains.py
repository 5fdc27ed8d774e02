"""A PID with the filters that follow it: its response, poles and matrices. Time is in samples.

    K(z) = filter(z) notches(z) (Kp + Ki / (z - 1) + Kd / (Tf + 1 / (z - 1)))

The PID is MATLAB's `pid`. A notch is (s² + 2 depth width s + 1) / (s² + 2 width s + 1), with s in
units of its frequency, by Tustin's rule prewarped to that frequency. It acts on every input.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...statespace.blocks import product, static
from ...statespace.frequency_sweep import times
from ...statespace.matrices import Matrices

_NO_NOTCHES = np.zeros((0, 3))


class Notch(NamedTuple):
    """(s² + 2 depth width frequency s + frequency²) / (s² + 2 width frequency s + frequency²).

    Attributes
    ----------
    frequency : float
        In radians per unit of time. The notch is sampled by Tustin's rule, prewarped to it.
    width : float
        The damping ratio of the poles. A deep notch is 2 width frequency wide at -3 dB.
    depth : float
        The gain at `frequency`.
    """

    frequency: float
    width: float
    depth: float


class Gains(NamedTuple):
    """One controller, or with leading axes several that share their fixed filter."""

    #: (..., input, output)
    Kp: Array
    Ki: Array
    Kd: Array
    #: (..., output); 1 where there is no derivative.
    Tf: Array
    #: (..., notch, 3), as in `Notch`.
    notches: Array = _NO_NOTCHES
    filter: Matrices | None = None

    def response(self, angles: Array) -> Array:
        """Return (..., frequency, input, output)."""
        step = np.expm1(1j * angles)[:, None, None]
        Kp, Ki, Kd = (part[..., None, :, :] for part in self[:3])
        pid = Kp + Ki / step + Kd * step / (self.Tf[..., None, None, :] * step + 1)
        return filtered(pid, angles, self.notches, self.filter)

    def for_errors_times(self, factors: Array | None) -> Gains:
        """Return the same controller for errors that are `factors` times as large."""
        if factors is None:
            return self
        return self._replace(Kp=self.Kp / factors, Ki=self.Ki / factors, Kd=self.Kd / factors)

    def poles(self) -> Array:
        """Return (..., pole); a term that is absent has its pole at 0."""
        stack, inputs = self.Tf.shape[:-1], self.Kp.shape[-2]
        angle, width, _ = np.moveaxis(self.notches, -1, 0)
        s = [np.tan(angle / 2) * (sign * np.sqrt(width**2 - 1 + 0j) - width) for sign in (1, -1)]
        parts = [self.Ki.any(axis=-1), 1 - 1 / self.Tf, *[(1 + p) / (1 - p) for p in s] * inputs]
        parts += [] if self.filter is None else [np.linalg.eigvals(self.filter.A)]
        return np.concatenate([np.broadcast_to(p, (*stack, p.shape[-1])) for p in parts], axis=-1)

    def matrices(self) -> Matrices:
        """Return one controller. Its states are the integral terms, the filtered errors, the rest.

        With integral action in every loop, each integral term adds to its own input directly, and
        no other state depends on it. So it can be clamped, and stays exact in any precision.
        """
        return self._realised(1.0, 1.0)[0]

    def jumps(self, b: Array | float, c: Array | float) -> Array:
        """Return how the weights move the states of `matrices` at a unit step of each set point.

        The integral term takes up what the proportional term leaves out, and the filter what the
        derivative must not see. The controller then goes on with r - y as its only input.
        """
        return self._realised(b, c)[1]

    def integral_steps(self) -> Array:
        """Return how the states of `matrices` move if each integral term takes a step of 1."""
        identity = np.eye(len(self.Kp))
        terms, rest = np.split(self._replace(Kp=identity).jumps(2.0, 1.0), [len(identity)])
        return np.vstack([identity, rest @ np.linalg.inv(terms)])

    def _realised(self, b: Array | float, c: Array | float) -> tuple[Matrices, Array]:
        Kp, Ki, Kd, Tf = self[:4]
        identity = np.eye(len(Kp))
        kept = np.r_[Ki.any(axis=1), Kd.any(axis=0)]
        pid = Matrices(
            np.diag(np.r_[np.ones(len(Kp)), 1 - 1 / Tf][kept]),
            np.vstack([Ki, identity / Tf])[kept],
            np.hstack([identity, -Kd / Tf])[:, kept],
            Kp + Kd / Tf,
        )
        J = np.vstack([Kp * (b - 1), identity * (1 - c)])[kept]
        after = self._after_pid()
        K, J = product(after, pid), np.pad(J, ((0, after.order), (0, 0)))
        if not kept[: len(Kp)].all():
            return K, J
        # Partial fractions: the filters' states count from where the integral terms settle them.
        terms, own = slice(len(Kp)), slice(pid.order, None)
        settled = np.linalg.solve(np.eye(after.order) - after.A, after.B)
        for M in (K.B, J):
            M[own] -= settled @ M[terms]
            M[terms] = (after.C @ settled + after.D) @ M[terms]
        K.A[own, terms], K.C[:, terms] = 0, identity
        return K, J

    def _after_pid(self) -> Matrices:
        """Return the notches and the fixed filter as one system."""
        identity = np.eye(len(self.Kp))
        system = static(identity)
        for notch in self.notches:
            each_input = Matrices(*(np.kron(identity, M) for M in _notch_matrices(*notch)))
            system = product(each_input, system)
        return system if self.filter is None else product(self.filter, system)


def as_pid_sees(plant: Matrices, filter: Matrices | None) -> Matrices:
    """Return a plant with the fixed filter at its input."""
    return plant if filter is None else product(plant, filter)


def filtered(response: Array, angles: Array, notches: Array, filter: Matrices | None) -> Array:
    """Return a response (..., frequency, input, output) after the notches and the fixed filter."""
    for angle, width, depth in np.moveaxis(notches[..., None], (-3, -2), (0, 1)):
        s = 1j * np.tan(angles / 2) / np.tan(angle / 2)
        notch = 1 - 2 * (1 - depth) * width * s / (s * s + 2 * width * s + 1)
        response = response * notch[..., None, None]
    return response if filter is None else times(filter.response(angles), response)


def _notch_matrices(angle: float, width: float, depth: float) -> Matrices:
    half = np.tan(angle / 2)  # half a sample, in units of the notch's own time
    A, B = np.array([[0, 1], [-1, -2 * width]]), np.array([[0], [1]])
    C, inverse = np.array([[0, 2 * width * (depth - 1)]]), np.linalg.inv(np.eye(2) - half * A)
    return Matrices(
        2 * inverse - np.eye(2), 2 * half * inverse @ B, C @ inverse, 1 + half * C @ inverse @ B
    )
