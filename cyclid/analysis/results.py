"""What the analysis functions return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Array
from .certificate import Certificate as Certificate
from .certificate import bound_in_words, printed, set_in_words


def _scope(verdict: Stability | WorstCase, on_plant: str) -> str:
    """Say what a verdict covers, and what it is with the error bound included."""
    if not verdict.nvertices:  # as pickled by the first release
        return ""
    if verdict.confidence is None:
        return f"It covers {set_in_words(verdict.nvertices)}, and no other plant. {verdict.note}"
    return (
        f"That covers {set_in_words(verdict.nvertices)}. Over that and "
        f"{bound_in_words(verdict.confidence)}: {on_plant}. {verdict.note}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The verdict of `polystab`. It is true in an ``if`` only when stability is certified.

    Attributes
    ----------
    stable : bool or None
        True if certified, False if an unstable point was found, None if neither.
    weights : (nvertices,) ndarray or None
        The unstable point, for `PolytopicSS.at`, when `stable` is False.
    radius : float
        The largest pole magnitude found in the set.
    info : Certificate or None
        The proof, when `stable` is True.
    on_plant : bool or None
        The verdict over the polytope and the error bound together: True if certified, False if
        some plant in them gives an unstable loop, None if undecided or if there is no bound.
    nvertices : int
        The number of vertices.
    confidence : float or None
        The error bound's; None if there is none.
    note : str
        What the error bound assumes, or why there is none.
    """

    stable: bool | None
    weights: Array | None
    radius: float
    info: Certificate | None
    on_plant: bool | None = None
    nvertices: int = 0
    confidence: float | None = None
    note: str = ""

    def __bool__(self) -> bool:
        return self.stable is True

    def __repr__(self) -> str:
        words = {True: "certified stable", False: "unstable", None: "undecided"}
        found = f"largest pole magnitude found {self.radius:.6g}"
        if np.isinf(self.radius):
            found = "since an algebraic loop is singular at a point of the set"
        on_plant = "some are unstable" if self.on_plant is False else words[self.on_plant]
        return printed(f"Stability: {words[self.stable]}, {found}. {_scope(self, on_plant)}")


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """Bounds on the largest norm in a polytope, from `polynorm`.

    Attributes
    ----------
    upper : float
        Certified over the whole set; infinite if there is no certificate.
    lower : float
        Attained at `weights`; infinite if that point is unstable.
    weights : (nvertices,) ndarray
        The worst point found, for `PolytopicSS.at`.
    info : Certificate or None
        The proof, when `upper` is finite.
    on_plant : float or None
        Certified over the polytope and the error bound together; infinite if some plant within the
        bound may give an unstable loop. None if there is no bound.
    nvertices : int
        The number of vertices.
    confidence : float or None
        The error bound's; None if there is none.
    note : str
        What the error bound assumes, or why there is none.
    """

    upper: float
    lower: float
    weights: Array
    info: Certificate | None
    on_plant: float | None = None
    nvertices: int = 0
    confidence: float | None = None
    note: str = ""

    def __repr__(self) -> str:
        def words(upper: float | None) -> str:
            finite = upper is not None and upper < np.inf
            return f"at most {upper:.6g} (certified)" if finite else "no certificate"

        found = f"at least {self.lower:.6g} (attained), {words(self.upper)}"
        if np.isinf(self.lower):
            found = "infinite, since the set holds an unstable point or a singular algebraic loop"
        return printed(f"WorstCase: {found}. {_scope(self, words(self.on_plant))}")


@dataclass(frozen=True, eq=False, repr=False)
class DesignCheck:
    """How a design does on one plant, from `polycheck`.

    The last three attributes are None for output feedback. Both margins are positive when the
    design's certificate holds on this plant too.

    Attributes
    ----------
    stable : bool
        Whether the closed loop is stable.
    norm : float
        The closed loop's norm from w to z, of the design's kind; infinite if unstable.
    gamma : float
        The design's bound, to compare with.
    radius : float
        The closed loop's largest pole magnitude.
    gamma_fixed : float or None
        The least bound that the design's Lyapunov matrix proves here; infinite if it proves none.
    lmi_margin : float or None
        The least eigenvalue of the design's LMI on this plant.
    lyapunov_margin : float or None
        The least eigenvalue of P - (A + BK)' P (A + BK). The paper prints its negative.
    """

    stable: bool
    norm: float
    gamma: float
    radius: float
    gamma_fixed: float | None = None
    lmi_margin: float | None = None
    lyapunov_margin: float | None = None

    def __repr__(self) -> str:
        if not self.stable:
            return f"<DesignCheck: unstable, largest pole magnitude {self.radius:.6g}>"
        fixed = "" if self.gamma_fixed is None else f", gamma_fixed {self.gamma_fixed:.5g}"
        return f"<DesignCheck: stable, norm {self.norm:.5g}{fixed}, gamma {self.gamma:.5g}>"
