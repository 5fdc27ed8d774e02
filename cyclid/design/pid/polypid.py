"""The PID that rejects loads best within certified limits on S, T and KS.

After a step of the load, the integral of the error is the step over Ki, so the largest Ki is sought
(Åström, Panagopoulos and Hägglund 1998). `search` finds it, and `certify_loop` proves it.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ...analysis.loop_certificate import certify_loop, chosen_bound
from ...analysis.loops import certifiable
from ...analysis.proofs.lyapunov import Bound
from ...analysis.weights import discrete_weight, sensitivity_loop
from ...arguments import Array, one_of, positive_number
from ...errors import DataError, InfeasibleError, SolverError
from ...models.errorbound import ErrorBound
from ...models.polytopic import PolytopicSS
from ...progress import progress_bar
from ...statespace.matrices import Matrices, plain_system
from ...statespace.unit_circle import ON_CIRCLE
from ...threads import one_thread
from ..caveats import check_feedthrough, explain_rounding, with_warnings
from .diagnosis import why_infeasible
from .pid_design import PIDDesign, checked_weight, per_loop
from .search import AIM, LIMITS, PEAKS, Family, Gains, LoopResponses, Search, best_of
from .setpoint import largest_weight

_KINDS = ("P", "PI", "PD", "PID", "PI2", "PID2")
#: Times that the aim is lowered for a certificate that is above the search's own peak.
_RETRIES = 8
#: A loop whose gain is this large at the Nyquist frequency was limited by nothing.
_UNLIMITED = 1e4
#: Past these, a design takes minutes.
_MAX_LOOPS, _MAX_VERTICES = 8, 512
#: The DC gain is taken here, where an integrator's is finite.
_BESIDE_ONE = 1 + 10 * ON_CIRCLE


@one_thread
def polypid(
    P: Any,
    kind: str = "PI",
    *,
    Ms: float = 1.6,
    Mt: float | None = None,
    Mks: float | None = None,
    Tf: float | None = None,
    errorbound: bool = True,
    b: Any = None,
    c: Any = None,
) -> PIDDesign:
    """Design the P, PI, PD or PID controller **u = K (r - y)** that rejects loads best.

    That is the one with the largest Ki, or without integral action the largest Kp, for which the
    peaks of S = inv(I + P K), T = I - S and K S are certified to stay within the limits.

    Parameters
    ----------
    P : PolytopicSS or discrete python-control model
        The plant. With several channels it must be square, and input i controls output i. The
        product of the loops' gains is then made largest, and the peaks are singular values.
    kind : {"P", "PI", "PD", "PID", "PI2", "PID2"}
        The terms of the controller. "PI2" and "PID2" have the gains and the certificate of "PI"
        and "PID", and weight the set point against overshoot, as MATLAB's ``pid2`` does.
    Ms : float
        The limit on the peak of S, above 1. From 1.2 (calm) to 2 (fast) is usual.
    Mt : float, optional
        The limit on the peak of T. By default `Ms`; ``inf`` for none.
    Mks : float, optional
        The limit on the peak of K S: how many units of input one unit of noise may cause.
    Tf : float, optional
        The time constant of the derivative's filter. By default it is chosen with the gains,
        between Td / 10 and Td, and no shorter than one sample.
    errorbound : bool
        True: the limits also hold for every plant within ``P.errorbound``, if there is one.
        False: over the polytope alone.
    b : float or array_like, optional
        For "PI2" and "PID2": the proportional term acts on b r - y. By default the largest up to 1
        at which no vertex overshoots by over 2%, or else 0. One number, or one per loop.
    c : float or array_like, optional
        For "PID2": the derivative acts on c r - y. By default 0, so on the measurement alone.

    Returns
    -------
    PIDDesign
        With `Kp`, `Ki`, `Kd`, `Tf`, `b` and `c`. Its `gamma` is the certified peak of S.

    Raises
    ------
    InfeasibleError
        If the search finds nothing within the limits. The message says which is in the way. The
        search is local, so this does not prove that no certified controller exists.
    SolverError
        If the vertices allow a controller, but none could be certified.

    Warns
    -----
    CyclidWarning
        If the model explains little of its record, or rounding errors have changed it.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(0.8, 0.2, 1, 0), (0.9, 0.12, 1, 0)], dt=1)
    >>> design = cy.polypid(P, "PI", Ms=1.4)
    >>> round(design.Kp), 1.38 < design.gamma <= 1.4
    (3, True)
    """
    P = _square(certifiable(P, None))
    kind = one_of(kind.upper() if isinstance(kind, str) else kind, "kind", _KINDS)
    b, c = _weights(b, c, kind, P.ninputs)
    limits, dt = _limits(Ms, Mt, Mks), float(P.dt)
    Tf = _filter_samples(Tf, kind, dt)
    with explain_rounding(P):
        gains, proofs = _tuned(P, kind, Tf, limits, errorbound)
    if b is None:
        b = largest_weight(P.vertex_matrices, gains, c)
    return with_warnings(replace(_result(P, gains, proofs, limits), b=b, c=c))


def _tuned(
    P: PolytopicSS, kind: str, Tf: float | None, limits: Array, errorbound: bool
) -> tuple[Gains, list[Bound]]:
    """Return the best gains found, and the proofs of their peaks."""
    families = [Family(kind.removesuffix("2"), signs, Tf) for signs in loop_signs(Matrices.of(P))]
    bound, note = chosen_bound(P, errorbound)
    with progress_bar("Finding the frequency responses"):
        loop = LoopResponses(P.vertex_matrices, bound)
    search, point = best_of(loop, families, AIM * limits)
    if point is None or not search.is_within(point):
        raise InfeasibleError(why_infeasible(P, search, families, limits, point, "2" in kind))
    if np.exp(point[0] + np.log(loop.envelope(np.array([np.pi])))).max() > _UNLIMITED:
        raise DataError(
            "Nothing limits the gain: the model follows its input within the sample, which no rig "
            "does. Add a sample of delay with P * control.tf(1, [1, 0], P.dt)."
        )
    return _certified(P, bound, note, search, point, limits)


def certified_peaks(
    P: PolytopicSS, bound: ErrorBound | None, K: Matrices, enough: Any, note: str = ""
) -> list[Bound]:
    """Certify S, T and KS, with no effort to go below the three values in `enough`."""
    proofs = []
    with progress_bar("Certifying S, T and KS", len(PEAKS)) as bar:
        for name, level in zip(PEAKS, enough, strict=True):
            loop = sensitivity_loop(P.vertex_matrices, bound, K, name)
            proofs.append(certify_loop(loop, enough=level, note=note))
            bar.update()
    return proofs


def _square(P: PolytopicSS) -> PolytopicSS:
    if P.ninputs != P.noutputs:
        count = min(P.ninputs, P.noutputs)
        raise DataError(
            f"polypid pairs each input with one output, but P has {P.ninputs} inputs and "
            f"{P.noutputs} outputs. Choose as many of each, as in P[:{count}, :{count}], or use "
            "polymixsyn."
        )
    if P.ninputs > _MAX_LOOPS or P.nvertices > _MAX_VERTICES:
        raise DataError(
            f"polypid takes up to {_MAX_LOOPS} loops and {_MAX_VERTICES} vertices, and P has "
            f"{P.ninputs} and {P.nvertices}. Design for a part of the plant, or a simpler set."
        )
    return P


def _limits(Ms: Any, Mt: Any, Mks: Any) -> Array:
    if positive_number(Ms, "Ms") <= 1:
        raise DataError(
            f"Ms must be above 1, not {Ms!r}: feedback that lowers S at some frequencies raises it "
            "at others. From 1.2 to 2 is usual."
        )
    given = Ms, Ms if Mt is None else Mt, np.inf if Mks is None else Mks
    return np.array(
        [
            value if isinstance(value, float) and value == np.inf else positive_number(value, name)
            for name, value in zip(LIMITS, given, strict=True)
        ]
    )


def _weights(b: Any, c: Any, kind: str, loops: int) -> tuple[Any, Any]:
    """Return b and c, with None for a b that is to be chosen."""
    if "2" not in kind:
        if b is not None or c is not None:
            raise DataError(
                f'b and c weight the set point of a "PI2" or "PID2", and kind is "{kind}". Ask for '
                "one of those, or leave them out."
            )
        return 1.0, 1.0
    c = checked_weight(0 if c is None else c, "c", loops)
    if c.any() and "D" not in kind:
        raise DataError(
            'c weights the derivative, which a "PI2" lacks. Leave it out, or use "PID2".'
        )
    return None if b is None else checked_weight(b, "b", loops), c


def _filter_samples(Tf: Any, kind: str, dt: float) -> float | None:
    if Tf is None:
        return None
    if "D" not in kind or positive_number(Tf, "Tf") <= dt / 2:
        raise DataError(
            f"Tf filters the derivative of a PD or PID, and is stable only above half the sample "
            f"time, {dt / 2:g}. Leave it out to have it chosen."
        )
    return float(Tf / dt)


def _certified(
    P: PolytopicSS, bound: ErrorBound | None, note: str, search: Search, point: Array, limits: Array
) -> tuple[Gains, list[Bound]]:
    """Lower the search's aim until the certificate, which also sees the set's inside, agrees."""
    for _ in range(_RETRIES):
        gains = search.family.gains(point)
        proofs = certified_peaks(P, bound, gains.matrices(), limits, note)
        upper = np.array([proof.upper for proof in proofs])
        if (upper <= limits).all():
            return gains, proofs
        # The reciprocal of a peak is a distance from instability, and changes evenly.
        seen = search.loop.peaks(gains).max(axis=0)
        short = np.minimum(1 / (AIM * limits) - 1 / upper, 0.3 * np.abs(1 - 1 / limits))
        aims = np.where(upper > limits, 1 / (1 / seen + short.clip(0)), search.limits)
        search = replace(search, limits=aims)
        point = search.improve(point)
        if not search.is_within(point):
            break
    if P.nvertices == 1:
        raise SolverError(
            f"A {search.family.kind} controller meets the limits on a grid of frequencies, but "
            "could not be certified between them. Raise the limits, or sample more slowly."
        )
    raise SolverError(
        f"A {search.family.kind} controller meets the limits at the vertices, but none was "
        "certified for the models between them. Raise the limits, or narrow the set; "
        "polystab(P, controller=K) tries a controller of your own."
    )


def _result(P: PolytopicSS, gains: Gains, proofs: list[Bound], limits: Array) -> PIDDesign:
    K, dt = gains.matrices(), float(P.dt)
    loop = sensitivity_loop(P.vertex_matrices, None, K, "S")
    names: dict[str, Any] = {
        key: [f"{letter}[{index}]" for index in range(P.noutputs)]
        for key, letter in (("inputs", "r"), ("outputs", "e"))
    }
    Kp, Ki, Kd, Tf = map(
        per_loop, (gains.Kp, gains.Ki / dt, gains.Kd * dt, gains.Tf * dt * (gains.Kd != 0))
    )
    info = proofs[0].certificate
    assert info is not None
    if remark := check_feedthrough(P, K):
        info = info._with(note=f"{info.note} {remark}")
    return PIDDesign(
        plain_system(K, P.dt, inputs=P.output_labels, outputs=P.input_labels),
        PolytopicSS(loop.vertices(), P.dt, exact=loop.is_affine(), **names),
        proofs[0].upper,
        info,
        "polypid",
        P,
        (discrete_weight(1, "w1", P.noutputs, P.dt), None, None),
        Kp=Kp,
        Ki=Ki,
        Kd=Kd,
        Tf=Tf,
        peaks=(proofs[0].upper, proofs[1].upper, proofs[2].upper),
        limits=tuple(limits.tolist()),
    )


def loop_signs(centre: Matrices) -> list[Array]:
    """Return the patterns of signs, one per loop, that can be stable.

    With integral action, the determinant of Ki must have the sign of the plant's zero polynomial at
    z = 1. For a stable plant, loops that also work alone need a positive Niederlinski index.
    """
    A, B, C, D = centre
    shifted = _BESIDE_ONE * np.eye(len(A)) - A
    gain = C @ np.linalg.solve(shifted, B) + D
    needed = np.linalg.slogdet(gain).sign * np.linalg.slogdet(shifted).sign
    if not needed:
        raise InfeasibleError(
            "The plant's DC gain is zero or singular, so its inputs cannot hold every output "
            "at a set point. Design for fewer channels, such as P[0, 0]."
        )
    if np.abs(np.linalg.eigvals(A)).max(initial=0) > _BESIDE_ONE:
        patterns = map(np.array, itertools.product([1.0, -1.0], repeat=len(D)))
        return [signs for signs in patterns if signs.prod() == needed]
    signs = np.sign(np.diag(gain))
    if signs.prod() != needed:
        raise InfeasibleError(
            "With input i on output i, the loops work against each other: some are unstable "
            f"alone or all are together. Pair them otherwise, as in P[:, {_pairing(gain)}], or use "
            "polymixsyn."
        )
    return [signs]


def _pairing(gain: Array) -> list[int]:
    """Return an input for each output: the index positive, and relative gains (Bristol) near 1."""
    size = len(gain)
    orders = np.array(list(itertools.permutations(range(size))))
    paired = gain[:, orders].swapaxes(0, 1)
    works = (
        np.sign(paired.diagonal(axis1=1, axis2=2)).prod(axis=1) == np.linalg.slogdet(paired).sign
    )
    relative = (gain * np.linalg.inv(gain).T)[np.arange(size), orders]
    distance = np.abs(np.log(relative.clip(1e-30))).sum(axis=1)
    return orders[np.where(works, distance, np.inf).argmin()].tolist()
