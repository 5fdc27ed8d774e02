"""A predictor for a model that carries no noise model, derived from the record.

The model is completed to

    x(k+1) = A x(k) + B u(k) + L r(k),    y(k) = C x(k) + D u(k) + r(k),
    r(k) = F_1 r(k-1) + ... + F_p r(k-p) + e(k).

L is zero or one of a few Kalman gains, which keep r bounded where the model is unstable or
integrates. The F_j are least-squares estimates, and Akaike's criterion chooses L and p. Neither
sees the input, so whatever the model misses of the input's effect stays in e.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

from ..arguments import Array
from ..estimation.fit import output_weights
from ..models.matrices import Matrices, spectral_radius
from ..models.simulation import observability, simulate
from .initial_state import run, run_from_best_state

#: Ratios of process to measurement noise variance that the Kalman gains are designed for.
_NOISE_RATIOS = (1e-5, 1e-2, 1.0)
_MAX_LAGS = 24
#: Samples for each coefficient of an output's autoregression, so that it cannot learn the record.
_SAMPLES_PER_COEFFICIENT = 20
#: The autoregression is fitted to at most this many samples, spread over the record.
_MAX_ROWS = 20_000


class NoiseModel(NamedTuple):
    """The completed model and its errors on one record. Outputs are multiplied by `weights`."""

    noise_path: Matrices  # the phases of (A, L, C, I), from r to y
    coefficients: Array  # F_1 ... F_p, (p, q, q)
    errors: Array  # r, (T, q)
    weights: Array
    start: Array  # x(0), in the model's own coordinates
    gain: Array  # the last phase's L, in the model's own coordinates and the record's units

    def innovations(self) -> Array:
        """Return e, the errors of the one-step prediction."""
        innovations = self.errors.copy()
        for lag, F in enumerate(self.coefficients, start=1):
            innovations[lag:] -= self.errors[:-lag] @ F.T
        return innovations

    def applied_to(self, stack: Matrices) -> Matrices:
        """Return the one-step predictors, from (u, y) to ŷ, of other models with this L and F.

        They are affine in the models' matrices. The added states are the last p values of r.
        """
        A, B, C, D = _observer(stack, self.gain)
        outputs = len(self.weights)
        past = _companion(self.coefficients * self.weights / self.weights[:, None])
        shift, F = (np.tile(M, (len(A), 1, 1)) for M in (past.A - past.B @ past.C, past.C))
        y_part = np.eye(outputs, D.shape[2], D.shape[2] - outputs)
        return Matrices(
            np.block([[A, np.zeros((*A.shape[:2], len(past.A)))], [-past.B @ C, shift]]),
            np.block([[B], [past.B @ (y_part - D)]]),
            np.dstack([C, F]),
            D,
        )

    def prediction_errors(self, steps: int) -> Array:
        """Return y - ŷ in the record's units: the effect of the last `steps` values of e."""
        innovations = self.innovations()
        if steps == 1:
            return innovations / self.weights
        (length, outputs), period = innovations.shape, len(self.noise_path.A)
        total = np.zeros((length, outputs))
        for channel in range(outputs):
            pulse = np.zeros((min(steps, length), outputs))
            pulse[0, channel] = 1.0
            errors = simulate(_companion(self.coefficients), pulse)[0]
            for phase in range(period):
                response = run(self.noise_path.pick(np.roll(np.arange(period), -phase)), errors)
                source = np.zeros((length, 1))
                source[phase::period, 0] = innovations[phase::period, channel]
                total += scipy.signal.oaconvolve(source, response, axes=0)[:length]
        return total / self.weights


def fit_noise_model(phases: Matrices, u: Array, y: Array) -> NoiseModel | None:
    """Complete a model from the record (u, y); None if its errors overflow with every gain."""
    weights = output_weights(y)
    model, to_own_state = _observable_part(phases.rescale(np.ones(u.shape[1]), weights))
    A, _, C, _ = model
    identity = np.broadcast_to(np.eye(len(weights)), (len(A), len(weights), len(weights)))
    y = y * weights
    both = np.hstack([u, y])
    best, least = None, np.inf
    for L in _gains(A, C):
        estimate, start = run_from_best_state(_observer(model, L), both, y, np.ones(len(weights)))
        errors = y - estimate
        if not np.abs(errors).max() < 1e100:
            continue
        coefficients, criterion = _autoregression(errors)
        if criterion < least:
            path, least = Matrices(A, L, C, identity), criterion
            own = to_own_state @ start, to_own_state @ L[-1] * weights
            best = NoiseModel(path, coefficients, errors, weights, *own)
    return best


def _observer(stack: Matrices, L: Array) -> Matrices:
    """Return the models from (u, y) to the estimate of y that the gain L gives."""
    A, B, C, D = stack
    L = np.broadcast_to(L, C.swapaxes(1, 2).shape)
    return Matrices(A - L @ C, np.dstack([B - L @ D, L]), C, np.dstack([D, np.zeros_like(C @ L)]))


def _observable_part(phases: Matrices) -> tuple[Matrices, Array]:
    """Give each phase orthonormal observability rows; also return the map back for phase 0.

    A unit of any state then moves the outputs equally, so the gains do not depend on the
    coordinates that the model came in. States that no output shows are set to zero.
    """
    period, order = phases.A.shape[:2]
    if order == 0:
        return phases, np.eye(0)
    A = phases.A / max(1.0, growth_rate(phases.A))
    rows = observability(A, phases.C, 2 * order + period - 1).reshape(period, -1, order)
    scale = np.linalg.norm(rows, axis=1, keepdims=True)
    if not np.isfinite(scale).all():
        return phases, np.eye(order)
    scale[scale == 0] = 1.0
    _, values, right = np.linalg.svd(rows / scale, full_matrices=False)
    shown = (values > 1e-12 * values[:, :1])[:, :, None]
    values = np.where(shown, values[:, :, None], 1.0)
    forward, back = shown * values * right * scale, (shown / values * right / scale).swapaxes(1, 2)
    ahead = np.roll(forward, -1, axis=0)
    return Matrices(ahead @ phases.A @ back, ahead @ phases.B, phases.C @ back, phases.D), back[0]


def growth_rate(A: Array) -> float:
    """Return the factor by which the fastest mode of a periodic A grows in a sample."""
    product = np.eye(A.shape[1])
    for factor in A:
        product = factor @ product
    return float(spectral_radius(product) ** (1 / len(A)))


def _gains(A: Array, C: Array) -> list[Array]:
    """Return the candidates for L, each as (period, n, q)."""
    period, outputs, order = C.shape
    gains = [np.zeros((period, order, outputs))] if growth_rate(A) < 1 else []
    for ratio in _NOISE_RATIOS if order else ():
        try:
            covariance = _riccati(A, C, ratio)
            spread = C @ covariance @ C.swapaxes(1, 2) + np.eye(outputs)
            gains.append(A @ np.linalg.solve(spread, C @ covariance).swapaxes(1, 2))
        except ValueError:  # includes LinAlgError: this ratio has no stabilising gain
            continue
    return gains


def _riccati(A: Array, C: Array, ratio: float) -> Array:
    """Return each phase's Kalman covariance, the diagonal blocks of the block-cyclic solution."""
    period, order = A.shape[:2]
    cyclic_A = np.roll(scipy.linalg.block_diag(*A), order, axis=0)
    cyclic_C = scipy.linalg.block_diag(*C)
    noise = ratio * np.eye(len(cyclic_A)), np.eye(len(cyclic_C))
    solution = scipy.linalg.solve_discrete_are(cyclic_A.T, cyclic_C.T, *noise, balanced=False)
    return np.einsum("kikj->kij", solution.reshape(period, order, period, order))


def _autoregression(errors: Array) -> tuple[Array, float]:
    """Return the coefficients (p, q, q) that minimise Akaike's criterion, and that minimum."""
    length, outputs = errors.shape
    most = min(_MAX_LAGS, length // (_SAMPLES_PER_COEFFICIENT * outputs))
    times = np.linspace(most, length - 1, min(length - most, _MAX_ROWS)).round().astype(int)
    lags = np.append(np.arange(1, most + 1), 0)
    table = errors[times[:, None] - lags].reshape(len(times), -1)
    gram = table.T @ table
    # The ridge covers errors that vanish or repeat each other, as they do without noise.
    R = scipy.linalg.cholesky(gram + np.diag(1e-11 * gram.diagonal() + 1e-28 * len(times)))
    # One triangular factor holds the residuals of every order: its rows below that order's.
    tails = (R[order * outputs :, -outputs:] for order in range(most + 1))
    criteria = [
        len(times) * np.linalg.slogdet(tail.T @ tail)[1] + 2 * order * outputs**2
        for order, tail in enumerate(tails)
    ]
    size = int(np.argmin(criteria)) * outputs
    solution = np.linalg.solve(R[:size, :size], R[:size, -outputs:])
    return solution.reshape(-1, outputs, outputs).swapaxes(1, 2), min(criteria)


def _companion(coefficients: Array) -> Matrices:
    """Return the autoregression as a system from e to r."""
    lags, outputs, _ = coefficients.shape
    C = coefficients.swapaxes(0, 1).reshape(outputs, lags * outputs)
    B = np.eye(lags * outputs, outputs)
    return Matrices(np.eye(lags * outputs, k=-outputs) + B @ C, B, C, np.eye(outputs))
