"""Checks on an estimate: its residuals, order and vertices, and whether refining would help.

The residual test is a likelihood ratio between autoregressions of the errors with and without
past inputs. The deviation of vertex i is ‖(G_i - G) u‖ / ‖G u‖, for the centre G and the record's
input u, and is evaluated on the input's spectrum (Welch, 1967).
"""

from __future__ import annotations

import statistics
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...arguments import Array
from ...estimation.fit import run_from_best_state
from ...estimation.linalg import solve_normal
from ...signals import hold_gaps
from ...spelling import argument, in_python
from ...statespace.matrices import Matrices, spectral_radius
from ...statespace.simulation import simulate
from ...statespace.unit_circle import ON_CIRCLE, resolution
from ..pem.levenberg_marquardt import first_fit
from ..pem.regression import Criterion, Fit, Setting
from ..pem.starts import from_subspace
from ..pem.vertices import balanced, tangents
from ..pretests import explained_by_inputs
from ..problem import Problem
from ..record import PreparedRecord, ScaledRecord
from ..subspace.horizons import visible_order
from ..subspace.phases import Innovations

#: Longer stretches would flag effects too small to matter.
_CHECK_LENGTH = 10_000
_RESIDUAL_LAGS = 10
#: Errors this small, on a unit scale, are rounding and are not tested.
_ROUNDING = 1e-6
#: The same for block means, where the input's moves within a block leave errors of this size.
_BLOCK_ERROR = 0.02
#: Fraction of the errors' variance that the inputs may explain; two missing states leave as much.
_UNMODELLED = 0.08
#: Errors above this fraction of the output's standard deviation mean that little is explained.
_LARGE_ERROR = 0.5
#: This many stretches are compared, each within this many standard errors. Beyond those, they may
#: differ by this fraction of the response.
_STRETCHES, _SIGMAS, _DISAGREE = 5, 4.0, 0.1
#: Responses are compared over the slowest time constant, within these powers of 2.
_DOUBLINGS = 6, 13
#: Segments of Welch's estimate, and the spectral radius to which an unstable centre is scaled.
_SEGMENTS, _DAMPED = 8, 0.95
#: A vertex with this deviation calls for refining.
WIDE_DEVIATION = 0.18
#: The limit for an outlier is this multiple of the median deviation, clipped to this range.
_OUTLIER_RATIO, _OUTLIER_RANGE = 6, (0.25, 0.5)
#: Below this FIT, in percent, a model explains under half of the output's variance.
_LITTLE = 30.0
#: A start in motion is neither ruled out nor shown between this probability and its complement.
_DOUBT = 0.2


def undecided_stability() -> str:
    """Return the warning, and the reason for no bound, where stability is in doubt."""
    return (
        "The record was taken under feedback, and supports both a stable and an unstable plant. "
        f"Pass {argument('stable', True)} or {argument('stable', False)} if you know which. "
        "Otherwise keep the loop closed, and record again with steps of the set point at uneven "
        "intervals."
    )


def prediction_errors(problem: Problem, centre: Innovations) -> Array:
    """Return a subspace model's one-step errors on a stretch of the record."""
    stretch = _test_stretch(problem)
    observer, y = centre.observer(), stretch.y
    drive = np.column_stack([stretch.z, np.ones(len(y))])
    with np.errstate(all="ignore"):
        # A fast predictor needs no initial state: its transient is cut off instead.
        if spectral_radius(observer.A) < 0.5 and len(y) > 400:
            return (y - simulate(observer, drive)[0])[40:]
        return y - run_from_best_state(observer.pick(None), drive, y, np.ones(y.shape[1]))[0]


def _test_stretch(problem: Problem) -> ScaledRecord:
    return max(problem.record.pieces(_CHECK_LENGTH)[:20], key=len)


def refining_would_help(problem: Problem, centre: Innovations, errors: Array) -> bool:
    """Tell whether a Gauss-Newton step would move the plant by more than its standard error."""
    if np.abs(errors).max() < _ROUNDING / 10:
        return False
    record = problem.record.most_excited(_CHECK_LENGTH)
    # Separate phases cannot place a pole this near the unit circle.
    if spectral_radius(centre.model.A) > 1 - 3 * resolution(problem.record.longest):
        return True
    setting = Setting(record, Criterion.FILTERED, problem.feedthrough)
    fit = first_fit(setting, from_subspace(centre, setting), solve=False)
    if not np.isfinite(fit.squares):
        return True
    hessian, gradient = fit.normal_equations
    parameters = problem.order * record.z.shape[1] + problem.feedthrough * fit.sections.D.size
    decrease = gradient @ solve_normal(hessian, gradient)
    return bool(decrease > parameters * fit.squares / record.y.size)


def check_residuals(problem: Problem, errors: Array, u: Array | None = None) -> list[str]:
    """Return warnings on inputs that do nothing, and on dynamics that the errors still show."""
    if u is None:
        u = _test_stretch(problem).u[-len(errors) :]
    known = ~np.isnan(errors).all(axis=1)
    u, errors = u[known][:_CHECK_LENGTH], hold_gaps(errors[known][:_CHECK_LENGTH])
    peak = np.abs(errors).max()
    # The pre-test overlooks an input that seldom changes, so the model must fail as well.
    if not problem.pretests.responds and not errors.std(axis=0).min() < _LARGE_ERROR:
        return [
            "The inputs have no detectable effect on the outputs, so the model describes noise. "
            "Check the columns, or raise the excitation."
        ]
    if peak < (_ROUNDING if problem.block == 1 else _BLOCK_ERROR):
        return []
    lags = min(max(len(u) // (10 * problem.record.z.shape[1]), 1), _RESIDUAL_LAGS)
    explained = explained_by_inputs(u, errors, lags) if peak < 1e30 else 1.0
    if explained < _UNMODELLED:
        return []
    return [
        f"The residuals show unmodelled dynamics: past inputs explain {explained:.0%} of the "
        "prediction error. The polytope does not cover that, and the error bound only allows for "
        f"linear dynamics. If a higher {argument('order')} does not help, the plant is nonlinear: "
        "keep a margin in the design."
    ]


def check_stretches(fit: Fit) -> list[str]:
    """Return a warning if two stretches of the record show clearly different plants.

    Each stretch's model is a Gauss-Newton step from the fit. Its standard errors need white errors,
    so this is for a fit by the prediction error.
    """
    record, centre = fit.setting.record, balanced(fit)[0]
    # A stretch resolves only frequencies with several cycles in it.
    angles = np.geomspace(min(20 * _STRETCHES / len(record), 0.5), 1, 30)
    response, found = centre.response(angles), []
    pieces = [each for each in record.pieces(-(-len(record) // _STRETCHES)) if len(each) > 100]
    for piece in pieces:
        own = Fit(replace(fit.setting, record=piece), fit.sections, fit.weights, solve=False)
        hessian, gradient = own.normal_equations
        root, blocks, _ = tangents(fit, hessian)
        moved = Matrices.split(centre.block() + 1e-6 * blocks, centre.order)
        jacobian = (moved.response(angles) - response) / 1e-6
        deviation = np.linalg.norm(jacobian, axis=0) * np.sqrt(own.squares / piece.y.size)
        found.append((np.tensordot(root.T @ gradient, jacobian, 1), _SIGMAS * deviation))
    worst, pair = _DISAGREE, None
    for (i, first), (j, second) in combinations(enumerate(found), 2):
        beyond = np.abs(first[0] - second[0]) - first[1] - second[1]
        if (excess := np.max(beyond / (np.abs(response) + 1e-300))) > worst:
            worst, pair = excess, (i, j)
    if pair is None:
        return []
    edges = np.linspace(0, 100, len(pieces) + 1)
    names = " and ".join(f"from {edges[k]:.0f}% to {edges[k + 1]:.0f}%" for k in pair)
    return [
        f"The stretches {names} of the record disagree, by {worst:.0%} more than their error "
        "bounds allow: the plant is not linear over this range, or it changed. The model is their "
        "average. Identify each stretch alone, and try the design on each with "
        f"{in_python('polycheck')}."
    ]


def check_order(problem: Problem) -> list[str]:
    """Return a warning if some of the states that were asked for do not stand out from noise."""
    if len(problem.spec.orders) > 1 or problem.record.missing is not None:
        return []
    visible = visible_order(problem.projection, len(problem.record), inflation=1.0)
    if visible < problem.order and problem.pretests.responds:
        return [
            f"The data do not support order {problem.order}: only {visible} states stand out from "
            f"the noise, and the rest are arbitrary. Lower the {argument('order')}, or leave it to "
            "be chosen."
        ]
    return []


def check_choice(problem: Problem) -> list[str]:
    """Return warnings on a winner whose stability is in doubt, or that explains little."""
    if (choice := problem.choice) is None:
        return []
    messages = [undecided_stability()] * choice.undecided
    if choice.winner.refined and (fit := choice.winner.held_out_fit) < _LITTLE:
        moved = "the set point" if problem.feedback else "the input, or of its loop's set point"
        messages.append(
            f"The model explains little of the record: its held-out FIT is {fit:.0f}%. Look at "
            f"{in_python('compare(data, P)')}, and record again with larger moves of {moved}."
        )
    return messages


def check_start(record: PreparedRecord) -> list[str]:
    """Return a warning if the record does not tell rest from motion."""
    moving = sum(each.probability for each in record.readings if each.before is None)
    if not _DOUBT < moving < 1 - _DOUBT:
        return []
    return [
        f"The record does not show whether the plant was at rest when it began: that has a "
        f"probability of {1 - moving:.0%}. The error bound allows for both. If you know, pass "
        f"{argument('initial_state', 'rest')} or {argument('initial_state', 'estimate')}."
    ]


def check_dead_time(problem: Problem) -> list[str]:
    """Return a warning if the model has more states than the user asked for."""
    if not (problem.spec.order_given and problem.spec.delays is None and any(problem.delays)):
        return []
    return [
        f"The record shows a dead time of {list(problem.delays)} samples, which order "
        f"{problem.order} cannot hold, so the model has {sum(problem.delays)} more states. Pass "
        "that delay to confirm it, or delay=0 to leave it out."
    ]


def vertex_deviations(problem: Problem, vertices: Matrices) -> Array:
    """Return how far each vertex's response to the record's input is from the centre's.

    The vertices are in the record's units. One that diverges where the centre does not gets inf.
    Where the centre is unstable or very slow, all the responses are damped alike.
    """
    record = problem.record
    scaled = vertices.rescale(*np.split(1 / record.scale, [record.ninputs])).block()
    centre = scaled.sum(axis=0, keepdims=True) / len(scaled)
    A, B, C, D = Matrices.split(np.concatenate([scaled, centre]), vertices.order)
    radii = spectral_radius(A)
    # An unstable plant is judged on its first few samples, and an integrator on part of the record.
    stable, slowest = radii[-1] < 1 + ON_CIRCLE, 1 - 2 * resolution(len(record))
    radius = min(radii[-1], max(slowest, _DAMPED) if stable else _DAMPED)
    power, columns, memory = A * (radius / (radii[-1] or 1)), B, 1 / (1 - radius)
    doublings = min(max(int(memory).bit_length(), _DOUBLINGS[0]), _DOUBLINGS[1])
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            columns, power = np.concatenate([columns, power @ columns], axis=2), power @ power
        impulse = np.concatenate([D, C @ columns[..., : -D.shape[2]]], axis=2)
        impulse[:-1] -= impulse[-1]
        responses = np.fft.rfft(impulse.reshape(-1, 2**doublings, D.shape[2]), axis=1)
        responses = responses.swapaxes(0, 1)  # frequency, model and output, input
        spectrum = _input_spectrum(record.u, 2**doublings)
        energies = np.einsum("fri,fij,frj->r", responses, spectrum, responses.conj()).real
        sizes = np.sqrt(np.abs(energies)).reshape(len(A), -1).sum(axis=1)
        deviations = sizes[:-1] / (sizes[-1] + 1e-150)
    diverges = (radii[:-1] > 1 + resolution(len(record))) & stable
    return np.where(diverges | np.isnan(deviations), np.inf, deviations)


def _input_spectrum(u: Array, points: int) -> Array:
    """Return Welch's estimate (frequency, m, m), up to scale, from segments all over the record."""
    length = min(points, len(u))
    starts = np.arange(_SEGMENTS) * (len(u) - length) // (_SEGMENTS - 1)
    time = np.arange(length)[:, None]
    hann = np.sin(np.pi / length * (time + 0.5)) ** 2
    spectra = np.fft.rfft(u[time + starts] * hann[..., None], points, axis=0)
    return np.einsum("fsi,fsj->fij", spectra, spectra.conj())


def check_vertices(deviations: Array, default_settings: bool) -> list[str]:
    """Return a warning that names the outlying vertices, if any."""
    typical = statistics.median(deviations.tolist())
    least, most = _OUTLIER_RANGE
    outliers = np.flatnonzero(deviations > min(max(_OUTLIER_RATIO * typical, least), most))
    if len(outliers) == 0:
        return []
    worst = deviations[outliers].max()
    effect = "diverges" if worst > 100 else f"is {worst:.0%} off the centre's"
    remedy = f"Lower {in_python('the order or the period')}, or record for longer."
    if not default_settings:
        remedy = f'Use method="auto" and basis="aligned". Failing that: {remedy.lower()}'
    return [
        f"Outlying vertex {', '.join(map(str, outliers[:20]))} (of {len(deviations)}): the worst "
        f"one's response {effect}, so a design may be infeasible or conservative. {remedy}"
    ]
