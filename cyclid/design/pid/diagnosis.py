"""What is in the way of a PID, or of a faster one, found by searching again with less asked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...analysis.certificate import OTHER_PLANTS
from ...arguments import Array
from ...models.errorbound import AT_REST, FEW_MOVES, SEVERAL_PLANTS, UNDER_FEEDBACK, UNSETTLED
from ...models.polytopic import PolytopicSS
from ...statespace.matrices import Matrices, spectral_radius
from ...statespace.unit_circle import ON_CIRCLE
from ...threads import one_thread
from .search import AIM, LIMITS, PEAKS, Family, Gains, LoopResponses, Search, best_of

#: The printed design says so where the centre alone allows this many times its gain.
_COSTLY = 3.0
#: A further test is as long as the record, and at most this many times that.
_LONGEST_TEST = 4
#: A test that switches the input does so at least this often.
_SWITCHES = 20
#: A limit binds where a peak is this near its highest. A larger peak than this counts as infinite.
_TIGHT, _UNBOUNDED = 0.98, 1e30
#: The limits that are tried for an unstable plant. One is named if this fraction of it can be met.
_HIGHER_PEAKS, _ROOM = (2, 2.5, 3, 4, 6), 0.9


def why_infeasible(
    P: PolytopicSS,
    failed: Search,
    families: list[Family],
    limits: Array,
    nearest: Array | None,
    weighted: bool = False,
) -> str:
    """Return the error's message. `nearest` is the point at which the search ended."""
    obstacle = _obstacle(P, failed, families, limits, nearest)
    if spectral_radius(P.A) > 1 + ON_CIRCLE and (
        call := _working_call(failed.loop, families, limits, weighted)
    ):
        return f"{obstacle} An unstable plant needs higher peaks than a stable one: try {call}."
    return obstacle


def _working_call(
    loop: LoopResponses, families: list[Family], limits: Array, weighted: bool
) -> str:
    """Return the call with the lowest round Ms that leaves some room, of this kind or a PID."""
    suffix = "2" * weighted
    Mks = f", Mks={limits[2]:g}" * bool(np.isfinite(limits[2]))
    for kind in dict.fromkeys([families[0].kind, "PID"]):
        own = [replace(family, kind=kind) for family in families]
        for Ms in _HIGHER_PEAKS:
            search, point = best_of(loop, own, np.array([_ROOM * Ms, _ROOM * Ms, AIM * limits[2]]))
            if point is None:
                break
            if search.is_within(point):
                return f'polypid(P, "{kind}{suffix}", Ms={Ms:g}{Mks})'
    return ""


def _obstacle(
    P: PolytopicSS, failed: Search, families: list[Family], limits: Array, nearest: Array | None
) -> str:
    loop, kind = failed.loop, failed.family.kind
    other = 'kind="PID" or polymixsyn' if kind != "PID" else "polymixsyn"
    if nearest is None:
        return (
            f"No {kind} controller was found that stabilises every vertex. Try {other}. If the "
            "vertices differ in the sign of their DC gain, record a slower input, or design "
            "apart for plants that polymerge joined; if that gain is zero, integral action cannot "
            "work."
        )
    if loop.radii is not None and P.errorbound is not None:
        # The plants that polymerge adds are among the vertices too.
        several = SEVERAL_PLANTS in P.errorbound.assumptions
        kept = Matrices.of(P).pick(None) if several else P.vertex_matrices
        search, point = best_of(LoopResponses(kept, None), families, AIM * limits)
        if point is not None and search.is_within(point):
            remedy = _remedy(P, loop, search.family.gains(point), limits)
            return (
                f"The error bound is in the way: a {kind} controller meets the limits on the "
                f"{'centre' if several else 'polytope'}, but not for every plant within the bound. "
                + remedy
            )
    asked = np.flatnonzero(np.isfinite(limits))
    for index in asked:
        alone = np.where(np.arange(3) == index, AIM * limits, np.inf)
        search, point = best_of(loop, families, alone)
        if point is not None and not search.is_within(point):
            least = loop.peaks(search.family.gains(point))[:, index].max()
            return (
                f"{LIMITS[index]}={limits[index]:g} is in the way: the least peak of "
                f"{PEAKS[index]} found for a {kind} controller is {least:.4g}. Raise "
                f"{LIMITS[index]} above that, or try {other}."
            )
    peaks = loop.peaks(failed.family.gains(nearest)).max(axis=0)
    broken = [index for index in asked if peaks[index] > AIM * limits[index]]
    return (
        f"{' and '.join(f'{LIMITS[i]}={limits[i]:g}' for i in broken)} are in the way together: "
        f"the nearest {kind} controller found has peaks of "
        f"{' and '.join(f'{peaks[i]:.4g}' for i in broken)}. Raise them, or try {other}."
    )


@one_thread
def cost_of_caution(P: PolytopicSS, kind: str, gains: Gains, limits: Array) -> str:
    """Say what the centre alone would allow, and what to record, if that is far above `gains`."""
    # A filter that may have been given is kept, so that the gains differ by the uncertainty alone.
    family = Family(kind, np.sign(gains.Kp), float(gains.Tf.min()))
    centre = LoopResponses(Matrices.of(P).pick(None), None)
    search, point = best_of(centre, [family], AIM * limits)
    if point is None or not search.is_within(point):
        return ""
    name = "Ki" if "I" in kind else "Kp"
    factor = np.exp(family.merit(point) - np.log(np.abs(getattr(gains, name))).mean())
    if factor <= _COSTLY:
        return ""
    remedy = _remedy(P, LoopResponses(P.vertex_matrices, P.errorbound), gains, limits)
    return (
        f"Caution has a cost: the centre alone would allow {_rounded(factor):g} times this {name}, "
        f"without a guarantee for the plant. {remedy}"
    )


def _remedy(P: PolytopicSS, loop: LoopResponses, gains: Gains, limits: Array) -> str:
    """Name the band in which the uncertainty holds `gains` back, and the test that narrows it."""
    assert P.errorbound is not None
    if SEVERAL_PLANTS in P.errorbound.assumptions:
        return OTHER_PLANTS
    load = (loop.peaks(gains).clip(max=_UNBOUNDED) / limits).max(axis=1)
    tight = loop.angles[load >= _TIGHT * load.max()]
    (low, high), dt = tight[[0, -1]], float(P.dt)
    start = f"from {low / dt:.2g}" if low > loop.band[0] else "up"
    text = f"The record leaves the plant uncertain {start} to {high / dt:.2g} rad per unit of time"
    radii, gain = P.errorbound._channels(loop.angles[:1])[0], np.abs(loop.responses[-1, 0])
    unsigned = (radii >= gain).diagonal().any()
    text += ", and even the sign of its DC gain is in doubt" * int(unsigned)

    def lasting(samples: float) -> str:
        time = _rounded(samples * dt)
        count = f"{time / dt:.0f} samples"
        return count if P.dt is True else f"{time:g} units of time ({count})"

    # A faster loop needs the octave above the band's middle too, so switch every quarter period.
    # Where nothing is bounded, the band's low end comes first: a slow loop needs no more.
    unbounded = load.max() * limits.min() >= _UNBOUNDED / 2
    period = 2 * np.pi / (low if unbounded else np.sqrt(low * high))
    interval, sizes = max(period / 4, 2), np.abs(np.linalg.eigvals(P.A))
    inner = sizes < 1 - ON_CIRCLE
    stable, settling = inner.all(), 5 / (1 - sizes.max(where=inner, initial=0))
    length = P.report.nsamples if P.report else settling
    assumed = P.errorbound.assumptions
    closed = not stable or UNDER_FEEDBACK in assumed
    moved = "the set point" if closed else "the input" if P.ninputs == 1 else "each input in turn"
    if unsigned or period > length:
        duration = min(max(period, length), _LONGEST_TEST * length)
        test = f"step {moved} and log for {lasting(duration)}, then step it back and log as long"
    else:
        test = (
            f"switch {moved} between two levels at uneven intervals of about {lasting(interval)}, "
            f"for {lasting(max(_SWITCHES * interval, length))}"
        )
    return (
        f"{text}. The test that would help most: {'under stabilising feedback, ' * closed}"
        f"start logging at rest, {test}. Make the moves as large as keeps the plant safe, and "
        f"identify from merge(data, new).{_settling_arguments(assumed)}"
    )


def _settling_arguments(assumed: str) -> str:
    """Name the arguments that would settle what a bound with these assumptions leaves open."""
    text = ""
    if FEW_MOVES in assumed and AT_REST not in assumed:
        text += ' If you know that the log began at rest, pass initial_state="rest".'
    if UNSETTLED in assumed:
        text += " If the plant integrates, as a level or a position does, pass integrators=1."
    return text


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
