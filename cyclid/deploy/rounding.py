"""A control law in 32-bit numbers, and what is left of its certificate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..analysis.loop_certificate import by_lyapunov, certify_loop
from ..analysis.loops import Loop
from ..arguments import Array
from ..design.design_loop import design_loop
from ..design.pid.pid_design import PIDDesign
from ..design.pid.polypid import certified_peaks
from ..design.result import Design
from ..design.state_feedback.gain_lmis import Setup
from ..models.matrices import Matrices, spectral_radius
from .law import ControlLaw
from .realization import shift_form, to_single

#: The certificate counts as kept if its bound rises by less than this share, which is about the
#: accuracy with which a bound is worked out.
_SLACK = 1e-3


class Rounded(NamedTuple):
    """The rounded law, and its certified bound: infinite if there is none."""

    law: ControlLaw
    gamma: float
    kept: bool


def single_precision(design: Design, law: ControlLaw) -> Rounded:
    """Round every coefficient to 32 bits, and certify the controller that results."""
    K = Matrices(*map(to_single, law.K))
    low, high = _inward(law.low, law.high), _inward(law.high, law.low)
    rounded = law._replace(K=K, L=to_single(law.L), u0=to_single(law.u0), low=low, high=high)
    finite = all(np.isfinite(part).all() for part in (*K, rounded.L, rounded.u0))
    if not finite or _winds_up(rounded) > _winds_up(law):
        return Rounded(rounded, np.inf, False)
    claimed = np.array(design.peaks if isinstance(design, PIDDesign) else [design.gamma])
    found = _bounds(design, shift_form(K)._replace(B=law.sign * K.B, D=law.sign * K.D))
    if (found > claimed * (1 + _SLACK)).any():
        # The design's own proof may be of a tighter kind, and rounding is not to blame for that.
        static = isinstance(design.K, np.ndarray)
        own = Matrices.split(design.K, 0) if static else Matrices.of(design.K)
        unrounded = _bounds(design, own)
        claimed = np.where(np.isfinite(unrounded), np.maximum(claimed, unrounded), claimed)
    return Rounded(rounded, float(found[0]), bool((found <= claimed * (1 + _SLACK)).all()))


def _bounds(design: Design, K: Matrices) -> Array:
    """Return gamma with K in the place of the design's; for a PID, its peaks."""
    P = design.plant
    if isinstance(design, PIDDesign):
        bound = P.errorbound if design.info.covers == "plant" else None
        return np.array([proof.upper for proof in certified_peaks(P, bound, K, design.peaks)])
    if not isinstance(design.K, np.ndarray):
        return np.array([certify_loop(design_loop(design, K), enough=design.gamma).upper])
    closed = Setup.of(P.vertex_matrices.A, P.vertex_matrices.B, design.weights).closed(K.D)
    kind = "2" if design.method == "polyh2" else "inf"
    return np.array([by_lyapunov(Loop(closed), kind, design.info.form, None).upper])


def _inward(limit: Array, other: Array) -> Array:
    """Round a limit towards the other one, so that no input passes it."""
    rounded = to_single(limit)
    outside = np.where(limit < other, rounded < limit, rounded > limit)
    towards = np.where(limit < other, np.inf, -np.inf).astype(np.float32)
    return np.where(outside, to_single(np.nextafter(rounded.astype(np.float32), towards)), rounded)


def _winds_up(law: ControlLaw) -> bool:
    return bool(law.L.any() and spectral_radius(shift_form(law.K).A - law.L @ law.K.C) >= 1)
