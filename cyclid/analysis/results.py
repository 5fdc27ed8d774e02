"""What the analysis functions return, and the proof that a design carries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Array


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The proof behind a bound, in the coordinates of the caller's model, and how it was found.

    At the point of the polytope with weights w, ``np.tensordot(w, lyapunov, 1)`` is a Lyapunov
    matrix of the closed loop that proves the bound there.

    Attributes
    ----------
    form : str
        "common" if one Lyapunov matrix serves the whole set, "vertex" if each vertex has its own.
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
    lower: float | None = None
    vertex_norms: Array | None = None
    radius: float | None = None

    def __repr__(self) -> str:
        return (
            f"<Certificate: {self.form} Lyapunov matrix of order {self.lyapunov.shape[-1]}, "
            f"margin {self.margin:.1e}, {self.status} after {self.iterations} iterations of "
            f"{self.solver}>"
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
    """

    stable: bool | None
    weights: Array | None
    radius: float
    info: Certificate | None

    def __bool__(self) -> bool:
        return self.stable is True

    def __repr__(self) -> str:
        verdict = {True: "certified stable", False: "unstable", None: "undecided"}[self.stable]
        return f"<Stability: {verdict}, largest pole magnitude found {self.radius:.6g}>"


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
    """

    upper: float
    lower: float
    weights: Array
    info: Certificate | None

    def __repr__(self) -> str:
        if np.isinf(self.lower):
            return "<WorstCase: infinite, since the set holds an unstable point>"
        bound = "no certificate" if self.info is None else f"at most {self.upper:.6g} (certified)"
        return f"<WorstCase: at least {self.lower:.6g} (attained), {bound}>"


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
