"""Minimisation of a predictor's errors, by the Levenberg-Marquardt method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ...arguments import Array
from ...estimation.autoregression import apply_taps, whitening_taps
from ...estimation.linalg import log_det, mean_size, whitener
from ...models.matrices import Matrices, spectral_radius
from ..scaled_record import Scaled
from .predictor import Predictor

#: Curvature below this, with each parameter's own scaled to 1, is rounding error.
LEAST_RIDGE = 1e-12
#: Errors this small, on a unit scale, leave nothing to refine.
EXACT = 1e-9


class Criterion(Enum):
    """What to minimise. None is best on every record."""

    #: The likelihood of the innovation form: efficient if the order is right, and sound under
    #: feedback and for unstable plants.
    PREDICTION = "prediction error"
    #: Simulation errors, whitened by a noise model of their own (Box-Jenkins): for drift and
    #: other disturbances that do not pass through the plant.
    FILTERED = "filtered output error"
    #: Simulation errors as FIT counts them: for an order that is too low, or a nonlinear plant.
    OUTPUT = "output error"


@dataclass(frozen=True)
class Fit:
    """A predictor run over a record, and the least-squares problem of the next step."""

    record: Scaled
    predictor: Predictor
    criterion: Criterion
    feedthrough: bool
    errors: Array
    taps: Array  # the filter that weights the errors
    cost: float  # on the scale of a log variance; inf for a predictor that diverges

    @classmethod
    def of(
        cls,
        record: Scaled,
        predictor: Predictor,
        criterion: Criterion,
        feedthrough: bool,
        taps: Array | None = None,
    ) -> Fit:
        """Run `predictor`. The filtered criterion keeps `taps` if given; others derive theirs."""
        errors = predictor.errors(record)
        if not (_peak(errors) < 1e30 and is_runnable(predictor.dynamics, len(record))):
            taps = np.eye(record.noutputs)[None]
            return cls(record, predictor, criterion, feedthrough, errors, taps, np.inf)
        covariance = errors.T @ errors / len(errors)
        if criterion is Criterion.OUTPUT:
            spread = np.sqrt(covariance.diagonal()) + EXACT
            taps = np.diag((spread * spread.mean()) ** -0.5)[None]
            cost = 2 * len(spread) * np.log(spread.mean())
        elif criterion is Criterion.PREDICTION:
            taps, cost = whitener(covariance)[None], log_det(covariance)
        else:
            taps = whitening_taps(errors, noise_lags(record)) if taps is None else taps
            # Errors before the record are unknown, so the filter's first outputs are not white.
            white = apply_taps(taps, errors)[len(taps) - 1 :]
            cost = log_det(white.T @ white / len(white)) - 2 * np.linalg.slogdet(taps[0])[1]
        return cls(record, predictor, criterion, feedthrough, errors, taps, float(cost))

    def weighted(self, span: slice = slice(0, None)) -> Array:
        """Return the filtered errors of some samples."""
        first = max(span.start - len(self.taps) + 1, 0)
        return apply_taps(self.taps, self.errors[first : span.stop])[span.start - first :]

    @property
    def free(self) -> Array:
        """The entries of the predictor's table that the criterion estimates."""
        gain = self.criterion is Criterion.PREDICTION
        return self.predictor.free_entries(feedthrough=self.feedthrough, gain=gain)

    @property
    def is_exact(self) -> bool:
        """Whether the errors are only rounding."""
        return bool(_peak(self.errors) < 10 * EXACT)

    @property
    def error_size(self) -> float:
        """The errors' root mean square, averaged over the outputs: 1 - FIT / 100."""
        return mean_size(self.errors) if self.cost < np.inf else np.inf

    def rerun(self, predictor: Predictor, *, keep_taps: bool = True) -> Fit:
        """Return the fit of another predictor to the same record."""
        taps = self.taps if keep_taps else None
        return Fit.of(self.record, predictor, self.criterion, self.feedthrough, taps)

    def normal_equations(
        self, free: Array, residuals: Callable[[slice], Array] | None = None, folds: int = 1
    ) -> tuple[Array, Array]:
        """Return J'J (fold, P, P) and J'r (fold, P, R) for consecutive parts of the record.

        `residuals` gives the R right-hand sides (time, output, R) of some samples; by default
        the one is the weighted errors.
        """
        count, edges = int(free.sum()), fold_edges(len(self.record), folds)
        edges[0] = len(self.taps) - 1
        curvature, gradients = np.zeros((folds, count, count)), None
        blocks = self.predictor.jacobian(self.record, self.taps, free)
        for span, block in blocks:
            sides = self.weighted(span)[..., None] if residuals is None else residuals(span)
            sides = sides.swapaxes(0, 1)
            if gradients is None:
                gradients = np.zeros((folds, count, sides.shape[2]))
            for fold in range(folds):
                part = slice(*np.maximum(edges[fold : fold + 2] - span.start, 0))
                rows = block[:, :, part].reshape(count, -1)
                curvature[fold] += rows @ rows.T
                gradients[fold] += rows @ sides[:, part].reshape(-1, sides.shape[2])
        assert gradients is not None
        return curvature, gradients


class Curvature:
    """J'J, diagonalised with each parameter scaled by its own effect.

    On that scale the least-norm step has the least cancellation between parameters, which keeps
    it nearest to linear, and it has no component that merely changes the basis.
    """

    def __init__(self, matrix: Array) -> None:
        size = np.sqrt(matrix.diagonal())
        self.scale = np.maximum(size, 1e-9 * size.max(initial=0)) + 1e-150
        values, vectors = np.linalg.eigh(matrix / np.outer(self.scale, self.scale))
        self.values, self.vectors = np.maximum(values, 0), vectors / self.scale[:, None]

    def solve(self, gradients: Array, ridge: float = LEAST_RIDGE) -> Array:
        """Return the damped Gauss-Newton step (P, R) for each gradient."""
        return (self.vectors / (self.values + ridge)) @ (self.vectors.T @ gradients)

    def inverse_root(self) -> Array:
        """Return S with S S' the pseudo-inverse, one column for each direction that shows."""
        shows = self.values > LEAST_RIDGE
        return self.vectors[:, shows] / np.sqrt(self.values[shows])


def minimise(fit: Fit, iterations: int, tick: Callable[[], object] = lambda: None) -> Fit:
    """Lower the cost until a further step would gain a small part of one standard error."""
    ridge = 1e-4
    tolerance = max(0.01 / len(fit.record), 1e-7)
    stalled = 0
    for _ in range(iterations):
        if fit.is_exact or not np.isfinite(fit.cost):
            break
        tick()
        free = fit.free
        (matrix,), (gradient,) = fit.normal_equations(free)
        curvature = Curvature(matrix)
        while True:
            trial = fit.rerun(fit.predictor.moved(free, curvature.solve(gradient, ridge)[:, 0]))
            if trial.cost < fit.cost:
                break
            del trial  # on a long record, two sets of errors are enough
            ridge *= 10
            if ridge > 1e3:
                return fit
        stalled = stalled + 1 if fit.cost - trial.cost < tolerance else 0
        fit, ridge = trial, max(ridge / 10, LEAST_RIDGE)
        if fit.criterion is Criterion.FILTERED:
            fit = fit.rerun(fit.predictor, keep_taps=False)
        if stalled == 2:
            break
    return fit


def solve_linear(fit: Fit, *, only_start: bool = False) -> Fit:
    """Find B, D, the offsets and x(0), or x(0) alone, by least squares."""
    if not np.isfinite(fit.cost):
        return fit
    free = fit.predictor.free_entries(feedthrough=fit.feedthrough, gain=False, poles=False)
    free[:, :-1] &= not only_start
    (matrix,), (gradient,) = fit.normal_equations(free)
    trial = fit.rerun(fit.predictor.moved(free, Curvature(matrix).solve(gradient)[:, 0]))
    return trial if trial.cost < fit.cost else fit


def simulation_error(record: Scaled, model: Matrices) -> float:
    """Return 1 - FIT / 100 of a simulation from the best initial state."""
    fit = Fit.of(record, Predictor.at_rest(model), Criterion.OUTPUT, feedthrough=True)
    return solve_linear(fit, only_start=True).error_size


def is_runnable(A: Array, length: int) -> bool:
    """Tell whether no mode of A grows more than about twentyfold in `length` samples."""
    return bool(spectral_radius(A) < 1 + 3 / length)


def noise_lags(record: Scaled) -> int:
    """Return the longest autoregression of the errors that the record's length supports."""
    return int(np.clip(len(record) // (30 * record.noutputs), 1, 8))


def _peak(errors: Array) -> float:
    return float(np.maximum(errors.max(), -errors.min()))


def fold_edges(length: int, folds: int) -> Array:
    """Return the bounds of `folds` consecutive parts of a record."""
    return np.linspace(0, length, folds + 1).astype(int)
