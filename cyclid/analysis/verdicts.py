"""Stability and worst-case norms of a polytope, alone or with a given controller."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import control
import numpy as np

from ..arguments import one_of, real_array
from ..errors import DataError, warn
from ..lmi.problem import FORMS
from ..models.matrices import Matrices, common_dt, discrete_system
from ..models.polytopic import PolytopicSS
from . import worst_point
from .loops import Loop, select
from .lyapunov_certificate import Bound, certify
from .norms import STABLE_BELOW, norms
from .preconditions import certifiable
from .results import Stability, WorstCase
from .weights import mixed_sensitivity_plant

_LOOPS = ("PS", "S", "KS", "T")


def polystab(
    P: Any, *, controller: Any = None, lyapunov: str = "vertex", solver: str | None = None
) -> Stability:
    """Decide whether every model in a polytope is stable, alone or in a feedback loop.

    Stable vertices do not make a stable set. This searches the inside for an unstable point, and
    if it finds none, looks for a certificate.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The set of plants.
    controller : system, array_like or float, optional
        A discrete-time controller, closed as **u = -K y**, as the K of `polymixsyn` is. One with
        fewer inputs and outputs than the plant closes the plant's last ones. A K from
        `polyhinfsyn` has the other sign: pass ``-K``.
    lyapunov : {"vertex", "common"}
        "vertex" allows a Lyapunov matrix for each vertex, if one for all does not do. "common"
        proves less often, but its proof also covers a plant that varies in time within the set.
    solver : str, optional
        The name of a PICOS solver. By default CVXOPT, with the LMIs' structure exploited.

    Returns
    -------
    Stability
        Its `stable` is True (certified), False (with the `weights` of an unstable point) or None
        (undecided). A pole on the unit circle counts as unstable.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(1.1, 1, 1, 0), (1.3, 1, 1, 0)])
    >>> cy.polystab(P).stable, cy.polystab(P, controller=1.0).stable
    (False, True)
    """
    loop = _loop(certifiable(P, solver), controller, None, lyapunov)
    radius, weights = worst_point.least_stable(loop)
    if radius >= STABLE_BELOW:
        return Stability(False, weights, radius, None)
    certificate = _noting_limits(certify(loop, None, lyapunov, solver)).certificate
    return Stability(True if certificate else None, None, radius, certificate)


def polynorm(
    P: Any,
    norm: str | float = "inf",
    *,
    controller: Any = None,
    loop: str | None = None,
    lyapunov: str = "vertex",
    solver: str | None = None,
) -> WorstCase:
    """Bound the largest H-infinity or H2 norm in a polytope from above and below.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The set of plants.
    norm : {"inf", 2}
        Which norm. The H2 norm includes D, and does not depend on the sample time.
    controller : system, array_like or float, optional
        A discrete-time controller, closed as **u = -K y**. The norm is then that of
        ``P.feedback(K)``, unless `loop` names another. A controller with fewer inputs and outputs
        than the plant closes the plant's last ones, and the norm is that of ``P.lft(-K)``.
    loop : {"PS", "S", "KS", "T"}, optional
        With a controller: from a disturbance at the input to y (the default), or from the
        reference to the error, to u or to y.
    lyapunov : {"vertex", "common"}
        As in `polystab`.
    solver : str, optional
        As in `polystab`.

    Returns
    -------
    WorstCase
        `upper` is certified, and infinite if no certificate was found. `lower` is attained at
        `weights`. Both are infinite if the set holds an unstable point.

    Examples
    --------
    >>> import cyclid as cy
    >>> worst = cy.polynorm(cy.polyss([(0.5, 1, 1, 0), (0.8, 1, 1, 0)]))
    >>> round(worst.upper, 3), worst.weights
    (5.0, array([0., 1.]))
    """
    kind = str(norm).lower().removesuffix(".0")
    if kind not in ("inf", "2"):
        raise DataError(f'norm must be "inf" or 2, not {norm!r}.')
    closed = _loop(certifiable(P, solver), controller, loop, lyapunov)
    radius, weights = worst_point.least_stable(closed)
    lower = np.inf
    if radius < STABLE_BELOW:
        lower, weights = worst_point.largest_norm(closed, kind)
    if np.isinf(lower):
        return WorstCase(np.inf, np.inf, weights, None)
    upper, info, _ = _noting_limits(norm_bound(closed, kind, lyapunov, solver, lower))
    return WorstCase(upper, min(lower, upper), weights, info)


def norm_bound(loop: Loop, kind: str, form: str, solver: str | None, lower: float) -> Bound:
    """Certify a norm of which `lower` is attained, and hold the result against that."""
    bound = certify(loop, kind, form, solver, lower)
    if bound.certificate is None or bound.upper < lower * (1 - 1e-6):
        return Bound(skipped=bound.skipped)
    info = replace(bound.certificate, lower=lower, vertex_norms=norms(loop.vertices(), kind))
    return Bound(max(bound.upper, lower), info, bound.skipped)


def _noting_limits(bound: Bound) -> Bound:
    if bound.skipped:
        warn(
            f"Only a common Lyapunov matrix was tried, so the answer may be conservative: "
            f'{bound.skipped}. Pass lyapunov="common" to accept that, or lower the order.'
        )
    return bound


def _loop(P: PolytopicSS, controller: Any, which: str | None, form: str) -> Loop:
    """Check the arguments, and connect the plant and the controller."""
    one_of(form, "lyapunov", FORMS)
    vertices, (outputs, inputs) = P.vertex_matrices, P.D.shape
    if controller is None:
        if which is not None:
            raise DataError(f"loop={which!r} names a closed loop. Pass the controller too.")
        return Loop(vertices)
    K = _controller(controller, P)
    negated = K._replace(C=-K.C, D=-K.D)
    if K.D.shape != (inputs, outputs):
        if which is not None or len(K.D) >= inputs or K.D.shape[1] >= outputs:
            raise DataError(
                f"The controller has {K.D.shape[1]} inputs and {len(K.D)} outputs, but the plant "
                f"has {outputs} outputs and {inputs} inputs. Give it one input for each output of "
                "the plant, and one output for each input. For state feedback, use polycheck."
            )
        return Loop(vertices, negated)
    if one_of("PS" if which is None else which, "loop", _LOOPS) == "PS":
        twice = (np.tile(np.arange(count), 2) for count in (outputs, inputs))
        return Loop(select(vertices, *twice), negated)
    weights = [
        control.ss([], [], [], np.eye(size)) if name == which else None
        for name, size in zip(_LOOPS[1:], (outputs, inputs, outputs), strict=True)
    ]
    return Loop(mixed_sensitivity_plant(vertices, weights), K)


def _controller(controller: Any, P: PolytopicSS) -> Matrices:
    if hasattr(controller, "gamma"):  # a Design
        raise DataError(
            "controller is a whole design. Pass its K, or use polycheck(design, plant)."
        )
    if getattr(controller, "nvertices", 1) > 1:
        raise DataError("The controller is a polytope. Pass one system, such as its .nominal.")
    if isinstance(controller, control.InputOutputSystem):
        system = discrete_system(controller, "The controller")
        common_dt(P.dt, system.dt, "The plant and the controller")
        return Matrices.of(system)
    gain = real_array(controller, "controller")
    if gain.ndim > 2 or not gain.size:
        raise DataError(f"controller has shape {gain.shape}. Pass a system, a matrix or a number.")
    if gain.ndim < 2:
        square = not gain.ndim and P.ninputs == P.noutputs
        gain = (
            gain * np.eye(P.ninputs)
            if square
            else gain.reshape(-1, 1 if P.noutputs == 1 else gain.size)
        )
    return Matrices.split(gain, 0)
