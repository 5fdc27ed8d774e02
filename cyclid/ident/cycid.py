"""The driver: one record in, a polytope out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..arguments import one_of
from ..models.basis import BASES, balancing, canonical_phases
from ..models.polytopic import PolytopicSS
from ..threads import one_thread
from .checks.excitation import check_period, check_phase_excitation
from .checks.model import (
    check_drift,
    check_order,
    check_residuals,
    check_spread,
    would_gain_from_refining,
)
from .checks.vertices import WIDE_DEVIATION, check_vertices, vertex_deviations
from .problem import Problem, pose
from .refinement.cross_validation import MAX_PARAMETERS, parameter_count, refine
from .refinement.drift import pin_drift
from .refinement.phase_steps import phase_steps
from .scaled_record import without_constant
from .steps.dense import dense_phases
from .steps.operating_point import operating_point
from .steps.polytope import Estimate, estimate_of, polytope
from .steps.subspace import aligned_state_maps, pooled_model, regress_phases, regressed_predictor


@one_thread
def cycid(
    data: Any,
    order: Any = None,
    period: int | None = None,
    *,
    method: str = "auto",
    basis: str = "aligned",
    horizon: int | None = None,
    feedthrough: bool | str = "auto",
) -> PolytopicSS:
    """Identify a polytope of models from one record, by cyclic reformulation.

    The plant is treated as if it had period N. Each of the N phases sees other noise and so gives
    another estimate, and those estimates are the vertices. The polytope reflects noise, not
    unmodelled dynamics, and it seldom contains the plant itself; `polycover` does.

    Parameters
    ----------
    data : IdData
        The record, raw: the operating point and the channels' scales are estimated.
    order : int or range, optional
        The number of states, or the numbers to choose from. By default from 1 to 20.
    period : int, optional
        The number of vertices. By default 7, or another prime that suits the record's length and
        the input's hold time.
    method : {"auto", "subspace", "pem", "dense"}
        "subspace" is cyclic subspace identification, phase by phase. "pem" refines one model and
        takes a step from it for each phase. "auto" is "subspace", and "pem" where a check on the
        data calls for it. "dense" is the paper to the letter: N4SID on the cycled signals.
    basis : {"aligned", "controllable", "observable", "output"}
        The state coordinates: balanced and matched between the phases; one of the paper's two
        canonical forms, which noise can make wild; or the outputs (less D u) as states.
    horizon : int, optional
        The length of the past and future windows. By default the predictor's memory.
    feedthrough : bool or "auto"
        Whether to estimate D. By default it is zero unless the data show it.

    Returns
    -------
    PolytopicSS
        The models from ``u - u0`` to ``y - y0``. Read its `report`.

    Raises
    ------
    DataError
        If the record cannot support the request. With m inputs, q outputs and
        ``h = ceil(order / q) + 1``, it takes ``period * (2 h (m + q) + 2) + 2 h - 1`` samples.

    Warns
    -----
    CyclidWarning
        If the result needs care. The report keeps every message.

    Examples
    --------
    >>> import cyclid as cy
    >>> data = cy.simdata(cy.plants.third_order(), 3000, output_noise=0.02, rng=0)
    >>> P = cy.cycid(data)
    >>> P.nstates, P.nvertices
    (3, 7)
    """
    one_of(method, "method", ("auto", "subspace", "pem", "dense"))
    one_of(basis, "basis", BASES)
    problem = pose(data, order, period, horizon, feedthrough)
    record, refinable = problem.record, method in ("auto", "pem")
    starved = check_phase_excitation(record, problem.projection, refuse=not refinable)
    messages = check_period(record, problem.order, problem.period, chosen=period is None)
    # Refined vertices do not need each phase excited, so a period that we chose needs no excuse.
    messages += starved if period is not None or not refinable else []
    problem = replace(problem, warnings=(*problem.warnings, *messages))

    if method == "dense":
        estimate = _dense(problem, basis)
    elif method == "pem" or (method == "auto" and starved):
        estimate = refined_estimate(problem, basis)
    else:
        may_refine = method == "auto" and parameter_count(problem) <= MAX_PARAMETERS
        estimate = _phase_by_phase(problem, basis, may_refine)
    return polytope(problem, estimate, phased=True)


def _phase_by_phase(problem: Problem, basis: str, may_refine: bool) -> Estimate:
    record, maps = problem.record, aligned_state_maps(problem.projection, problem.order)
    models, covariances = regress_phases(problem.projection, maps, problem.feedthrough)
    phases = models.pick(slice(-1))
    mean = phases.mean()
    centre = regressed_predictor(mean, covariances[-1])
    vertices = record.physical(phases.transform(balancing(without_constant(mean))))
    deviations = vertex_deviations(problem, vertices)
    residuals = check_residuals(problem, centre)
    if may_refine and (
        residuals or deviations.max() > WIDE_DEVIATION or would_gain_from_refining(problem, centre)
    ):
        return refined_estimate(problem, basis)
    if basis != "aligned":
        vertices = canonical_phases(vertices, basis)
        deviations = vertex_deviations(problem, vertices)
    warnings = (
        check_order(problem)
        + residuals
        + check_vertices(deviations, may_refine and basis == "aligned")
    )
    return Estimate(vertices, *operating_point(problem, centre), "subspace", basis, "", warnings)


def refined_estimate(problem: Problem, basis: str) -> Estimate:
    """Refine the single model, and step from it for each phase."""
    fit = pin_drift(refine(problem))
    steps = phase_steps(fit, problem.period, feedback=problem.facts.feedback)
    warnings = check_order(problem) + check_residuals(problem, fit.predictor)
    warnings += check_drift(fit.predictor) + check_spread(steps)
    criterion = fit.criterion.value
    return estimate_of(problem, steps.vertices, fit.predictor, "pem", basis, warnings, criterion)


def _dense(problem: Problem, basis: str) -> Estimate:
    record = problem.record
    single = pooled_model(problem.projection, problem.order, problem.feedthrough)
    u0, y0 = operating_point(problem, single)
    input_scale, output_scale = record.input_scale, record.output_scale
    u, y = (problem.data.u - u0) / input_scale, (problem.data.y - y0) / output_scale
    settings = problem.order, problem.period, problem.horizon, problem.feedthrough
    vertices = dense_phases(u, y, *settings, basis).rescale(input_scale, output_scale)
    if basis != "aligned":
        vertices = canonical_phases(vertices, basis)  # the form again, in the record's units
    warnings = check_order(problem) + check_residuals(problem, single)
    warnings += check_vertices(vertex_deviations(problem, vertices), False)
    return Estimate(vertices, u0, y0, "dense", basis, warnings=warnings)
