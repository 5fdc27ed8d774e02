"""What is in the way of a PID, or of a faster one, found by searching again with less asked."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...analysis.certificate import OTHER_PLANTS
from ...analysis.interaction import output_scales
from ...arguments import Array
from ...models.errorbound import (
    AT_REST,
    FEW_MOVES,
    ROLLS_OFF,
    SEVERAL_PLANTS,
    UNDER_FEEDBACK,
    UNSETTLED,
    ErrorBound,
)
from ...models.polytopic import PolytopicSS
from ...spelling import argument, as_typed, frequency_in_words, frequency_unit, in_python
from ...statespace.matrices import Matrices, spectral_radius
from ...statespace.unit_circle import ON_CIRCLE
from ...threads import one_thread
from ..requirements import LIMITS, PEAKS
from .gains import Gains, as_pid_sees
from .pairing import pairing_advice, weak_direction_advice
from .request import Request
from .responses import LoopResponses
from .search import AIM, Search, best_of
from .structures import Diagonal, structure_like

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
#: A resonance limits the gains if a limit binds within this factor of its frequency.
_NEAR_RESONANCE = 1.25
#: Units are suspected if one output is this many times the size of another, and are said to decide
#: the gains if they cost the second factor.
_UNEQUAL, _HELD_BACK = 2.0, 1.5
#: A peak that is named as the least can be met as a limit with this much room.
_ATTAINABLE = 1.02


def why_infeasible(asked: Request, failed: Search, nearest: Array | None) -> str:
    """Return the error's message. `nearest` is the point at which the search ended."""
    P, limits, structure = asked.scaled, asked.limits, failed.structure
    if (ratio := _ratio_of_sizes(asked)) > _UNEQUAL:
        search, point = replace(asked, scale=output_scales(P, "auto")).best()
        if point is not None and search.is_within(point):
            return f"The outputs' units are in the way of the limits. {_scaling_advice(ratio)}"
    structures = [replace(each, resonances=structure.resonances) for each in asked.structures()]
    remarks = [_obstacle(P, failed, structures, limits, nearest)]
    if spectral_radius(P.A) > 1 + ON_CIRCLE and (
        call := _working_call(failed.loop, structures, asked)
    ):
        remarks.append(f"An unstable plant needs higher peaks than a stable one: try {call}.")
    elif nearest is not None and not structure.resonances:
        angle = _binding_resonance(failed.loop, structure.gains(nearest), limits)
        remarks += [suggested_notch(angle / float(P.dt))] if angle else []
    if nearest is None and P.errorbound and (moves := weak_direction_advice(P)):
        remarks.append(f"The plant is ill-conditioned, so also step {moves}.")
    remarks += [] if asked.full else [pairing_advice(asked.centre)]
    return " ".join(filter(None, remarks))


def units_decide(asked: Request, gains: Gains) -> str:
    """Return a warning if outputs of equal size would allow much more than these gains."""
    if (ratio := _ratio_of_sizes(asked)) <= _UNEQUAL:
        return ""
    scale = output_scales(asked.P, "auto")
    assert scale is not None
    scale = scale / np.exp(np.log(scale).mean())  # so that Mks keeps about its meaning
    search, point = replace(asked, scale=scale).best()
    if point is None or not search.is_within(point):
        return ""
    structure = search.structure
    factor = np.exp(structure.merit(point) - structure.merit_of(gains.for_errors_times(1 / scale)))
    if factor <= _HELD_BACK:
        return ""
    return (
        "The outputs' units decide the gains: with outputs of equal size they could be "
        f"{_rounded(factor):g} times as high. {_scaling_advice(ratio)}"
    )


def _ratio_of_sizes(asked: Request) -> float:
    """Return the largest output's size over the smallest's, if the user gave no scale; else 1."""
    if asked.scale is not None or asked.P.noutputs == 1:
        return 1.0
    sizes = output_scales(asked.P, "auto")
    assert sizes is not None
    return float(sizes.max() / sizes.min())


def _scaling_advice(ratio: float) -> str:
    return (
        f"One output is {_rounded(ratio):g} times the size of another, and the peaks count a "
        f"change of 1 in each alike. Pass {argument('scale', 'auto')}, or as {argument('scale')} "
        "a change of each output that matters equally."
    )


def _working_call(loop: LoopResponses, structures: list[Diagonal], asked: Request) -> str:
    """Return the call with the lowest round Ms that leaves some room, of this kind or a PID."""
    suffix, limits = "2" * ("2" in asked.kind), asked.limits
    kept = {
        f"Mks={limits[2]:g}": np.isfinite(limits[2]),
        "filter=filter": asked.filter,
        f"notches={asked.notches}": asked.notches,
        'structure="full"': asked.full,
        "scale=scale": asked.scale is not None,
    }
    others = "".join(f", {text}" for text, given in kept.items() if given)
    for kind in dict.fromkeys([structures[0].kind, "PID"]):
        own = [replace(each, kind=kind) for each in structures]
        for Ms in _HIGHER_PEAKS:
            search, point = best_of(loop, own, np.array([_ROOM * Ms, _ROOM * Ms, AIM * limits[2]]))
            if point is None:
                break
            if search.is_within(point):
                call = f'polypid(P, "{kind}{suffix}", Ms={Ms:g}{others})'
                return as_typed(call, kind=kind + suffix, Ms=Ms)
    return ""


def _obstacle(
    P: PolytopicSS, failed: Search, structures: list[Diagonal], limits: Array, nearest: Array | None
) -> str:
    loop, kind = failed.loop, failed.structure.kind
    other = f"{argument('kind', 'PID')} or " * (kind != "PID") + in_python("polymixsyn")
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
        search, point = best_of(
            LoopResponses(kept, None, failed.structure.filter), structures, AIM * limits
        )
        if point is not None and search.is_within(point):
            remedy = _remedy(P, _uncertain_band(P, loop, search.structure.gains(point), limits))
            return (
                f"The error bound is in the way: a {kind} controller meets the limits on the "
                f"{'centre' if several else 'polytope'}, but not for every plant within the bound. "
                + remedy
            )
    asked = np.flatnonzero(np.isfinite(limits))
    # By default Mt follows Ms, so a higher Ms must do for both.
    tied = limits[0] == limits[1]
    for group in ([0, 1] if tied and index == 0 else [index] for index in asked):
        alone = np.where(np.isin(range(3), group), AIM * limits, np.inf)
        search, point = best_of(loop, structures, alone)
        if point is None or search.is_within(point):
            continue
        least = loop.peaks(search.structure.gains(point))[:, group].max()
        search, point = best_of(
            loop, structures, np.where(alone < np.inf, _ATTAINABLE * least, limits)
        )
        if point is not None and search.is_within(point):
            name = LIMITS[group[0]]
            return (
                f"{argument(name, limits[group[0]])} is in the way: the least peak of "
                f"{' and '.join(PEAKS[index] for index in group)} found for a {kind} controller is "
                f"{least:.4g}. Raise {argument(name)} above that"
                f"{f', and any given {argument(LIMITS[1])}' * (len(group) - 1)}, or try {other}."
            )
    peaks = loop.peaks(failed.structure.gains(nearest)).max(axis=0)
    peaks[:2] = peaks[:2].max() if tied else peaks[:2]
    broken = [index for index in asked if peaks[index] > AIM * limits[index]]
    return (
        f"{' and '.join(argument(LIMITS[i], limits[i]) for i in broken)} are in the way together: "
        f"the nearest {kind} controller found has peaks of "
        f"{' and '.join(f'{peaks[i]:.4g}' for i in broken)}. Raise them, or try {other}."
    )


def suggested_notch(omega: float) -> str:
    """Name the resonance at this frequency as the limit, and the remedy."""
    return (
        f"A resonance at {frequency_in_words(omega)} limits the gains. A notch may allow higher "
        f"ones: try {argument('notches', 1)}."
    )


@one_thread
def limiting_resonance(
    P: PolytopicSS, bound: ErrorBound | None, gains: Gains, limits: Array
) -> float | None:
    """Return the angle of a resonance at which these gains reach a limit, if there is one."""
    if not LoopResponses(Matrices.of(P).pick(None), None, gains.filter).resonances().size:
        return None
    return _binding_resonance(LoopResponses(P.vertex_matrices, bound, gains.filter), gains, limits)


def _binding_resonance(loop: LoopResponses, gains: Gains, limits: Array) -> float | None:
    tight = _tight_angles(loop, gains, limits)[0]
    for angle in loop.resonances(gains.filter):
        if np.abs(np.log(tight / angle)).min() < np.log(_NEAR_RESONANCE):
            return float(angle)
    return None


def _tight_angles(loop: LoopResponses, gains: Gains, limits: Array) -> tuple[Array, bool]:
    """Return the angles at which the limits bind, and whether the peaks there are unbounded."""
    load = (loop.peaks(gains).clip(max=_UNBOUNDED) / limits).max(axis=1)
    return loop.angles[load >= _TIGHT * load.max()], load.max() * limits.min() >= _UNBOUNDED / 2


class _Band(NamedTuple):
    """The angles between which the uncertainty holds a controller back."""

    low: float
    high: float
    from_zero: bool
    unbounded: bool
    #: The sign of a loop's DC gain is in doubt.
    unsigned: bool


class Caution(NamedTuple):
    """How many times its gain the centre alone would allow a design, and where that is lost."""

    gain: str
    factor: float
    band: _Band

    def in_words(self, P: PolytopicSS) -> str:
        """Say so, and what to record."""
        return (
            f"Caution has a cost: the centre alone would allow {_rounded(self.factor):g} times "
            f"this {self.gain}, without a guarantee for the plant. {_remedy(P, self.band)}"
        )


@one_thread
def cost_of_caution(
    P: PolytopicSS, kind: str, gains: Gains, limits: Array, full: bool
) -> Caution | None:
    """Return what the centre alone would allow, if that is far above `gains`."""
    # The filters are kept, so that the gains differ by the uncertainty alone.
    structure = structure_like(
        kind, gains, as_pid_sees(Matrices.of(P), gains.filter) if full else None
    )
    centre = LoopResponses(Matrices.of(P).pick(None), None, gains.filter)
    search, point = best_of(centre, [structure], AIM * limits)
    if point is None or not search.is_within(point):
        return None
    factor = np.exp(structure.merit(point) - structure.merit_of(gains))
    if factor <= _COSTLY:
        return None
    loop = LoopResponses(P.vertex_matrices, P.errorbound, gains.filter)
    return Caution("Ki" if "I" in kind else "Kp", factor, _uncertain_band(P, loop, gains, limits))


def _uncertain_band(P: PolytopicSS, loop: LoopResponses, gains: Gains, limits: Array) -> _Band:
    assert P.errorbound is not None
    tight, unbounded = _tight_angles(loop, gains, limits)
    radii, gain = P.errorbound._channels(loop.angles[:1])[0], np.abs(loop.responses[-1, 0])
    unsigned = bool((radii >= gain).diagonal().any())
    return _Band(tight[0], tight[-1], tight[0] <= loop.band[0], unbounded, unsigned)


def _remedy(P: PolytopicSS, band: _Band) -> str:
    """Name the band, and the test that narrows the uncertainty there."""
    assert P.errorbound is not None
    if SEVERAL_PLANTS in P.errorbound.assumptions:
        return OTHER_PLANTS
    (low, high, from_zero, unbounded, unsigned), dt = band, float(P.dt)
    start = "up" if from_zero else f"from {low / dt:.2g}"
    text = f"The record leaves the plant uncertain {start} to {high / dt:.2g} {frequency_unit()}"
    text += ", and even the sign of its DC gain is in doubt" * unsigned

    def lasting(samples: float) -> str:
        time = _rounded(samples * dt)
        count = f"{time / dt:.0f} samples"
        return count if P.dt is True else f"{time:g} units of time ({count})"

    # A faster loop needs the octave above the band's middle too, so switch every quarter period.
    # Where nothing is bounded, the band's low end comes first: a slow loop needs no more.
    period = 2 * np.pi / (low if unbounded else np.sqrt(low * high))
    interval, sizes = max(period / 4, 2), np.abs(np.linalg.eigvals(P.A))
    inner = sizes < 1 - ON_CIRCLE
    stable, settling = inner.all(), 5 / (1 - sizes.max(where=inner, initial=0))
    assumed = P.errorbound.assumptions
    length, record = P.report.nsamples if P.report else settling, in_python("merge(data, new)")
    if ROLLS_OFF in assumed:
        length, record = settling, "that log alone, taken at this sample time"
    closed = not stable or UNDER_FEEDBACK in assumed
    inputs = "the input" if P.ninputs == 1 else weak_direction_advice(P) or "each input in turn"
    moved = "the set point" if closed else inputs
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
        f"identify from {record}.{_settling_arguments(assumed)}"
    )


def _settling_arguments(assumed: str) -> str:
    """Name the arguments that would settle what a bound with these assumptions leaves open."""
    text = ""
    if FEW_MOVES in assumed and AT_REST not in assumed:
        text += (
            f" If you know that the log began at rest, pass {argument('initial_state', 'rest')}."
        )
    if UNSETTLED in assumed:
        text += (
            " If the plant integrates, as a level or a position does, pass "
            f"{argument('integrators', 1)}."
        )
    return text


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
