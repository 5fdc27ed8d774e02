"""The one-step predictor of a model, its errors, and their derivatives.

    x(t+1) = A x(t) + B [u(t); 1] + K e(t)
    y(t)   = C x(t) + D [u(t); 1] + e(t)

With K = 0 the errors e are those of a simulation. The parameters form one table,
[[A, B, K, x(0)], [C, D, 0, 0]].
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arguments import Array
from ...estimation.kalman import kalman_gain as riccati_gain
from ...models.basis import balancing
from ...models.matrices import Matrices
from ...models.simulation import propagate
from ..scaled_record import Scaled

#: Entries of the Jacobian held at a time.
_JACOBIAN_BLOCK = 2**17
#: Samples simulated at a time.
_RUN_BLOCK = 2**14


@dataclass(frozen=True)
class Predictor:
    """A model of a scaled record, with a Kalman gain and an initial state."""

    model: Matrices
    gain: Array
    start: Array
    pinned: int = 0  # this many states, the last, have fixed rows in A and B

    @classmethod
    def at_rest(cls, model: Matrices, gain: Array | None = None) -> Predictor:
        """Return the predictor that starts from zero; a simulator if there is no gain."""
        gain = np.zeros(model.C.T.shape) if gain is None else gain
        return cls(model, gain, np.zeros(model.order))

    @property
    def dynamics(self) -> Array:
        """A - K C, which must be stable."""
        return self.model.A - self.gain @ self.model.C

    def free_entries(self, *, feedthrough: bool, gain: bool, poles: bool = True) -> Array:
        """Mark the entries of the table to estimate. Without A, C and K, e is linear in them."""
        order, (outputs, inputs) = self.model.order, self.model.D.shape
        free = np.ones((order + outputs, order + inputs + outputs + 1), dtype=bool)
        free[:, :order] = poles
        free[order - self.pinned : order, : order + inputs - 1] = False
        free[order:, order : order + inputs - 1] = feedthrough
        free[order:, order + inputs :] = False
        free[:order, order + inputs : -1] = gain
        return free

    def moved(self, free: Array, step: Array) -> Predictor:
        """Add `step` to the `free` entries of the table."""
        change = np.zeros(free.shape)
        change[free] = step
        order, block = self.model.order, self.model.block()
        model = Matrices.split(block + change[:, : block.shape[1]], order)
        gain = self.gain + change[:order, block.shape[1] : -1]
        return Predictor(model, gain, self.start + change[:order, -1], self.pinned)

    def balanced(self) -> Predictor:
        """Return the predictor in coordinates that are balanced for the inputs and the noise."""
        A, B, C, D = self.model
        # The noise gets a small weight: it only has to reach what the inputs do not.
        drive = np.hstack([B[:, :-1], 1e-3 * self.gain])
        return self.transformed(balancing(Matrices(A, drive, C, D)))

    def transformed(self, T: Array) -> Predictor:
        """Substitute x = T z."""
        inverse = np.linalg.inv(T)
        return Predictor(self.model.transform(T), inverse @ self.gain, inverse @ self.start)

    def errors(self, record: Scaled) -> Array:
        """Return the errors (T, q). Where the predictor diverges they hold inf or NaN."""
        parts = [errors for _, _, errors in self._run(record, _RUN_BLOCK)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _run(self, record: Scaled, length: int) -> Iterator[tuple[slice, Array, Array]]:
        """Yield `length` samples at a time, with their states and errors."""
        _, B, C, D = self.model
        corrected, dynamics, state = B - self.gain @ D, self.dynamics, self.start
        to_drive = np.concatenate([corrected[:, :-1].T, self.gain.T])
        to_error = np.concatenate([-D[:, :-1].T, np.eye(len(D))])
        for first in range(0, len(record), length):
            z = record.z[first : first + length]
            with np.errstate(all="ignore"):
                states = propagate(dynamics, z @ to_drive + corrected[:, -1], state)
                states, state = states[:-1], states[-1]
                errors = z @ to_error - D[:, -1] - states @ C.T.copy()
            yield slice(first, first + len(z)), states, errors

    def jacobian(self, record: Scaled, taps: Array, free: Array) -> Iterator[tuple[slice, Array]]:
        """Yield samples and the derivatives (parameter, output, time) of the filtered prediction.

        Entry (i, j) of the table adds signal j to equation i. Since scalar filters commute, one
        run of the transposed predictor gives its effect on one output for every i.
        """
        order, outputs = self.model.order, taps.shape[1]
        # A zero tap more keeps the products below on BLAS, which needs an inner size above 1.
        taps = np.concatenate([taps, 0 * taps[:1]])[::-1].swapaxes(0, 1)
        lags = taps.shape[1]
        # A change in the output equation also enters the states, by way of K e.
        equations = np.vstack([np.eye(order), -self.gain.T])
        rows, columns = np.nonzero(free)
        used, columns = np.unique(columns, return_inverse=True)
        length = max(256, _JACOBIAN_BLOCK // (len(used) * outputs * (order + outputs)))
        carried = np.zeros((len(used), outputs, order))
        history = np.zeros((len(used), lags - 1))
        for span, states, errors in self._run(record, length):
            count = len(states)
            pulse = np.eye(1, count, -span.start)
            signals = np.vstack([states.T, record.u[span].T, np.ones(count), errors.T, pulse])
            signals = np.hstack([history, signals[used]])
            history = signals[:, count:]
            lagged = np.ascontiguousarray(sliding_window_view(signals, count, axis=1))[:, None]
            drive = lagged.swapaxes(2, 3) @ (taps @ self.model.C)
            through = propagate(self.dynamics.T, drive, carried)
            carried = through[:, :, -1].copy()
            # The initial state acts one sample sooner than a pulse in the state equation.
            through[-1, :, :-1] = through[-1, :, 1:]
            effects = equations @ through[:, :, :-1].swapaxes(2, 3)
            effects[:, :, order:] += taps.swapaxes(1, 2) @ lagged
            yield span, effects[columns, :, rows]


def kalman_gain(model: Matrices, covariance: Array) -> Array:
    """Return a stabilising gain for the joint covariance of the state and output noise."""
    gain = riccati_gain(model.A, model.C, covariance)
    return np.zeros(model.C.T.shape) if gain is None else gain
