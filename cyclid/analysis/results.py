"""What the analysis functions return, and the proof that a design carries."""

from __future__ import annotations

import copy
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import Array
from ..models.errorbound import ErrorBound

_WIDTH = 98
#: What a proof by frequency says of its LMIs, where they are too large or have no solution.
_NO_LMIS = {
    **dict.fromkeys(("lyapunov", "slack", "lifted", "lyapunov_gamma")),
    "form": "frequency",
    "margin": 0.0,
    "solver": "none",
    "status": "feasible",
    "iterations": 0,
}


class _OnFirstUse:
    """A field that is None by default, and that a deferred certificate works out when asked."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, info: Any, owner: type) -> Any:
        return None if info is None or not info._sources else info.__getattr__(self.name)


def _vertices(count: int) -> str:
    return "one model (1 vertex)" if count == 1 else f"the polytope of {count} vertices"


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The proof behind a bound, in the coordinates of the caller's model, and how it was found.

    At the point of the polytope with weights w, ``np.tensordot(w, lyapunov, 1)`` is a Lyapunov
    matrix of the closed loop that proves `lyapunov_gamma` there. A proof by frequency needs no such
    matrices. It solves the LMIs when a field from `form` to `iterations` is first read.

    Attributes
    ----------
    covers : str
        "plant" if the bound holds over the polytope and for every plant within the error bound,
        "polytope" if over the polytope alone. `coverage` says it in words.
    polytope_gamma : float or None
        The same controller's bound on the polytope alone. None for a proof of stability.
    confidence : float or None
        The error bound's, if `covers` is "plant".
    note : str
        What the error bound assumes, or why none is covered.
    band : (float, float) or None
        The frequencies, in radians per unit of time, at which the error bound limits the design.
    proof : str
        How the polytope was proved: "lyapunov" or "frequency".
    lyapunov_gamma : float or None
        The bound that `lyapunov` proves. It is `polytope_gamma` unless the proof is by frequency.
    form : str
        "common" if one Lyapunov matrix serves the whole set, "vertex" if each vertex has its own.
        "frequency" if the LMIs are too large or have no solution; `lyapunov` is then None.
    dual : bool
        False if the matrices are P in A'PA - P < 0. True, for state feedback, if they are
        X = inv(P) in AXA' - X < 0; the paper calls X "P hat".
    lyapunov : (nvertices, n, n) ndarray
        One matrix a vertex; all equal in the common form.
    slack : ndarray or None
        The matrix that ties the vertices together, where one is needed: G for state feedback, or
        the multiplier of the constraint in `lifted`.
    lifted : ndarray or None
        For each vertex, the map from (x, w, p) to (next x, z, 0) in which the loop is affine.
        The extra signals p carry the uncertainty. None for state feedback.
    margin : float
        The least eigenvalue of the LMIs, in the scaled coordinates in which they were rechecked.
    solver : str
        The solver that found the matrices.
    status : str
        "optimal", or "feasible" if the bound is proved but the solver stopped short of the least.
    iterations : int
        Interior-point iterations, retries included; 0 if the solver does not tell.
    lower : float or None
        The largest norm found at a point of the set. The true worst case lies between this and
        the bound. None for a proof of stability alone.
    vertex_norms : (nvertices,) ndarray or None
        The closed loop's norm at each vertex, computed without the LMIs.
    radius : float or None
        The bound on the magnitude of the poles, if one was asked for.
    """

    form: str
    dual: bool
    lyapunov: Array
    slack: Array | None
    lifted: Array | None
    margin: float
    solver: str
    status: str
    iterations: int
    lower: float | None = _OnFirstUse()  # type: ignore[assignment]
    vertex_norms: Array | None = _OnFirstUse()  # type: ignore[assignment]
    radius: float | None = None
    covers: str = "polytope"
    polytope_gamma: float | None = None
    confidence: float | None = None
    note: str = ""
    band: tuple[float, float] | None = None
    proof: str = "lyapunov"
    lyapunov_gamma: float | None = _OnFirstUse()  # type: ignore[assignment]

    _count = 0
    #: The functions that give a deferred certificate its norms and its LMIs.
    _sources = ()  # type: tuple[Callable[..., dict[str, Any]], ...]

    @classmethod
    def _deferred(cls, *sources: Callable[..., dict[str, Any]], **known: Any) -> Certificate:
        return object.__new__(cls)._with(_sources=sources, proof="frequency", dual=False, **known)

    def __getattr__(self, name: str) -> Any:
        if self._sources and name in ("lower", "vertex_norms"):
            vars(self).update(self._sources[0]())
        elif self._sources and name in _NO_LMIS:
            vars(self).update(self._lmi_fields(quick=False))
        else:
            raise AttributeError(f"'Certificate' object has no attribute {name!r}")
        return vars(self)[name]

    def _lmi_fields(self, quick: bool) -> dict[str, Any]:
        found = self._sources[1](quick=quick)
        return {key: found.get(key, value) for key, value in _NO_LMIS.items()}

    def _for_storage(self) -> Certificate:
        """Return a certificate whose fields are quick to read: it goes without slow LMIs."""
        return self if "form" in vars(self) else self._with(**self._lmi_fields(quick=True))

    @property
    def nvertices(self) -> int:
        """The number of vertices that the proof covers."""
        return self._count or len(self.lyapunov)

    def _with(self, **changes: Any) -> Certificate:
        """Do as `dataclasses.replace`, but leave undone what is deferred."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _on_plant(self, bound: ErrorBound) -> Certificate:
        return self._with(covers="plant", confidence=bound.confidence, note=assumed(bound))

    def coverage(self) -> str:
        """Say in plain words what the bound holds for, and what limits it.

        Returns
        -------
        str
            A few sentences, without line breaks.
        """
        if self.covers != "plant":
            return f"It covers {_vertices(self.nvertices)}, and no other plant. {self.note}".strip()
        text = f"It covers {_vertices(self.nvertices)} and {_within_bound(self.confidence)}."
        if self.band is None:
            return f"{text} {self.note}"
        low, high = self.band
        where = f"from {low:.2g} to {high:.2g}" if low else f"up to {high:.2g}"
        # An input needs some width of band, and cannot reach down to zero.
        wanted = _below(max(low, high / 30) / 2), _below(high)
        return (
            f"{text} {self.note} The error bound is what limits the design, {where} rad per unit "
            "of time. To narrow it, merge in a record with more power there, as from "
            f'idinput(..., kind="multisine", band=({wanted[0]}, {wanted[1]}), dt=data.dt).'
        )

    def __repr__(self) -> str:
        how = "by frequency"
        if self.proof == "lyapunov":
            how = (
                f"{self.form} Lyapunov matrix of order {self.lyapunov.shape[-1]}, margin "
                f"{self.margin:.1e}, {self.status} after {self.iterations} iterations of "
                f"{self.solver}"
            )
        return _printed(f"Certificate: {how}. {self.coverage()}")


def _below(value: float) -> str:
    """Round down to two digits, so that a band does not pass the Nyquist frequency."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return f"{np.floor(value / unit) * unit:.2g}"


def assumed(bound: ErrorBound) -> str:
    """Return the sentence that says what an error bound takes for granted."""
    return f"It assumes that {bound.assumptions}."


def _within_bound(confidence: float | None) -> str:
    return (
        "every plant within the error bound, which holds the real plant with "
        f"{100 * (confidence or 0):.4g}% confidence"
    )


def _printed(text: str) -> str:
    return textwrap.fill(f"<{text.strip()}>", _WIDTH, break_long_words=False)


def _scope(verdict: Stability | WorstCase, on_plant: str) -> str:
    """Say what a verdict covers, and what it is with the error bound included."""
    if not verdict.nvertices:  # as pickled by the first release
        return ""
    if verdict.confidence is None:
        return f"It covers {_vertices(verdict.nvertices)}, and no other plant. {verdict.note}"
    return (
        f"That covers {_vertices(verdict.nvertices)}. Over that and "
        f"{_within_bound(verdict.confidence)}: {on_plant}. {verdict.note}"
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
        return _printed(f"Stability: {words[self.stable]}, {found}. {_scope(self, on_plant)}")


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
        return _printed(f"WorstCase: {found}. {_scope(self, words(self.on_plant))}")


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
