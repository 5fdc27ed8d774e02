"""Robust dynamic output feedback.

The problem is not convex. Gamma is a proved bound for the controller that is returned, but a
better controller may exist. `synthesis` holds the search.
"""

from __future__ import annotations

from typing import Any

import control
import numpy as np

from ...analysis.loops import close
from ...analysis.norms import pole_radii
from ...analysis.preconditions import certifiable
from ...analysis.results import Certificate
from ...analysis.weights import discrete_weight, mixed_sensitivity_plant
from ...arguments import one_of, whole_number
from ...errors import DataError, warn
from ...lmi.problem import FORMS
from ...models.matrices import Matrices
from ...models.polytopic import PolytopicSS
from ..result import Design
from .tune_and_certify import synthesise


def polyhinfsyn(
    G: Any, nmeas: int, ncon: int, *, lyapunov: str = "vertex", solver: str | None = None
) -> Design:
    """Design output feedback **u = K y** for a polytope of generalized plants.

    The loop closes as ``G.lft(K)``. Gamma bounds its H-infinity norm from w to z over the whole
    polytope, inner points included. The search for K is local.

    Parameters
    ----------
    G : PolytopicSS or control.StateSpace
        The plant from (w, u) to (z, y). No rank conditions apply.
    nmeas : int
        The number of measurements y, which are the last outputs.
    ncon : int
        The number of controls u, which are the last inputs.
    lyapunov : {"vertex", "common"}
        The form of the certificate, as in `polystab`.
    solver : str, optional
        The name of a PICOS solver. By default CVXOPT, with the LMIs' structure exploited.

    Returns
    -------
    Design
        Unpacks as ``K, CL, gamma, info``. K is a `control.StateSpace` of the order of G.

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
    names = G.input_labels, G.output_labels
    found = _design(G.vertex_matrices, (ncon, nmeas), names, G.dt, lyapunov, solver)
    return Design(*found, "polyhinfsyn", G)


def polymixsyn(
    P: Any,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    *,
    lyapunov: str = "vertex",
    solver: str | None = None,
) -> Design:
    """Design a mixed-sensitivity controller **u = K (r - y)** for a polytope.

    Gamma bounds the H-infinity norm of [w1 S; w2 K S; w3 T] over the whole polytope, where
    S = inv(I + P K) and T = I - S. The loop closes as ``control.feedback(P * K)``. All signals are
    deviations from the operating point, so a rig gets ``P.u0`` plus the controller's output.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The plant.
    w1, w2, w3 : float, array_like, system or list, optional
        The weights on the error, the input and the output, in the units of those signals; at
        least one. A number or a single-channel system weighs every channel alike, and a list has
        one entry a channel. Systems must be stable. Continuous ones are discretised by Tustin's
        rule at the plant's sample time, taken as 1 if unspecified. None or ``[]`` is no weight.
    lyapunov : {"vertex", "common"}
        The form of the certificate, as in `polystab`.
    solver : str, optional
        The name of a PICOS solver. By default CVXOPT, with the LMIs' structure exploited.

    Returns
    -------
    Design
        Unpacks as ``K, CL, gamma, info``. K is a `control.StateSpace` with the states of the plant
        and the weights together. Its inputs are the errors, named after the plant's outputs.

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
    weights = (
        discrete_weight(w1, "w1", P.noutputs, P.dt),
        discrete_weight(w2, "w2", P.ninputs, P.dt),
        discrete_weight(w3, "w3", P.noutputs, P.dt),
    )
    if not any(weight is not None and (weight.C.any() or weight.D.any()) for weight in weights):
        raise DataError(
            "polymixsyn needs at least one weight that is not zero. Try "
            "w1=makeweight(100, bandwidth, 0.5) and w2=0.1."
        )
    inputs = [f"r[{index}]" for index in range(P.noutputs)] + P.input_labels
    outputs = [
        f"z{number}[{index}]"
        for number, weight in enumerate(weights, 1)
        for index in range(0 if weight is None else weight.noutputs)
    ]
    plant = mixed_sensitivity_plant(P.vertex_matrices, weights)
    names = inputs, outputs + P.output_labels
    found = _design(plant, (P.ninputs, P.noutputs), names, P.dt, lyapunov, solver)
    if weights[0] is not None and P.noutputs > P.ninputs:
        _check_steady_error(P.vertex_matrices, weights[0], found[2])
    if P.report is not None:
        _check_feedthrough(P.vertex_matrices, Matrices.of(found[0]))
    return Design(*found, "polymixsyn", P, weights)


def _check_steady_error(plant: Matrices, w1: control.StateSpace, gamma: float) -> None:
    """Warn if gamma is mostly the steady error that no controller of a tall plant can remove."""
    z = np.exp(1e-9j)  # beside 1, where an integrator's gain is finite
    gain = plant.C @ np.linalg.solve(z * np.eye(plant.order) - plant.A, plant.B) + plant.D
    weight = w1(z, squeeze=False)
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


def _check_feedthrough(plant: Matrices, K: Matrices) -> None:
    """Warn if the loop needs an identified D to act before y is read, which no rig allows."""
    count, _, inputs = plant.D.shape
    # The last input becomes a state, and D acts on that.
    block = np.pad(plant.block(), ((0, 0), (0, 0), (0, inputs)))
    n, identity = plant.order, np.tile(np.eye(inputs), (count, 1, 1))
    block[:, :n, n:] = np.concatenate([0 * plant.B, plant.B], axis=2)
    memory = np.pad(identity, ((0, 0), (0, 0), (n + inputs, 0)))
    late = Matrices.split(np.concatenate([block[:, :n], memory, block[:, n:]], axis=1), n + inputs)
    if pole_radii(close(late, K._replace(C=-K.C, D=-K.D)).A).max() >= 1:
        warn(
            "The plant and the controller both have feedthrough, and the design relies on that "
            "algebraic loop: it is unstable on a rig that reads y before it writes u. Design on "
            "P * control.tf(1, [1, 0], P.dt) and apply each input one sample later, or identify "
            "with feedthrough=False."
        )


def _design(
    plant: Matrices,
    shape: tuple[int, int],
    names: tuple[list[str], list[str]],
    dt: Any,
    form: str,
    solver: str | None,
) -> tuple[control.StateSpace, PolytopicSS, float, Certificate]:
    """Return K, whose D has `shape`, the closed loop, gamma and the certificate."""
    one_of(form, "lyapunov", FORMS)
    if not plant.order:
        raise DataError("The plant has no states. Pass a dynamic model, or a dynamic weight.")
    loop, gamma, info, skipped = synthesise(plant, shape, form, solver)
    if skipped and gamma > 1.1 * (info.lower or 0):
        warn(
            f"gamma, {gamma:.4g}, may be conservative: the largest norm found is {info.lower:.4g}, "
            f"and for a Lyapunov matrix a vertex, {skipped}. Lower the order for a tighter bound."
        )
    (inputs, outputs), (controls, measured) = names, shape
    K = control.StateSpace(
        *loop.K,
        dt,
        inputs=outputs[-measured:],
        outputs=inputs[-controls:],
        remove_useless_states=False,
    )
    signals: dict[str, Any] = {"inputs": inputs[:-controls], "outputs": outputs[:-measured]}
    return K, PolytopicSS(loop.vertices(), dt, exact=loop.is_affine(), **signals), gamma, info
