"""Checks on an estimate: whether refining would change it, and what to warn of."""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...estimation.linalg import channel_sizes
from ...models.matrices import spectral_radius
from ..problem import Problem
from ..refinement.levenberg_marquardt import (
    Criterion,
    Curvature,
    Fit,
    simulation_error,
    solve_linear,
)
from ..refinement.phase_steps import PhaseSteps
from ..refinement.predictor import Predictor
from ..scaled_record import Scaled
from ..structure.survey import input_share
from ..structure.windows import visible_order

#: Longer stretches would flag effects too small to matter.
_RESIDUAL_LENGTH = 10_000
_RESIDUAL_LAGS = 10
#: A spike is an error this large against the output's spread, and against the other errors.
_SPIKE_SIZE, _SPIKE_RATIO = 0.5, 8.0


def would_gain_from_refining(problem: Problem, centre: Predictor) -> bool:
    """Tell whether a Gauss-Newton step would move the plant by more than its standard error."""
    record = problem.record
    fit = Fit.of(record, centre, Criterion.PREDICTION, problem.feedthrough)
    # The step allows for x(0), but a long transient would inflate the noise that it is judged by.
    if fit.cost < np.inf and fit.cost > problem.facts.cost + 0.1:
        fit = solve_linear(fit, only_start=True)
    if fit.is_exact or not np.isfinite(fit.cost):
        return not fit.is_exact
    # Separate phases cannot place a pole this near the unit circle.
    if abs(1 - spectral_radius(centre.model.A)) < 10 / len(record):
        return True
    free, order = fit.free, problem.order
    (matrix,), (gradient,) = fit.normal_equations(free)
    nuisance = np.nonzero(free)[1] >= order + record.ninputs  # offsets, K and x(0)

    def gain(used: Array) -> float:
        part = gradient[used]
        return float((part * Curvature(matrix[np.ix_(used, used)]).solve(part)).sum())

    parameters = (~nuisance).sum() - order**2
    # On a long record, a bias that is significant can still be far too small to matter.
    worthwhile = max(parameters, 1e-4 * record.y.size)
    return gain(np.ones_like(nuisance)) - gain(nuisance) > worthwhile


def check_residuals(problem: Problem, centre: Predictor) -> list[str]:
    """Return warnings on inputs that do nothing, on spikes, and on unmodelled dynamics."""
    record = problem.record.part(0, _RESIDUAL_LENGTH)
    # The survey overlooks an input that seldom changes, so the simulation must fail as well.
    if not problem.facts.responds and simulation_error(record, centre.model) > 0.5:
        return [
            "The inputs have no detectable effect on the outputs, so the model describes noise. "
            "Check the columns, shift out any long delay, or raise the excitation."
        ]
    if not _check_errors(record, centre.errors(record)):
        return []
    # An initial state that is off can look the same, but is slower to rule out.
    fit = Fit.of(record, centre, Criterion.PREDICTION, problem.feedthrough)
    return _check_errors(record, solve_linear(fit, only_start=True).errors)


def _check_errors(record: Scaled, errors: Array) -> list[str]:
    sample, output = divmod(int(np.abs(errors).argmax()), record.noutputs)
    peak = abs(errors[sample, output])
    if peak < 1e-6:
        return []
    messages, share = [], 1.0
    if peak < 1e30:
        lags = min(max(len(record) // (10 * record.z.shape[1]), 1), _RESIDUAL_LAGS)
        share = input_share(record.u, errors, lags)
        if peak > _SPIKE_SIZE and peak > _SPIKE_RATIO * (typical := channel_sizes(errors)[output]):
            messages.append(
                f"Output {record.labels[record.ninputs + output]!r} "
                f"has a spike or a jump at sample {sample}, {peak / typical:.0f} times the usual "
                "error. Least squares gives it great weight: mend such samples, or cut them off."
            )
    if share > 0.01:
        messages.append(
            f"The residuals show unmodelled dynamics: past inputs explain {share:.0%} of the "
            "prediction error. The polytope covers noise, not that. If a higher order does not "
            "help, the plant is nonlinear: keep a margin in the design. See cyclid.resid."
        )
    return messages


def check_order(problem: Problem) -> list[str]:
    """Return a warning if some of the states do not stand out from the noise."""
    visible = visible_order(problem.projection, len(problem.record), caution=1.0)
    if visible < problem.order and problem.facts.responds:
        return [
            f"The data do not support order {problem.order}: only {visible} states stand out from "
            "the noise, and the rest are arbitrary. Lower the order, or leave it to be chosen."
        ]
    return []


def check_drift(centre: Predictor) -> list[str]:
    """Return a warning if some states describe drift."""
    if not centre.pinned:
        return []
    return [
        f"The record drifts: {centre.pinned} state(s) follow a slow trend that the inputs hardly "
        "reach. They are kept as a stable disturbance, so that a design is possible; any very slow "
        'response to the inputs is left out. To be rid of them, use data.detrend("linear") or a '
        "lower order."
    ]


def check_spread(steps: PhaseSteps) -> list[str]:
    """Return warnings on what the spread of refined vertices leaves out."""
    messages = []
    if steps.undetermined:
        messages.append(
            f"The data leave the poles undetermined in {steps.undetermined} direction(s), and the "
            "polytope understates the uncertainty there. Record for longer, or try a lower order."
        )
    if steps.omits_slow_errors:
        messages.append(
            "The simulation error is slow and structured, as from drift, nonlinearity or "
            "unmodelled dynamics. The polytope covers only its fast, noise-like part: keep a "
            "margin in the design, for instance with P.inflate."
        )
    return messages
