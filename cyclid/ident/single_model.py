"""The conventional single model."""

from __future__ import annotations

from typing import Any

from ..arguments import one_of
from ..models.basis import BASES
from ..models.polytopic import PolytopicSS
from ..threads import one_thread
from .checks.model import check_order, check_residuals
from .cycid import refined_estimate
from .problem import Problem, pose
from .refinement.levenberg_marquardt import EXACT, Criterion, Fit, simulation_error, solve_linear
from .refinement.predictor import Predictor
from .refinement.starts import shift_invariant_model
from .scaled_record import Scaled
from .steps.polytope import estimate_of, polytope
from .steps.subspace import Projection, pooled_model, project


@one_thread
def n4sid(
    data: Any,
    order: Any = None,
    *,
    basis: str = "aligned",
    horizon: int | None = None,
    feedthrough: bool | str = "auto",
) -> PolytopicSS:
    """Identify one model by a subspace method.

    The model comes from a regression on the canonical states. Where it simulates the record
    clearly better, A and C come from shift invariance instead, and B and D from least squares.

    Parameters
    ----------
    data : IdData
        The record, raw.
    order : int or range, optional
        The number of states, or the numbers to choose from. By default from 1 to 20.
    basis : {"aligned", "controllable", "observable", "output"}
        The state coordinates; "aligned" is balanced.
    horizon : int, optional
        The length of the past and future windows.
    feedthrough : bool or "auto"
        Whether to estimate D.

    Returns
    -------
    PolytopicSS
        With one vertex, an operating point and a report.
    """
    one_of(basis, "basis", BASES)
    problem = pose(data, order, 1, horizon, feedthrough)
    model = subspace_model(problem, problem.record, problem.projection).balanced()
    warnings = check_order(problem) + check_residuals(problem, model)
    estimate = estimate_of(problem, model.model.pick(None), model, "subspace", basis, warnings)
    return polytope(problem, estimate)


def subspace_model(problem: Problem, record: Scaled, projection: Projection) -> Predictor:
    """Return the better of the two subspace estimates, for the problem's record or a part."""
    direct = problem.feedthrough
    regressed = pooled_model(projection, problem.order, direct)
    fit = solve_linear(Fit.of(record, regressed, Criterion.PREDICTION, direct), only_start=True)
    predicts_well = fit.cost < problem.facts.cost + 0.1 * record.noutputs
    # A fit to the simulation is biased by feedback, and wasteful where the first model is sound.
    margin = 0.5 if predicts_well else 0.75 if problem.facts.feedback else 0.95
    if problem.facts.feedback:
        projection = project(record, problem.horizon)
    shifted = shift_invariant_model(projection, problem.order)
    rival = solve_linear(Fit.of(record, shifted, Criterion.OUTPUT, direct))
    clearly_better = rival.error_size + EXACT < margin * simulation_error(record, regressed.model)
    return rival.predictor if clearly_better else regressed


@one_thread
def ssest(
    data: Any,
    order: Any = None,
    *,
    basis: str = "aligned",
    horizon: int | None = None,
    feedthrough: bool | str = "auto",
) -> PolytopicSS:
    """Identify one model, and refine it.

    The prediction error is minimised. If that model does not explain the record, the output
    error is minimised too, plain and whitened, and cross-validation picks among the three.

    Parameters
    ----------
    data : IdData
        The record, raw.
    order : int or range, optional
        The number of states, or the numbers to choose from. By default from 1 to 20.
    basis : {"aligned", "controllable", "observable", "output"}
        The state coordinates; "aligned" is balanced.
    horizon : int, optional
        The length of the windows for one of the starting models.
    feedthrough : bool or "auto"
        Whether to estimate D.

    Returns
    -------
    PolytopicSS
        With one vertex, an operating point and a report that names the criterion.
    """
    one_of(basis, "basis", BASES)
    problem = pose(data, order, 1, horizon, feedthrough)
    return polytope(problem, refined_estimate(problem, basis))
