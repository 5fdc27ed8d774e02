"""The certificate of a fixed loop over a polytope, and over the error bound about its centre.

The bound is always dealt with frequency by frequency. For the polytope there are two proofs, by
frequency and by LMIs. The first is quick for a large loop. The second gives Lyapunov matrices.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import DataError
from ..models.errorbound import NO_BOUND, ErrorBound
from ..models.polytopic import PolytopicSS
from ..statespace.frequency_sweep import Sweep
from ..statespace.norms import loop_radii, norms
from ..statespace.unit_circle import STABLE_BELOW
from .certificate import Certificate
from .loops import Loop
from .proofs import worst_point
from .proofs.gain_over_bound import LoopWithError
from .proofs.gain_over_polytope import LoopOverPolytope
from .proofs.lyapunov import Bound, certify, refuse_if_too_large, too_large

#: Up to this many states, LMIs and a search of the set's inside take about a second at most.
SMALL_LOOP = 20
#: A bound this far above a gain that is attained is worth more work.
LOOSE = 1.05
#: The error bound limits a design where it raises the gain by this factor, to near the peak.
_LIMITING, _NEAR_PEAK = 1.25, 0.9


def chosen_bound(P: PolytopicSS, wanted: bool = True) -> tuple[ErrorBound | None, str]:
    """Return the bound to certify against, or None and a sentence that says why there is none."""
    if not isinstance(wanted, bool | np.bool_):
        raise DataError(
            f"errorbound must be True or False, not {wanted!r}. To widen P's bound, use ucover."
        )
    if not wanted and P._bound is not NO_BOUND:
        # This is saved with a design, so it names no argument.
        return None, "The error bound was left out on request."
    outcome = P._bound.outcome
    return (None, outcome) if isinstance(outcome, str) else (outcome, "")


def certify_loop(
    loop: Loop,
    form: str = "vertex",
    solver: str | None = None,
    *,
    enough: float = 0.0,
    lyapunov_first: bool = False,
    note: str = "",
) -> Bound:
    """Bound the H-infinity norm over the polytope, and over `loop.bound` if there is one.

    No time is spent on lowering the polytope's bound below `enough`. `note` says why there is no
    error bound. Without a certificate, the bound is infinite.
    """
    if not _is_stable_at_centre(loop):
        return Bound()
    found = LoopWithError(loop).sweep() if loop.bound else None
    if found and np.isinf(found.peak):
        return Bound()
    enough = max(enough, found.peak) if found else enough
    upper, info, skipped = over_polytope(loop, "inf", form, solver, enough, lyapunov_first)
    if info is None:
        return Bound(skipped=skipped)
    if found is None or loop.bound is None:
        return Bound(upper, info._with(note=note), skipped)
    band = _limiting_band(found, float(loop.bound.dt)) if found.peak > upper else None
    return Bound(max(upper, found.peak), info._on_plant(loop.bound)._with(band=band), skipped)


def over_polytope(
    loop: Loop,
    kind: str | None,
    form: str,
    solver: str | None,
    enough: float = 0.0,
    lyapunov_first: bool = False,
    lower: float | None = None,
) -> Bound:
    """Bound the "inf" or "2" norm over the polytope alone, or with None prove stability.

    The loop must be stable at the centre. Only LMIs can give the "common" form, or the "2" norm.
    `lower` is a norm that is attained, if one is known.
    """
    loop = replace(loop, bound=None)
    if form == "common" or kind == "2":
        refuse_if_too_large(loop)
        return by_lyapunov(loop, kind, form, solver, lower)
    if lyapunov_first and loop.order <= SMALL_LOOP:
        first = by_lyapunov(loop, kind, form, solver, lower)
        return first if first.certificate else _by_frequency(loop, kind, solver, enough)
    best = _by_frequency(loop, kind, solver, enough)
    if not best.skipped or (best.certificate and loop.order > SMALL_LOOP):
        return best
    if reason := too_large(loop):
        return best._replace(skipped=reason)
    other = by_lyapunov(loop, kind, form, solver, lower)
    return other if other.upper <= best.upper else best


def by_lyapunov(
    loop: Loop, kind: str | None, form: str, solver: str | None, lower: float | None = None
) -> Bound:
    """Solve the LMIs, and check the result against an attained norm, found if not given."""
    if kind is None:
        stable = loop_radii(loop.vertices()).max() < STABLE_BELOW
        return certify(loop, None, form, solver) if stable else Bound()
    attained = _attained(loop, kind, lower)
    lower = attained["lower"]
    bound = certify(loop, kind, form, solver, lower) if np.isfinite(lower) else Bound()
    if bound.certificate is None or bound.upper < lower * (1 - 1e-6):
        return Bound(skipped=bound.skipped)
    upper = max(bound.upper, lower)
    info = replace(bound.certificate, polytope_gamma=upper, lyapunov_gamma=upper, **attained)
    return Bound(upper, info, bound.skipped)


def _is_stable_at_centre(loop: Loop) -> bool:
    """Tell whether the loop is well posed and stable at the centre."""
    return bool(loop_radii(loop.centre().vertices())[0] < STABLE_BELOW)


def _frequency_certificate(
    loop: Loop, kind: str | None, solver: str | None = None, **known: Any
) -> Certificate:
    """Return a certificate by frequency, whose LMIs are solved only if someone asks for them."""
    loop = replace(loop, bound=None)
    sources = partial(_attained, loop, kind), partial(_lyapunov_fields, loop, kind, solver)
    return Certificate._deferred(*sources, _count=loop.nvertices, **known)


def _by_frequency(loop: Loop, kind: str | None, solver: str | None, enough: float) -> Bound:
    """Sweep, and check the result against the vertices' norms, computed independently."""
    # Stability alone needs no w or z, but the sweep takes its scaling from signals in the loop.
    with_signals = loop if kind or not loop.K.D.size else loop.internal().tapped()
    at_vertices = norms(with_signals.vertices(), "inf").max()
    if np.isinf(at_vertices):
        return Bound()
    polytope = LoopOverPolytope(with_signals)
    peak = polytope.sweep(enough if kind else np.inf).peak
    skipped = "the multipliers would take too long" if polytope.cut_short else None
    if not at_vertices <= peak < np.inf:
        return Bound(skipped=skipped)
    info = _frequency_certificate(loop, kind, solver, polytope_gamma=peak if kind else None)
    return Bound(peak if kind else 0.0, info, skipped)


def _attained(loop: Loop, kind: str | None, lower: float | None = None) -> dict[str, Any]:
    if kind is None:
        return {"lower": None, "vertex_norms": None}
    at_vertices = norms(loop.vertices(), kind)
    if lower is None:
        lower = worst_point.largest_norm(loop, kind, inside=loop.order <= SMALL_LOOP)[0]
    return {"lower": lower, "vertex_norms": at_vertices}


def _lyapunov_fields(
    loop: Loop, kind: str | None, solver: str | None, quick: bool = False
) -> dict[str, Any]:
    if too_large(loop) or (quick and loop.order > SMALL_LOOP):
        return {}
    info = by_lyapunov(loop, kind, "vertex", solver).certificate
    return vars(info) if info else {}


def _limiting_band(found: Sweep, dt: float) -> tuple[float, float] | None:
    """Return the frequencies, in radians per unit of time, at which the error sets the peak."""
    worst, _, centre = found.values.T
    limiting = found.angles[(worst > _NEAR_PEAK * found.peak) & (worst > _LIMITING * centre)]
    if not len(limiting):
        return None
    return float(limiting[0] / dt), float(max(limiting[-1], found.angles[1]) / dt)
