"""The best single model: each criterion is minimised, and cross-validation picks among them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from operator import attrgetter

import numpy as np

from ...errors import DataError
from ...estimation.linalg import log_det
from ...progress import progress_bar
from ..problem import Problem
from ..scaled_record import Scaled
from ..structure.survey import survey
from ..structure.windows import start_horizons
from .levenberg_marquardt import (
    Criterion,
    Curvature,
    Fit,
    fold_edges,
    is_runnable,
    minimise,
    simulation_error,
)
from .starts import first_fit, starting_models

#: The most parameters to refine; order 40 with 4 inputs and 4 outputs has about this many.
MAX_PARAMETERS = 2200
_FOLDS = 5
#: Efron's weight: held-out errors overstate, and fitted ones understate, the error on new data.
_HELD_OUT_WEIGHT = 0.632
#: A rival must cut the error to this share, for each way in which it departs from the likelihood.
_MARGIN = 0.97
#: The same, where the prediction-error model already explains the record.
_MARGIN_IF_ADEQUATE = 0.85
_COST = attrgetter("cost")


def parameter_count(problem: Problem) -> int:
    """Return the size of the predictor's table."""
    order, record = problem.order, problem.record
    return (order + record.noutputs) * (order + record.ninputs + 1) + order * record.noutputs


def refine(problem: Problem, *, likelihood_only: bool = False) -> Fit:
    """Return the refined model of period 1, in balanced coordinates."""
    record, count = problem.record, parameter_count(problem)
    if count > MAX_PARAMETERS:
        raise DataError(
            f"Refining order {problem.order} takes {count} parameters, over the limit of "
            f'{MAX_PARAMETERS}. Lower the order, or use method="subspace".'
        )
    # Starts and criteria compete on a stretch whose cost is bounded; the winner gets all the data.
    length = int(np.clip(2e9 / count**2, 15 * count, 10_000 * record.noutputs) / record.noutputs)
    stretch = record.liveliest(length) if len(record) >= 2 * length else record
    with progress_bar("Refining the model") as bar:
        contest = _Contest(problem, stretch, bar.update)
        best = contest.solve(Criterion.PREDICTION, problem.feedthrough)
        if not best.is_exact:
            best = contest.likeliest(best) if likelihood_only else contest.winner(best)
        if stretch is not record:
            best = minimise(
                first_fit(record, best.predictor, best.criterion, best.feedthrough), 10, bar.update
            )
    if not np.isfinite(best.cost):
        raise DataError(
            f"No model of order {problem.order} predicts this record without diverging. Try "
            "another order, and look at data.plot() for jumps, saturation or gaps."
        )
    balanced = best.rerun(best.predictor.balanced())
    return balanced if np.isfinite(balanced.cost) else best


class _Contest:
    """Minimisations of one order on one record, which share their starting models."""

    def __init__(self, problem: Problem, record: Scaled, tick: Callable[[], object]) -> None:
        self.problem, self.record, self.tick = problem, record, tick
        horizons = start_horizons(problem.record, problem.order, problem.horizon)
        self.starts = cache(
            lambda direct: starting_models(
                problem.record, problem.order, horizons, direct, problem.facts.feedback
            )
        )

    def solve(
        self, criterion: Criterion, direct: bool, *warm: Fit, cold: bool = True, width: int = 4
    ) -> Fit:
        """Give the better starts a few steps each, and the best of those the rest."""
        starts = [*(fit.predictor for fit in warm), *(self.starts(direct) if cold else [])]
        fits = sorted((first_fit(self.record, s, criterion, direct) for s in starts), key=_COST)
        leader = min((minimise(fit, 8, self.tick) for fit in fits[:width]), key=_COST)
        return minimise(leader, 50, self.tick)

    def likeliest(self, prediction: Fit) -> Fit:
        """Return the prediction-error fit, restarted from the output-error one if it is poor."""
        if self.is_adequate(prediction):
            return prediction
        return self.again(prediction, self.solve(Criterion.OUTPUT, prediction.feedthrough))

    def again(self, prediction: Fit, output: Fit) -> Fit:
        """Return the better of a prediction-error fit and one started from `output`."""
        restarted = self.solve(Criterion.PREDICTION, output.feedthrough, output, cold=False)
        return min(prediction, restarted, key=_COST)

    def winner(self, prediction: Fit) -> Fit:
        """Return the fit to keep: the prediction-error one, unless another simulates better."""
        direct, adequate = prediction.feedthrough, self.is_adequate(prediction)
        if adequate and self.problem.facts.feedback:
            return prediction  # under feedback, simulation errors would favour a biased model
        output = self.solve(Criterion.OUTPUT, direct, prediction, width=2 if adequate else 4)
        prediction = self.again(prediction, output)
        if adequate and is_runnable(prediction.predictor.model.A, len(self.record)):
            return _best_simulator([prediction, output], _MARGIN_IF_ADEQUATE)
        filtered = self.solve(Criterion.FILTERED, direct, output, prediction, cold=False)
        if _needs_instability(prediction, filtered, output):
            return prediction
        fits = [prediction, filtered, output]
        if self.problem.feedthrough_is_open and not direct:
            # A smooth input, or feedback, hides D from the survey.
            fits += [
                self.solve(fit.criterion, True, fit, cold=fit is not filtered, width=2)
                for fit in fits
            ]
        return _best_simulator(fits, _MARGIN)

    def is_adequate(self, fit: Fit) -> bool:
        """Tell whether the fit predicts as well as a long autoregression."""
        if not np.isfinite(fit.cost):
            return False
        facts, order = self.problem.facts, self.problem.order
        if self.record is not self.problem.record:
            facts = survey(self.record, facts.lags)
        errors = fit.errors[len(self.record) - facts.rows :]
        cost = float(log_det(errors.T @ errors / len(errors)))
        return facts.is_matched_by(cost, int(fit.free.sum()) - order * (order + 2))


def _needs_instability(prediction: Fit, filtered: Fit, output: Fit) -> bool:
    """Tell an unstable plant from a spare pole that has strayed outside the unit circle.

    The other criteria admit only models that can be simulated. The instability is real unless
    one of those predicts as well, or simulates almost perfectly.
    """
    record = prediction.record
    if prediction.cost == np.inf or is_runnable(prediction.predictor.model.A, len(record)):
        return False
    predicts_as_well = filtered.cost < prediction.cost + 0.05 * record.noutputs
    return not (predicts_as_well or output.error_size < min(0.05, 20 * prediction.error_size))


def _best_simulator(fits: list[Fit], margin: float) -> Fit:
    first = fits[0]

    def score(fit: Fit) -> float:
        departures = (fit.criterion is not first.criterion) + (fit.feedthrough != first.feedthrough)
        return expected_error(fit) / margin**departures

    return min(fits, key=score)


def expected_error(fit: Fit) -> float:
    """Estimate the simulation error on new data, by cross-validation over parts of the record."""
    if not np.isfinite(fit.cost):
        return np.inf
    edges = fold_edges(len(fit.record), _FOLDS)
    matrices, gradients = fit.normal_equations(fit.free, folds=_FOLDS)
    total = 0.0
    for fold in range(_FOLDS):
        curvature = Curvature(matrices.sum(axis=0) - matrices[fold])
        held_out = slice(edges[fold], edges[fold + 1])
        refitted = _without(fit, held_out, curvature, gradients.sum(axis=0) - gradients[fold])
        part = fit.record.part(held_out.start, held_out.stop)
        total += _HELD_OUT_WEIGHT * simulation_error(part, refitted.predictor.model)
        total += (1 - _HELD_OUT_WEIGHT) * simulation_error(part, fit.predictor.model)
    return total / _FOLDS


def _without(fit: Fit, held_out: slice, curvature: Curvature, gradient: np.ndarray) -> Fit:
    """Take one Gauss-Newton step on the rest of the record, which stands in for a new fit."""

    def cost(trial: Fit) -> float:
        if trial.cost == np.inf:
            return np.inf
        rest = np.delete(trial.weighted(), held_out, axis=0)
        return float((rest[len(trial.taps) - 1 :] ** 2).sum())

    steps = (curvature.solve(gradient, ridge)[:, 0] for ridge in (1e-8, 1e-6, 1e-4, 1e-2, 1.0))
    return min([fit, *(fit.rerun(fit.predictor.moved(fit.free, step)) for step in steps)], key=cost)
