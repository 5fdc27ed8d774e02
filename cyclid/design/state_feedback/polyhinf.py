"""Robust state feedback u = K x for x(k+1) = A x + B u + sqrt(Qw) w, z = Ce x + De u.

This is the paper's design. `gain_lmis` holds the LMIs, and `gain_search` solves them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...analysis.loops import certifiable, is_absent
from ...analysis.proofs.lyapunov import Bound
from ...analysis.results import Certificate
from ...arguments import Array, one_of, positive_number, real_array
from ...errors import DataError, SolverError
from ...lmi import inequalities as lmi
from ...models.polytopic import PolytopicSS
from ...statespace import coordinates
from ...statespace.blocks import static
from ...statespace.dead_time import Registers
from ...statespace.norms import norms, pole_radii
from ..caveats import explain_rounding, with_warnings
from ..certified import certified
from ..requirements import minimised_norm
from ..result import Design
from .gain_lmis import Setup, gain_of, performance_lmis
from .gain_search import optimise

#: Gamma is rounded up by this fraction, for the change back from the solver's coordinates.
_ROUNDED_UP = 1e-7
#: A vertex's norm has about this relative accuracy, so only a larger excess refutes gamma.
_NORM_ACCURACY = 1e-6
#: Qw, scaled to a unit diagonal, may miss symmetry and definiteness by this much rounding.
_QW_ROUNDING = 1e-8
_DEAD_TIME = "Most of its states are dead time: use polymixsyn or polypid, or a longer dt (d2d)."


def polyhinf(
    P: Any,
    Qw: Any = None,
    Ce: Any = None,
    De: Any = None,
    *,
    lyapunov: str = "common",
    radius: float | None = None,
    solver: str | None = None,
) -> Design:
    """Design the state feedback **u = K x** with the least certified H-infinity norm.

    The norm is from w to z in x(k+1) = A x + B u + sqrt(Qw) w, z = Ce x + De u, and the bound
    holds for every (A, B) in the polytope. The closed loop is A + B K; `control.dlqr` has the
    other sign. K acts on the model's state: `observer` runs it on the measured outputs.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The plant, with n states and m inputs. Its C and D are not used.
    Qw : (n, n) array_like or float, optional
        The disturbance's weight, positive semidefinite. The identity by default.
    Ce : (p, n) array_like or float, optional
        The state's part in z. The identity by default.
    De : (p, m) array_like, optional
        The input's part in z. Zero by default, which puts no penalty on a large gain.
    lyapunov : {"common", "vertex"}
        One Lyapunov matrix for the set, as in the paper, or one for each vertex. The second is
        slower and never more conservative, but covers only plants that do not vary in time.
    radius : float, optional
        A bound, at most 1, on the magnitude of the closed-loop poles.
    solver : str, optional
        The name of a PICOS solver. By default CVXOPT, with the LMIs' structure exploited.

    Returns
    -------
    Design
        Unpacks as ``K, CL, gamma, info``, where K is an (m, n) array.

    Raises
    ------
    InfeasibleError
        On a checked proof that no such certificate exists. Its `vertices` stand in the way.
    SolverError
        If the solver could not decide.

    Examples
    --------
    >>> import cyclid as cy
    >>> K, CL, gamma, info = cy.polyhinf(cy.plants.third_order())
    >>> round(gamma, 3)
    3.848
    """
    return _design("inf", P, (Qw, Ce, De), lyapunov, radius, solver)


def polyh2(
    P: Any,
    Qw: Any = None,
    Ce: Any = None,
    De: Any = None,
    *,
    lyapunov: str = "common",
    radius: float | None = None,
    solver: str | None = None,
) -> Design:
    """Design the state feedback **u = K x** with the least certified H2 norm.

    The set-up is that of `polyhinf`. Gamma bounds the root mean square of z under white noise
    of covariance Qw. On one vertex, K is minus the gain of `control.dlqr`.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The plant, with n states and m inputs.
    Qw : (n, n) array_like or float, optional
        The covariance of the process noise. The identity by default.
    Ce : (p, n) array_like or float, optional
        The cost is the square of z = Ce x + De u. The identity by default.
    De : (p, m) array_like, optional
        Zero by default.
    lyapunov : {"common", "vertex"}
        As in `polyhinf`.
    radius : float, optional
        As in `polyhinf`.
    solver : str, optional
        As in `polyhinf`.

    Returns
    -------
    Design
        Unpacks as ``K, CL, gamma, info``, where gamma bounds the norm, not its square.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(1.1, 1, 1, 0), (1.3, 1, 1, 0)])
    >>> cy.polyh2(P).K.round(2)
    array([[-1.2]])
    """
    return _design("2", P, (Qw, Ce, De), lyapunov, radius, solver)


def _design(
    kind: str, P: Any, weights: tuple[Any, ...], form: str, radius: float | None, solver: str | None
) -> Design:
    P = certifiable(P, solver)
    one_of(form, "lyapunov", lmi.FORMS)
    if not P.nstates:
        raise DataError("P has no states to feed back. Pass a dynamic model.")
    if radius is not None and (radius := positive_number(radius, "radius")) > 1:
        raise DataError(f"radius must be at most 1, the edge of stability, not {radius:g}.")
    weights = _checked_weights(P, weights)
    given = Setup.of(P.vertex_matrices.A, P.vertex_matrices.B, weights)
    remedy = "Lower the order" + (', or use lyapunov="common".' if form == "vertex" else ".")
    if len(Registers.of(P.vertex_matrices).states) < P.nstates / 2:
        remedy = _DEAD_TIME
    lmi.refuse_if(performance_lmis(given, kind, form, radius).refusal(), remedy)

    with explain_rounding(P):
        setup, solution = optimise(given, kind, form, radius, solver)
    K = setup.inputs @ gain_of(solution.values) @ setup.inverse
    gamma = setup.z_scale * float(np.sqrt(solution.level)) * (1 + _ROUNDED_UP)
    closed = given.closed(K)
    attained = norms(closed, kind)
    if attained.max() > gamma * (1 + _NORM_ACCURACY) or pole_radii(closed.A).max() > (radius or 1):
        raise SolverError(
            "The design did not survive the return to the model's coordinates, which are too "
            'ill-conditioned. Use a balanced model, such as cycid\'s basis="aligned" gives.'
        )
    X = setup.T @ solution.values["X"] @ setup.T.T
    info = Certificate(
        form=form,
        dual=True,
        lyapunov=(X + X.mT) / 2,
        slack=setup.T @ solution.values["G"][0] @ setup.T.T if form == "vertex" else None,
        lifted=None,
        lower=min(gamma, float(attained.max())),
        vertex_norms=attained,
        radius=radius,
        polytope_gamma=gamma,
        lyapunov_gamma=gamma,
        **solution.certificate_fields(),
    )
    names = {
        "inputs": [f"w[{k}]" for k in range(P.nstates)],
        "outputs": [f"z[{k}]" for k in range(len(given.Ce))],
        "states": P.state_labels,
    }
    method = "polyh2" if kind == "2" else "polyhinf"
    requirements, proofs = [minimised_norm(method, weights)], [Bound(gamma, info)]
    return with_warnings(certified(Design, method, P, static(K), requirements, proofs, names))


def _checked_weights(P: PolytopicSS, weights: tuple[Any, ...]) -> tuple[Array, Array, Array]:
    (Qw, Ce, De), n, m = weights, P.nstates, P.ninputs
    Qw, Ce = (real_array(1 if is_absent(M) else M, name) for M, name in ((Qw, "Qw"), (Ce, "Ce")))
    Qw, Ce = (np.atleast_2d(M) if M.ndim else M * np.eye(n) for M in (Qw, Ce))
    if Qw.shape != (n, n):
        raise DataError(f"Qw must have shape {(n, n)}, as P has {n} states, not {Qw.shape}.")
    size = coordinates.unit_scales(np.sqrt(np.abs(np.diag(Qw))))
    unit = Qw / size / size[:, None]
    if max(np.abs(unit - unit.T).max(), -np.linalg.eigvalsh(unit)[0]) > _QW_ROUNDING:
        raise DataError("Qw must be symmetric and positive semidefinite, such as Bw @ Bw.T.")
    if Ce.ndim != 2 or Ce.shape[1] != n:
        raise DataError(f"Ce must have {n} columns, one for each state; its shape is {Ce.shape}.")
    shape = len(Ce), m
    De = real_array(0 if is_absent(De) else De, "De")
    if not De.ndim and not De:
        De = np.zeros(shape)
    if De.ndim < 2 and 1 in shape and De.size == len(Ce) * m:
        De = De.reshape(shape)
    if De.shape != shape:
        raise DataError(
            f"De must have shape {shape}, the rows of Ce by the inputs, not {De.shape}. To weigh "
            "states and inputs apart, stack them: Ce = [[I], [0]] and De = [[0], [r I]]."
        )
    if not Qw.any() or not (Ce.any() or De.any()):
        raise DataError("The weights are zero, so every gain has norm 0. Give Qw and Ce a value.")
    return (Qw + Qw.T) / 2, Ce, De
