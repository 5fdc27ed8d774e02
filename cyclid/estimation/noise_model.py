"""A predictor for a model that carries no noise model, derived from the record.

The model is completed to

    x(k+1) = A x(k) + B u(k) + L r(k),    y(k) = C x(k) + D u(k) + r(k),
    r(k) = F_1 r(k-1) + ... + F_p r(k-p) + e(k).

L is zero or one of a few Kalman gains, which keep r bounded where the model is unstable or
integrates. The F_j are least-squares estimates, and Akaike's criterion chooses L and p. Neither
sees the input, so whatever the model misses of the input's effect stays in e. This is the
innovations form of Ljung (System Identification, 1999, section 4.3), and the prediction several
steps ahead is that of his section 3.2.

At a missing sample the observer makes no correction, and the autoregression reads the last r
that was measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

from ..arguments import Array
from ..data.signals import held, spans
from ..models.matrices import Matrices, spectral_radius
from ..models.simulation import observability, simulate
from .fit import output_weights
from .initial_state import run
from .observer import observe, observer

#: Ratios of process to measurement noise variance that the Kalman gains are designed for.
_NOISE_RATIOS = (1e-5, 1e-2, 1.0)
_MAX_LAGS = 24
#: Samples for each coefficient of an output's autoregression, so that it cannot learn the record.
_SAMPLES_PER_COEFFICIENT = 20
#: The autoregression is fitted to at most this many samples, spread over the record.
_MAX_ROWS = 20_000
#: Errors beyond this would overflow when squared and summed.
_OVERFLOW = 1e100


class NoiseModel(NamedTuple):
    """The completed model and its errors on one record. Outputs are multiplied by `weights`."""

    noise_path: Matrices  # the phases of (A, L, C, I), from r to y
    coefficients: Array  # F_1 ... F_p, (p, q, q)
    estimate: Array  # C x + D u, (T, q)
    errors: Array  # r, (T, q); NaN at missing samples
    breaks: Sequence[int]  # the samples at which further experiments begin
    weights: Array
    start: Array  # x(0) in the model's own coordinates; with breaks, one row an experiment
    gain: Array  # the last phase's L, in the model's own coordinates and the record's units

    def applied_to(self, stack: Matrices) -> Matrices:
        """Return the one-step predictors, from (u, y) to ŷ, of other models with this L and F.

        They are affine in the models' matrices. The added states are the last p values of r.
        """
        A, B, C, D = observer(stack, self.gain)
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

    def prediction(self, steps: int) -> Array:
        """Return ŷ in the record's units, from the outputs up to `steps` samples earlier."""
        runs = spans(self.breaks, len(self.errors))
        expected = np.concatenate([self._expected(self.errors[k], steps) for k in runs])
        return (self.estimate + expected) / self.weights

    def _expected(self, errors: Array, steps: int) -> Array:
        """Return one experiment's r, less the effect on y of the last `steps` values of e."""
        known = held(errors)
        innovations = known.copy()
        for lag, F in enumerate(self.coefficients, start=1):
            innovations[lag:] -= known[:-lag] @ F.T
        if steps == 1:
            return known - innovations
        shaping = _companion(self.coefficients)
        expected = known - _recent_effect(self.noise_path, shaping, innovations, steps)
        if known is not errors:  # the values held in gaps never reached the observer
            path = self.noise_path._replace(D=0 * self.noise_path.D)
            direct = _companion(self.coefficients[:0])
            expected += _recent_effect(path, direct, np.isnan(errors) * known, steps)
        return expected


def _recent_effect(path: Matrices, shaping: Matrices, source: Array, steps: int) -> Array:
    """Return the response of `shaping`, then `path`, to the last `steps` values of `source`."""
    (length, outputs), period = source.shape, len(path.A)
    total = np.zeros((length, outputs))
    for channel in range(outputs):
        pulse = np.zeros((min(steps, length), outputs))
        pulse[0, channel] = 1.0
        shaped = simulate(shaping, pulse)[0]
        for phase in range(period):
            response = run(path.pick(np.roll(np.arange(period), -phase)), shaped)
            part = np.zeros((length, 1))
            part[phase::period, 0] = source[phase::period, channel]
            total += scipy.signal.oaconvolve(part, response, axes=0)[:length]
    return total


def fit_noise_model(
    phases: Matrices, u: Array, y: Array, breaks: Sequence[int] = ()
) -> NoiseModel | None:
    """Complete a model from the record (u, y); None if its errors overflow with every gain."""
    weights = output_weights(y)
    model, to_own_state = _observable_part(phases.rescale(np.ones(u.shape[1]), weights))
    A, _, C, _ = model
    identity = np.broadcast_to(np.eye(len(weights)), (len(A), len(weights), len(weights)))
    y, runs = y * weights, spans(breaks, len(y))
    best, least = None, np.inf
    for L in _gains(A, C):
        estimates, starts = zip(*(observe(model, L, u[k], y[k]) for k in runs), strict=True)
        estimate = np.concatenate(estimates)
        if not np.abs(estimate).max() < _OVERFLOW:
            continue
        errors = y - estimate
        coefficients, criterion = _autoregression(errors, runs)
        if criterion < least:
            path, least = Matrices(A, L, C, identity), criterion
            start = np.array(starts if breaks else starts[0]) @ to_own_state.T
            gain = to_own_state @ L[-1] * weights
            best = NoiseModel(path, coefficients, estimate, errors, breaks, weights, start, gain)
    return best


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


def _autoregression(errors: Array, runs: list[slice]) -> tuple[Array, float]:
    """Return the coefficients (p, q, q) that minimise Akaike's criterion, and that minimum."""
    outputs, measured = errors.shape[1], ~np.isnan(errors)
    most = min(
        _MAX_LAGS,
        measured.sum(axis=0).min() // (_SAMPLES_PER_COEFFICIENT * outputs),
        max(k.stop - k.start for k in runs) // 2,
    )
    known = np.concatenate([held(errors[k]) for k in runs])
    usable = np.concatenate([np.arange(k.start + most, k.stop) for k in runs])
    # Outputs that are measured at the same instants share one regression.
    groups: dict[bytes, list[int]] = {}
    for output in range(outputs):
        groups.setdefault(measured[:, output].tobytes(), []).append(output)
    coefficients, criterion = np.zeros((most, outputs, outputs)), 0.0
    for group in groups.values():
        times = usable[measured[usable, group[0]]]
        if len(times):
            chosen = np.linspace(0, len(times) - 1, min(len(times), _MAX_ROWS)).round().astype(int)
            rows, value = _best_order(known, times[chosen], group, most)
            coefficients[: len(rows), group] = rows
            criterion += value
    return coefficients[: coefficients.any(axis=(1, 2)).nonzero()[0].max(initial=-1) + 1], criterion


def _best_order(known: Array, times: Array, group: list[int], most: int) -> tuple[Array, float]:
    """Regress some outputs on the past of all; return (p, len(group), q) and the criterion."""
    outputs, count = known.shape[1], len(group)
    past = known[times[:, None] - np.arange(1, most + 1)].reshape(len(times), -1)
    table = np.hstack([past, known[times][:, group]])
    gram = table.T @ table
    # The ridge covers errors that vanish or repeat each other, as they do without noise.
    R = scipy.linalg.cholesky(gram + np.diag(1e-11 * gram.diagonal() + 1e-28 * len(times)))
    # One triangular factor holds the residuals of every order: its rows below that order's.
    tails = (R[order * outputs :, -count:] for order in range(most + 1))
    criteria = [
        len(times) * np.linalg.slogdet(tail.T @ tail)[1] + 2 * order * outputs * count
        for order, tail in enumerate(tails)
    ]
    size = int(np.argmin(criteria)) * outputs
    solution = np.linalg.solve(R[:size, :size], R[:size, -count:])
    return solution.reshape(-1, outputs, count).swapaxes(1, 2), min(criteria)


def _companion(coefficients: Array) -> Matrices:
    """Return the autoregression as a system from e to r."""
    lags, outputs, _ = coefficients.shape
    C = coefficients.swapaxes(0, 1).reshape(outputs, lags * outputs)
    B = np.eye(lags * outputs, outputs)
    return Matrices(np.eye(lags * outputs, k=-outputs) + B @ C, B, C, np.eye(outputs))
