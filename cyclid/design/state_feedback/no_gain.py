"""The proof that no state feedback has a certificate.

Where some states can be stabilised apart from the rest, every proof is singular, and rounding
would spoil it. Those states span a controlled invariant subspace (Wonham 1985, "Linear
multivariable control"). A certificate for the whole would give one for the quotient by it, so the
proof is sought there.
"""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...lmi.infeasibility import WITNESSES, refute
from .gain_lmis import stability_lmis

#: A direction with less than this share of the solver's dual may be one that can be stabilised.
_BLAMELESS = 1e-3
#: A coupling below this share of the matrix that holds it is rounding error.
_UNCOUPLED = 1e-13
_NEWTON_STEPS = 8


def has_no_certificate(A: Array, B: Array, form: str, blame: Array) -> bool:
    """Tell whether it is proved that no gain stabilises these well-scaled vertices in `form`."""
    suspects = np.argsort(-blame)[: WITNESSES[-1]]
    A, B, order = A[suspects], B[suspects], A.shape[-1]
    proved, dual = refute(stability_lmis(A, B, form))
    if proved or dual is None:
        return proved
    shares, axes = np.linalg.eigh(dual[:order, :order] + dual[order:, order:])
    for kept in range(max(1, np.sum(shares > _BLAMELESS * shares[-1])), order):
        quotient = _quotient(A, B, axes[:, ::-1], kept)
        if quotient and refute(stability_lmis(*quotient, form)).proved:
            return True
    return False


def _quotient(A: Array, B: Array, axes: Array, kept: int) -> tuple[Array, Array] | None:
    """Return the vertices without a subspace near that of the last axes, if one is invariant.

    Newton's method turns the subspace, and finds the gain that keeps every vertex within it.
    """
    dropped = len(axes) - kept
    gain = np.zeros((B.shape[-1], dropped))
    for _ in range(_NEWTON_STEPS):
        step, drive = axes.T @ A @ axes, axes.T @ B
        leak, within = np.split(step[..., kept:] + drive @ gain, [kept], axis=1)
        step, drive = step[:, :kept, :kept], drive[:, :kept]
        if np.abs(leak).max() <= _UNCOUPLED * np.abs(A).max():
            _, sizes, inputs = np.linalg.svd(np.vstack(list(drive)), full_matrices=False)
            return step, drive @ inputs[sizes > _UNCOUPLED * np.abs(B).max(initial=0)].T
        by_turn = np.kron(step, np.eye(dropped)) - np.kron(np.eye(kept), within.mT)
        jacobian = np.concatenate([by_turn, np.kron(drive, np.eye(dropped))], axis=2)
        change = np.linalg.lstsq(np.vstack(list(jacobian)), -leak.ravel())[0].reshape(-1, dropped)
        turned, triangle = np.linalg.qr(axes[:, kept:] + axes[:, :kept] @ change[:kept], "complete")
        gain = (gain + change[kept:]) @ np.linalg.inv(triangle[:dropped])
        axes = np.roll(turned, kept, axis=1)
    return None
