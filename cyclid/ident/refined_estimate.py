"""The winning candidate, refined on the whole record, with a vertex for each phase."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..estimation.fit import run_from_best_state
from ..signals import hold_gaps
from ..statespace.matrices import Matrices
from .diagnostics.model import check_order, check_residuals, check_stretches
from .pem.levenberg_marquardt import FINE, extended, first_fit, minimise
from .pem.regression import Criterion, Fit
from .pem.vertices import phase_steps
from .problem import Problem, with_choice
from .result import Estimate, estimate_of, operating_point, with_offsets
from .selection.drift import without_driven_drift
from .subspace.phases import project

#: Filling in more than this fraction of the samples narrows the phases' scatter noticeably.
_FEW_MISSING = 0.1
#: The winner is minimised on this many samples, or filtered values. The rest add one step.
_HELD_SAMPLES, _HELD_VALUES = 30_000, 30_000_000


def refined_fit(problem: Problem) -> tuple[Problem, Fit]:
    """Return the problem with its structure chosen, and the winner at its minimum."""
    problem, choice = with_choice(problem)
    winner, kept = choice.winner, problem.spec.order_given
    if not winner.refined:
        return problem, without_driven_drift(winner.fit, kept)
    fit, record = winner.fit, problem.record
    signals = winner.order * (record.ninputs + 2) * record.noutputs
    stretch = record.most_excited(min(_HELD_VALUES // signals, _HELD_SAMPLES))
    if len(stretch) > len(fit.setting.record):
        fit = first_fit(replace(fit.setting, record=stretch), fit.sections, fit.weights)
    fit = minimise(without_driven_drift(minimise(fit, 30), kept), 30, FINE)
    return problem, extended(fit, problem.record)


def fit_warnings(problem: Problem, fit: Fit) -> list[str]:
    """Return the warnings on a refined model's order and residuals."""
    messages = check_order(problem) + check_residuals(problem, fit.errors, fit.setting.record.u)
    if fit.setting.criterion is Criterion.PREDICTION and not fit.is_exact:
        messages += check_stretches(fit)
    if fit.sections.idle and problem.spec.order_given:
        messages.append(
            f"The record drifts: {fit.sections.pinned_states - fit.sections.integrators} state(s) "
            "follow a disturbance, and are cut off from the inputs. They do not change the "
            "response; to be rid of them, lower the order."
        )
    return messages


def refined_estimate(problem: Problem, basis: str) -> tuple[Problem, Estimate]:
    """Refine the single model, and step from it for each phase."""
    problem, fit = refined_fit(problem)
    vertices, narrowing = phase_steps(fit, problem.record, problem.period)
    warnings = fit_warnings(problem, fit)
    assert problem.choice is not None
    more: dict[str, Any] = {"criterion": problem.choice.winner.method, "narrowing": narrowing}
    if fit.sections.idle and not problem.spec.order_given:
        fit, vertices = _without_idle_states(fit, vertices)
        more["drifts"] = True
    point = operating_point(problem, *with_offsets(fit, problem.record))
    return problem, estimate_of(problem, vertices, point, "pem", basis, warnings, **more)


def _without_idle_states(fit: Fit, vertices: Matrices) -> tuple[Fit, Matrices]:
    """Drop the states that followed drift for the fit. No controller could move them."""
    old, (A, B, C, D) = fit.sections, vertices
    held = old.pinned - old.idle
    sections = replace(old.pick(np.r_[:held, old.pinned : len(old.a)]), pinned=held)
    kept = np.r_[: old.integrators, old.pinned_states : old.order]
    vertices = Matrices(A[:, kept][:, :, kept], B[:, kept], C[:, :, kept], D)
    return first_fit(fit.setting, sections, fit.weights, solve=False), vertices


def impute_outputs(problem: Problem) -> Problem:
    """Fill in missing outputs from a refined model, since a subspace step needs every sample."""
    if problem.record.missing is None:
        return problem
    spec = replace(problem.spec, orders=(problem.order,), delays=problem.delays, refine=True)
    _, fit = refined_fit(replace(problem, spec=spec, choice=None))
    record, centre = problem.record, with_offsets(fit, problem.record)[0]
    z, predicting = record.z.copy(), fit.setting.criterion is Criterion.PREDICTION
    model = (centre.observer() if predicting else centre.model).pick(None)
    for span in record.spans:
        y, sources = record.measured(span), replace(fit.setting, record=record).sources[span]
        drive = np.column_stack([sources, np.ones(len(y))])
        response = run_from_best_state(model, drive, y, np.ones(y.shape[1]))[0]
        z[span, record.ninputs :] = response + hold_gaps(y - response)
    fraction, messages = 1 - record.nmeasured / len(record), problem.warnings
    if fraction > _FEW_MISSING and problem.period > 1:
        messages += (
            f"{fraction:.0%} of an output is missing, and was filled in for the subspace step, so "
            'the vertices understate the noise. method="auto" uses the measured samples alone.',
        )
    record = replace(record, z=z, missing=None)
    projection = project(record, problem.horizon, problem.period, feedback=problem.feedback)
    return replace(problem, record=record, projection=projection, warnings=messages)
