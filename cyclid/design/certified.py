"""The one way in which a controller and its proofs become a design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..analysis.certificate import Certificate
from ..analysis.loop_certificate import over_polytope
from ..analysis.loops import Loop
from ..analysis.proofs.gain_over_bound import LoopWithError
from ..analysis.proofs.lyapunov import Bound
from ..errors import DataError, warn
from ..models.errorbound import DeferredBound
from ..models.polytopic import PolytopicSS
from ..statespace.matrices import Matrices, plain_system, spectral_radius
from ..statespace.norms import loop_radii
from ..statespace.unit_circle import ON_CIRCLE, STABLE_BELOW
from .caveats import check_feedthrough
from .requirements import Requirement
from .result import Design

_CLOSED = DeferredBound("The closed loop of a design holds the polytope alone.")
_Kind = TypeVar("_Kind", bound=Design)


def certified(
    cls: type[_Kind],
    method: str,
    P: PolytopicSS,
    K: Matrices,
    requirements: Sequence[Requirement],
    proofs: Sequence[Bound],
    names: dict[str, list[str]] | None = None,
    **fields: Any,
) -> _Kind:
    """Warn of what needs care, and return the design. Its gamma is the first proof's bound.

    A first proof that failed gives a design without a certificate, which says why. `names` are the
    closed loop's signals, if not those of S. `fields` are the further ones of `cls`.
    """
    first, (gamma, info, _) = requirements[0], proofs[0]
    loop = first.loop(P.vertex_matrices, None, K)
    closed = loop.vertices()
    if not np.isfinite(closed.block()).all():
        raise DataError(
            "The feedthroughs of the plant and the controller make an algebraic loop that has no "
            "solution. Identify with feedthrough=False, or change the gain."
        )
    if info is None:
        info = failed_proof(first, P, K)
    if spectral_radius(K.A) > 1 + ON_CIRCLE > spectral_radius(P.A) + 2 * ON_CIRCLE:
        warn(
            "The controller is unstable although the plant is stable, so it runs away if the loop "
            "opens or the input saturates. Ask for less bandwidth, or raise the weight on u."
        )
    controller: Any = K.D
    if first.feedback != "state":
        controls, measured = K.D.shape
        signals = {"inputs": P.output_labels[-measured:], "outputs": P.input_labels[-controls:]}
        controller = plain_system(K, P.dt, **signals)
        if np.isfinite(gamma):
            remark = check_feedthrough(P, K, -1 if first.feedback == "error" else 1)
            info = info if remark in info.note else info._with(note=f"{info.note} {remark}")
    labels: dict[str, Any] = names or {
        key: [f"{letter}[{index}]" for index in range(P.noutputs)]
        for key, letter in (("inputs", "r"), ("outputs", "e"))
    }
    CL = PolytopicSS(closed, P.dt, exact=loop.is_affine(), _bound=_CLOSED, **labels)
    if len(requirements) > 1:
        fields["peaks"] = tuple(proof.upper if gamma < np.inf else np.inf for proof in proofs)
        fields["scale"] = first.scale
        fields["limits"] = tuple(each.limit for each in requirements)
    return cls(controller, CL, gamma, info, method, P, first.weights, **fields)


def failed_proof(requirement: Requirement, P: PolytopicSS, K: Matrices) -> Certificate:
    """Return the record of a proof that failed, with the cause and the remedy as its note."""
    loop = requirement.loop(P.vertex_matrices, P.errorbound, K)
    radii, on_polytope = loop_radii(loop.vertices()), np.inf
    if (radius := loop_radii(loop.centre().vertices())[0]) >= STABLE_BELOW:
        why = (
            f"The loop is unstable on the model, with a pole of magnitude {radius:.6g}. "
            + _remedy_for_instability(loop, radius)
        )
    elif radii.max() >= STABLE_BELOW:
        why = (
            f"The loop is stable on the centre, but unstable at {np.sum(radii >= STABLE_BELOW)} of "
            f"the {len(radii)} vertices. Lower the gains."
        )
    elif np.isinf(on_polytope := over_polytope(loop, "inf", "vertex", None).upper):
        why = (
            "The loop is stable at every vertex, but could not be proved so for the models between "
            "them. Lower the gains, or narrow the set."
        )
    else:
        why = f"The loop is stable on the polytope, with a peak of S of at most {on_polytope:.3g}"
        if loop.bound is not None:
            found = LoopWithError(loop).sweep()
            omega = found.angles[found.values[:, 1].argmax()] / float(loop.bound.dt)
            why += ", but the record cannot rule out a plant on which it is unstable. " + (
                f"The error bound is too wide near {omega:.2g} rad per unit of time: record with "
                "more power there, or lower the gains"
                if omega
                else "It leaves the DC gain in doubt: record larger steps, and hold them for longer"
            )
        why += "."
    return Certificate._failed(why, loop.nvertices, on_polytope)


def _remedy_for_instability(loop: Loop, radius: float) -> str:
    centre, K = loop.centre(), loop.K
    negated = Loop(centre.plant, K._replace(C=-K.C, D=-K.D))
    if loop_radii(negated.vertices())[0] < STABLE_BELOW:
        return (
            "It is stable with the other sign. K acts on r - y, so a plant whose output falls as "
            "its input rises needs negative gains."
        )
    if radius < 1 + ON_CIRCLE:
        return "That may be an integrator which the loop cannot move, such as a repeated one in K."
    return "Do not run it."
