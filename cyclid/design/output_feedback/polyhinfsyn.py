"""Robust dynamic output feedback.

The problem is not convex. Gamma is a proved bound for the controller that is returned, but a
better controller may exist. `tuner` holds the search.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import control
import numpy as np

from ...analysis.certificate import OTHER_PLANTS
from ...analysis.loop_certificate import certify_loop, chosen_bound
from ...analysis.loops import Loop, certifiable
from ...analysis.proofs.lyapunov import Bound, refuse_if_too_large
from ...analysis.weights import discrete_weights, weighted_plant
from ...arguments import one_of, whole_number
from ...errors import DataError, SolverError, warn
from ...lmi.inequalities import FORMS
from ...models.errorbound import SEVERAL_PLANTS
from ...models.polytopic import PolytopicSS
from ...statespace.matrices import Matrices
from ...statespace.norms import norms
from ...threads import one_thread
from ..caveats import explain_rounding, with_warnings
from ..certified import certified
from ..obstacles import NARROW_THE_SET
from ..requirements import minimised_norm
from ..result import Design
from .tuner import synthesise

#: The most states, a dead time's included. A design of this size takes some minutes.
_MAX_STATES = 1000
#: A design is useful only if its gamma is below this fraction of the open loop's norm.
_USEFUL = 0.95
#: Where the LMIs were too large, a bound this far above the largest norm found gets a warning.
_CONSERVATIVE = 1.25

#: Where the whole error bound allows no design, the controller is tuned against a fraction of it.
_FRACTIONS = {0.5: "half", 0.25: "a quarter", 0.0: "none"}
_NO_DESIGN = (
    "No controller was found that beats the open loop for every plant within the error bound. This "
    "one is certified on the polytope alone, allows for {} of the bound, and may fail on the real "
    "plant. {}"
)
_RECORD_MORE = (
    "Even the sign of its feedback may be wrong. P.errorbound.plot() shows where the record says "
    "too little: record longer, or with more power at those frequencies."
)


@one_thread
def polyhinfsyn(
    G: Any,
    nmeas: int,
    ncon: int,
    *,
    errorbound: bool = True,
    lyapunov: str = "vertex",
    solver: str | None = None,
) -> Design:
    """Design output feedback **u = K y** for a polytope of generalized plants.

    The loop closes as ``G.lft(K)``. Gamma bounds its H-infinity norm from w to z over the whole
    polytope, inner points included, and for every plant within G's error bound. The search
    for K is local.

    Parameters
    ----------
    G : PolytopicSS or control.StateSpace
        The plant from (w, u) to (z, y), such as `augw` builds. No rank conditions apply.
    nmeas : int
        The number of measurements y, which are the last outputs.
    ncon : int
        The number of controls u, which are the last inputs.
    errorbound : bool
        False to design for the polytope alone. ``info.covers`` says what gamma holds for.
    lyapunov : {"vertex", "common"}
        The form of the certificate, as in `polystab`.
    solver : str, optional
        The name of a PICOS solver. By default CVXOPT, with the LMIs' structure exploited.

    Returns
    -------
    Design
        Unpacks as ``K, CL, gamma, info``. K is a `control.StateSpace`, whose order is chosen as in
        `polymixsyn`.

    Raises
    ------
    InfeasibleError
        If the set holds a model that no controller stabilises.
    SolverError
        If no controller was found and certified, although one may exist.

    Examples
    --------
    >>> import cyclid as cy
    >>> G = cy.polyss([(a, [[1, 1]], [[1], [1]], [[0, 0], [0, 0]]) for a in (1.1, 1.3)])
    >>> round(cy.polyhinfsyn(G, 1, 1).gamma, 1)
    1.1
    """
    G = certifiable(G, solver, "G")
    nmeas, ncon = whole_number(nmeas, "nmeas"), whole_number(ncon, "ncon")
    if nmeas >= G.noutputs or ncon >= G.ninputs:
        raise DataError(
            f"G has {G.noutputs} outputs and {G.ninputs} inputs, so nmeas={nmeas} and ncon={ncon} "
            "leave none for z or w. Add the performance channels, or use polymixsyn."
        )
    with explain_rounding(G):
        loop, bound = _search(G, (ncon, nmeas), errorbound, lyapunov, solver)
    return with_warnings(build_design(G, "polyhinfsyn", loop.K, bound, _names(G, loop.K)))


@one_thread
def polymixsyn(
    P: Any,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    *,
    errorbound: bool = True,
    lyapunov: str = "vertex",
    solver: str | None = None,
) -> Design:
    """Design a mixed-sensitivity controller **u = K (r - y)** for a polytope.

    Gamma bounds the H-infinity norm of [w1 S; w2 K S; w3 T] over the whole polytope, and for every
    plant within ``P.errorbound``, where S = inv(I + P K) and T = I - S. The loop closes as
    ``feedback(P * K)``. All signals are deviations from the operating point; `Controller` and
    `ccode` add that back.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The plant.
    w1, w2, w3 : float, array_like, system or list, optional
        The weights on the error, the input and the output, in the units of those signals; at
        least one. A number or a single-channel system weighs every channel alike, and a list has
        one entry per channel. Systems must be stable. Continuous ones are discretised by Tustin's
        rule at the plant's sample time, taken as 1 if unspecified. None or ``[]`` is no weight.
    errorbound : bool
        False to design for the polytope alone. ``info.covers`` says what gamma holds for.
    lyapunov : {"vertex", "common"}
        The form of the certificate, as in `polystab`.
    solver : str, optional
        The name of a PICOS solver. By default CVXOPT, with the LMIs' structure exploited.

    Returns
    -------
    Design
        Unpacks as ``K, CL, gamma, info``. K is a `control.StateSpace`. Its inputs are the errors,
        named after the plant's outputs. Up to 10, it has as many states as the plant and the
        weights together, and a few more if that is too few to follow the error bound. Beyond
        that, the order is raised only while gamma falls. `polyreduce` looks for the least.

    Raises
    ------
    InfeasibleError
        If the set holds a model that no controller stabilises.
    SolverError
        If no controller was found and certified, although one may exist.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(0.8, 0.2, 1, 0), (0.9, 0.12, 1, 0)], dt=1)
    >>> K, CL, gamma, info = cy.polymixsyn(P, cy.makeweight(100, 0.05, 0.5), 0.1)
    >>> gamma < 1
    True
    """
    P = certifiable(P, solver)
    weights = discrete_weights(P, w1, w2, w3)
    G = weighted_plant(P, weights)
    with explain_rounding(P):
        loop, bound = _search(G, (P.ninputs, P.noutputs), errorbound, lyapunov, solver)
    if weights[0] is not None and P.noutputs > P.ninputs:
        _check_steady_state_error(P.vertex_matrices, weights[0], bound.upper)
    return with_warnings(build_design(P, "polymixsyn", loop.K, bound, _names(G, loop.K), weights))


def _names(G: PolytopicSS, K: Matrices) -> dict[str, list[str]]:
    """Return the names of a generalized plant's w and z."""
    controls, measured = K.D.shape
    return {"inputs": G.input_labels[:-controls], "outputs": G.output_labels[:-measured]}


def _check_steady_state_error(plant: Matrices, w1: control.StateSpace, gamma: float) -> None:
    """Warn if gamma is mostly a tall plant's steady-state error, which no K can remove."""
    slow = np.array([1e-9])  # beside 0, where an integrator's gain is finite
    gain, weight = plant.response(slow)[:, 0], Matrices.of(w1).response(slow)[0]
    # w1 S = w1 - w1 P (K S), so the part of w1 outside the range of w1 P stays, whatever K is.
    reached = np.linalg.qr(weight @ gain).Q
    floor = np.linalg.norm(weight - reached @ reached.conj().mT @ weight, 2, axis=(1, 2)).max()
    if floor > max(1.001, gamma / 2):
        outputs, inputs = plant.D.shape[1:]
        warn(
            f"P has more outputs ({outputs}) than inputs ({inputs}), so they cannot all follow "
            f"their references: with this w1, no controller has gamma below {floor:.4g}. Design "
            f"for a subset, such as P[:{inputs}, :], or give w1 as a list with 0 for the outputs "
            "that are only measured."
        )


def _search(
    G: PolytopicSS, shape: tuple[int, int], errorbound: Any, form: str, solver: str | None
) -> tuple[Loop, Bound]:
    """Return the loop with a controller whose D has `shape`, and its certified bound."""
    one_of(form, "lyapunov", FORMS)
    plant = G.vertex_matrices
    if not plant.order:
        raise DataError("The plant has no states. Pass a dynamic model, or a dynamic weight.")
    if plant.order > _MAX_STATES:
        raise DataError(
            f"The problem is too large: the plant has {plant.order:,} states, over the limit of "
            f"{_MAX_STATES:,}. Lower the order; for a long dead time, sample more slowly."
        )
    error, note = chosen_bound(G, errorbound)
    problem = Loop(plant, Matrices.split(np.zeros(shape), 0), error)
    if form == "common":
        refuse_if_too_large(problem)
    full_loop, full = synthesise(problem, form, solver, note)
    if error is None:
        _require_certificate(full, form)
        return full_loop, full
    useful = _USEFUL * norms(problem.centre().vertices(), "inf")[0]
    if full.upper < useful:
        return full_loop, full
    remedy = OTHER_PLANTS if SEVERAL_PLANTS in error.assumptions else _RECORD_MORE
    # Left to the polytope alone, the search would trust it even where the record says nothing.
    for fraction, words in _FRACTIONS.items():
        part = replace(error, _radii=fraction * error._radii) if fraction else None
        message = _NO_DESIGN.format(words, remedy)
        loop, bound = synthesise(replace(problem, bound=part), form, solver, message)
        if part is not None and bound.upper < useful:
            loop = replace(loop, bound=None)
            bound = certify_loop(loop, form, solver, note=message)
            break
    if full.certificate and bound.upper >= min(useful, _USEFUL * full.upper):
        return full_loop, full  # gamma is limited by the weights, not by the error bound
    _require_certificate(bound, form)
    warn(message)
    return loop, bound


def _require_certificate(bound: Bound, form: str) -> None:
    _, certificate, skipped = bound
    if certificate is None:
        raise SolverError(
            "Controllers were found that stabilise every vertex, but none could be certified "
            f"over the whole set{f' ({skipped})' if skipped else ''}. "
            + ('Try lyapunov="vertex". ' if form == "common" else "")
            + f"Ask for less bandwidth, or raise the weight on u. {NARROW_THE_SET}"
        )


def build_design(
    P: PolytopicSS,
    method: str,
    K: Matrices,
    bound: Bound,
    names: dict[str, list[str]],
    weights: tuple[Any, ...] = (),
) -> Design:
    """Warn of a loose proof, and return the design. The names are those of w and z."""
    gamma, info, skipped = bound
    assert info is not None
    if skipped and gamma == info.polytope_gamma and gamma > _CONSERVATIVE * (info.lower or 0):
        warn(
            f"gamma, {gamma:.4g}, may be conservative: the largest norm found is {info.lower:.4g}, "
            f"and for a tighter proof, {skipped}. Lower the order for a tighter bound."
        )
    return certified(Design, method, P, K, [minimised_norm(method, weights)], [bound], names)
