"""What a design claims, as data: a closed loop, a norm and a limit. One routine proves them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..analysis.loop_certificate import by_lyapunov, certify_loop
from ..analysis.loops import Loop
from ..analysis.proofs.lyapunov import Bound
from ..analysis.weights import sensitivity_weights, weighted_loop
from ..arguments import Array, positive_number
from ..errors import DataError
from ..models.errorbound import ErrorBound
from ..models.polytopic import PolytopicSS
from ..progress import progress_bar
from ..statespace.blocks import static
from ..statespace.matrices import Matrices
from .state_feedback.gain_lmis import Setup

#: The maps whose peaks are certified, and the arguments that limit them.
PEAKS, LIMITS = ("S", "T", "KS"), ("Ms", "Mt", "Mks")
#: What K reads: u = K (r - y); u = K y on a generalized plant; u = K x.
Feedback = Literal["error", "measurement", "state"]


class Requirement(NamedTuple):
    """A limit on a norm of the closed loop. With an infinite one, the norm is only bounded."""

    #: Of the loop, to follow "the norm".
    name: str
    feedback: Feedback
    #: As in `Design.weights`.
    weights: tuple[Any, ...]
    norm: str = "inf"
    limit: float = np.inf
    #: The unit of each output in the norm, if not the record's.
    scale: Array | None = None

    def loop(self, plant: Matrices, bound: ErrorBound | None, K: Matrices) -> Loop:
        """Return the loop about a stack of plants; for state feedback, already closed."""
        if self.feedback == "state":
            return Loop(Setup.of(plant.A, plant.B, self.weights).closed(K.D))
        if self.feedback == "measurement":
            return Loop(plant, K, bound)
        if self.scale is not None:
            inputs = np.ones(len(K.D))
            plant, K = plant.rescale(inputs, 1 / self.scale), K.rescale(1 / self.scale, inputs)
            bound = bound and bound._between(static(np.diag(1 / self.scale)), None)
        return weighted_loop(plant, bound, self.weights, K)


def checked_limits(Ms: Any, Mt: Any, Mks: Any) -> list[float]:
    """Return the limits on the peaks of S, T and KS. The last two may be infinite, or None."""
    if positive_number(Ms, "Ms") <= 1:
        raise DataError(
            f"Ms must be above 1, not {Ms!r}: feedback that lowers S at some frequencies raises it "
            "at others. From 1.2 to 2 is usual."
        )
    return [
        np.inf
        if value is None or (isinstance(value, float) and value == np.inf)
        else positive_number(value, name)
        for name, value in zip(LIMITS, (Ms, Mt, Mks), strict=True)
    ]


def peak_requirements(
    P: PolytopicSS, limits: Sequence[float], scale: Array | None = None
) -> tuple[Requirement, ...]:
    """Return the limits on the peaks of S, T and KS."""
    weights = (sensitivity_weights(P.D.shape, name, P.dt) for name in PEAKS)
    return tuple(
        Requirement(f"of {name}", "error", own, "inf", float(limit), scale)
        for name, own, limit in zip(PEAKS, weights, limits, strict=True)
    )


def minimised_norm(method: str, weights: tuple[Any, ...]) -> Requirement:
    """Return the one norm that a method of synthesis makes least."""
    if method == "polymixsyn":
        terms = zip(("w1 S", "w2 K S", "w3 T"), weights, strict=True)
        name = f"of [{'; '.join(term for term, weight in terms if weight is not None)}]"
        return Requirement(name, "error", weights)
    feedback: Feedback = "measurement" if method == "polyhinfsyn" else "state"
    return Requirement("from w to z", feedback, weights, "2" if method == "polyh2" else "inf")


def prove(
    P: PolytopicSS,
    bound: ErrorBound | None,
    K: Matrices,
    requirements: Sequence[Requirement],
    enough: Iterable[float],
    note: str = "",
    form: str = "vertex",
) -> list[Bound]:
    """Bound each norm over the polytope and `bound`, with no effort to go below `enough`.

    `note` says why there is no error bound. `form` is that of the LMIs for state feedback.
    """
    proofs = []
    with progress_bar("Certifying the loop", len(requirements)) as bar:
        for each, level in zip(requirements, enough, strict=True):
            loop = each.loop(P.vertex_matrices, bound, K)
            if each.feedback == "state":
                proofs.append(by_lyapunov(loop, each.norm, form, None))
            else:
                proofs.append(certify_loop(loop, enough=level, note=note))
            bar.update()
    return proofs
