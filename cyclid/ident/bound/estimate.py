"""The error bound of a model, from a record.

Each output gets a Bayesian estimate of its responses that assumes no order (`regression`), with
mean m(w) and standard deviation s(w) at each frequency. The radius about the model G is

    r(w) = |m(w) - G(w)| + c s(w),

where c is the quantile of the largest standardised excess over all frequencies, found by
simulation, as for the sup-t band (Montiel Olea and Plagborg-Møller 2019). This is model error
modelling (Reinelt, Garulli and Ljung 2002), with the prior on the whole plant: a prior on the error
alone would shrink to nothing for a model that fits, also at frequencies that the input left out.

Each of the record's `readings` has a posterior of its own. With probabilities p_k, and bands that
miss with chances a_k, the widest radius misses with a chance of at most the sum of p_k a_k.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...models.errorbound import AT_REST, FEW_MOVES, UNDER_FEEDBACK, UNSETTLED, ErrorBound
from ...progress import progress_bar
from ...statespace.envelope import Curve, count_integrators, inner_poles, upper_envelope
from ...statespace.frequency_sweep import frequency_grid
from ...statespace.matrices import Matrices
from ...statespace.unit_circle import resolution
from ...threads import one_thread
from ..pem.sections import Modes
from ..record import PreparedRecord, Reading
from .experiments import scaled_experiments
from .readings import drift_variance
from .regression import Regression
from .term_selection import (
    OutputFits,
    TermPlan,
    best_regressions,
    rival_regressions,
    unseen_variance,
)
from .terms import MAX_MEMORY, Resonance, shown_by
from .youla import stable_problem

#: Time goes with the cube of an output's coefficients, and is minutes at this many.
_MAX_COEFFICIENTS = 3000
#: Below one cycle per record, a mode that has not settled is no different from an integrator. The
#: relative radius is held there at its value at that frequency, but at no less than this. The
#: record does not show such a mode's DC gain, so the radius also rises to this towards zero.
_SLOW_ERROR = 0.5
#: A mode with less damping than this turns too far between late knots for the FIR basis to follow,
_LIGHT_DAMPING = 0.2
#: unless its time constant is below this many samples, so that it ends while knots are dense.
_BRIEF = 8.0
#: Draws for the quantile. With these its standard error is about 1%.
_DRAWS = 1000


@one_thread
def estimate_bound(
    record: PreparedRecord,
    centre: Matrices,
    parts: tuple[Matrices, Sequence[int]] | None = None,
    *,
    confidence: float = 0.95,
) -> ErrorBound | str:
    """Bound the distance of the plant behind a record from a model.

    Parameters
    ----------
    record : PreparedRecord
        The record.
    centre : Matrices
        The model, in the record's units and with its dead time.
    parts : tuple, optional
        The model without its dead time, and the dead time of each input, if these are known.
    confidence : float
        The probability that the plant is inside at all frequencies and in all channels at once.

    Returns
    -------
    ErrorBound or str
        The bound, or a sentence that says why there is none and what to do.
    """
    data, feedback, sides = record.data, record.feedback, list[Matrices]()
    structure = structure_of(*parts) if parts else structure_of(centre)
    if structure is None and (problem := stable_problem(data, centre)):
        transformed, centre, *sides = problem
        # The transformed input is made from past outputs, whatever the record's own input was.
        record = record._replace(data=transformed, feedback=True).read_as(Reading(None))
        structure = structure_of(centre)
    if structure is None:
        return (
            "The model has an unstable mode that no controller can move, so it gets no bound. "
            "Lower the order, or pass stable=True if the plant is stable."
        )
    if feedback and not structure.delays.all():
        return (
            "The record was taken under feedback and the model has feedthrough, which the record "
            "cannot tell from the controller's. Pass feedthrough=False if the plant has none."
        )
    if feedback and record.follows_output:
        return (
            "The input follows the output, so the record does not show the plant. Under feedback, "
            "vary the reference or add a test signal. If the input was logged late, shift it."
        )
    covered = _confidences(record.readings, confidence)
    fits: list[list[_Band]] = []
    with progress_bar("Estimating the error bound") as bar:
        for output in range(data.y.shape[1]):
            readings = [record.read_as(reading) for reading, _ in covered]
            if isinstance(fit := _fit_output(readings, output, structure, bar.update), str):
                return fit
            fits.append(fit)

    # A Pade approximant's error ripples faster than the grid resolves, so it is bounded apart.
    approximate = parts and not sides and centre.order != parts[0].order + sum(parts[1])

    def exact_response(angles: Array) -> Array:
        if not (parts and approximate):
            return centre.response(angles)
        return parts[0].response(angles) * np.exp(-1j * np.outer(angles, parts[1]))[:, None]

    def posterior_radii(angles: Array, reading: int) -> Array:
        each, models = covered[reading][1] ** (1 / len(fits)), exact_response(angles).swapaxes(0, 1)
        pairs = zip(fits, models, strict=True)
        return np.stack([own[reading].radii(angles, model, each) for own, model in pairs], axis=1)

    samples = max(map(len, data.experiments))
    cycle = 2 * np.pi / samples
    unsettled = bool((np.abs(structure.poles - 1) < resolution(samples)).any())

    def radii_if(angles: Array, reading: int) -> Array:
        # Above its Nyquist frequency a block mean shows nothing, so no steeper roll-off is claimed
        # than a lag's, with a margin for its phase.
        nyquist, angles = np.pi / record.block, np.r_[cycle, np.pi / record.block, angles]
        found, at = posterior_radii(angles, reading), angles[:, None, None]
        found = np.maximum(found, (at > nyquist) * 2 * found[1] * nyquist / at)
        if unsettled or (record.has_few_moves and structure.integrators.any()):
            found = _extrapolated(found, angles, centre, samples, unsettled)
        return found[2:]

    def radii(angles: Array) -> Array:
        found = np.max([radii_if(angles, reading) for reading in range(len(covered))], axis=0)
        if approximate:
            found += _distance_envelope(exact_response(angles), centre.response(angles))
        return found

    every = [fit for own in fits for band in own for fit in band.fits.lags]
    poles = [term.pole for fit in every for _, term in fit.terms if isinstance(term, Resonance)]
    memory = record.block * min(max(fit.nuisance.longest for fit in every), MAX_MEMORY)
    grid = frequency_grid(np.r_[structure.poles, poles], centre.order, memory)
    angles, values = upper_envelope(radii, grid, structure.integrators)
    ripples = [angle for own in fits for angle in own[0].fits.plan.ripples]
    words = _assumptions(
        structure,
        record,
        [each for each, _ in covered],
        ripples,
        unstable=bool(sides),
        unsettled=unsettled,
    )
    bound = ErrorBound(confidence, data.dt, words, angles, values, structure.integrators, *sides)
    for output, (band, *_) in enumerate(fits):
        if line := band.line_outside(bound, exact_response, output):
            return (
                f"The residual of output {data.output_labels[output]!r} rings at "
                f"{line / float(data.dt):.3g} rad per unit of time. That follows the input, and "
                "lies outside the error bound that the record would give. Record with an input "
                "that switches often, so that the model can take in the resonances."
            )
    return bound


class _Band(NamedTuple):
    """One output's fits under one reading, and the units of their responses."""

    fits: OutputFits
    units: Array

    def radii(self, angles: Array, model: Array, confidence: float) -> Array:
        """Return radii about the responses `model` (angle, input)."""
        faded = [
            simultaneous_radii(fit, angles, model / self.units, confidence).T
            / (1 + (angles * lag) ** 2)
            for fit, lag in self.fits.lags.items()
        ]
        return np.max(faded, axis=0).T * self.units

    def line_outside(self, bound: ErrorBound, model: Curve, output: int) -> float:
        """Return the angle of a resonance that the terms lack and the bound misses; else 0."""
        if (fit := self.fits.check) is None:
            return 0.0
        poles = [term.pole for _, term in fit.terms if isinstance(term, Resonance)]
        angle, response = np.abs(np.angle(poles[-1:])), np.zeros(len(self.units), complex)
        for j, term, estimate in fit.estimates():
            response[j] += self.units[j] * term.response(angle)[0] @ estimate.mean
        outside = np.abs(response - model(angle)[0, output]) > bound._evaluate(angle)[0][0, output]
        return float(angle[0] * outside.any())


def _confidences(readings: Sequence[Reading], confidence: float) -> list[tuple[Reading, float]]:
    """Return the readings that the bound must hold, each with the confidence of its band.

    The least probable ones are left out while they use up under half the chance of a miss. The
    others share the rest equally, but each band holds its reading's median.
    """
    kept, chance = list(readings), 1 - confidence
    while len(kept) > 1 and chance - kept[-1].probability > (1 - confidence) / 2:
        chance -= kept.pop().probability
    covered = []
    while kept:
        miss = min(chance / len(kept) / kept[-1].probability, 0.5)
        chance -= miss * kept[-1].probability
        covered.append((kept.pop(), 1 - miss))
    return covered[::-1]


def _extrapolated(
    radii: Array, angles: Array, model: Matrices, samples: int, unsettled: bool
) -> Array:
    """Return the radii of a model with a mode that outlasts the record.

    The first angle is one cycle per record. Below it the slow mode is taken to go on as it began,
    and to be known as well as it is there. A model that turns back after the record's end may as
    well not do so.
    """
    modes, at = Modes.of(model), angles[:, None, None]
    poles, outputs, inputs = modes.pick(np.abs(modes.poles - 1) < resolution(samples))
    z, gains = np.exp(1j * angles[0]), np.abs(model.response(angles))
    slow = outputs.T / (z - poles) @ inputs
    slow += (outputs.T * (poles.imag != 0)).conj() / (z - poles.conj()) @ inputs.conj()
    relative = np.maximum(radii[0] / (np.minimum(gains[0], np.abs(slow)) + 1e-300), _SLOW_ERROR)
    held = (at < angles[0]) & (relative < 1)
    radii = np.where(held, np.minimum(radii, relative * gains), radii)
    A, B, C, D = model
    shown, final = (
        C @ np.linalg.solve((1 + rate / samples) * np.eye(len(A)) - A, B) + D for rate in (1, 1e-3)
    )
    ratio = shown / np.where(final, final, np.inf)
    least = np.maximum(_SLOW_ERROR * unsettled, np.abs(ratio - 1) * ((ratio < 0) | (ratio > 1)))
    return np.maximum(radii, least * gains * (1 - at * samples / 2))


def _distance_envelope(exact: Array, model: Array) -> Array:
    """Return the distance of two responses at rising angles; once their phases part, its limit."""
    distance = np.abs(exact - model)
    apart = np.maximum.accumulate(distance > np.abs(exact) / 2, axis=0)
    return np.where(apart, np.abs(exact) + np.abs(model), distance)


def _assumptions(
    structure: Structure,
    record: PreparedRecord,
    readings: list[Reading],
    ripples: list[float],
    *,
    unstable: bool,
    unsettled: bool,
) -> str:
    stable = "stable but for the model's integrators" if structure.integrators.any() else "stable"
    stable = "stabilised by the model's LQG controller" if unstable else stable
    at_rest, few_moves = all(each.before is not None for each in readings), record.has_few_moves
    level = at_rest and few_moves and all(each.drift is None for each in readings)
    lines = " and ".join(f"{angle / float(record.data.dt):.3g}" for angle in ripples)
    parts = [
        f"the plant is linear, {stable}, and as it was during the record",
        UNDER_FEEDBACK if record.feedback else "the loop was open",
        AT_REST * at_rest,
        "its level did not drift by more than the residual shows" * level,
        FEW_MOVES * few_moves,
        UNSETTLED if unsettled else "its response dies out within about the record's length",
        f"the steady oscillation at {lines} rad per unit of time is ripple" * bool(ripples),
        "no sharp resonance hides where the input was weak",
    ]
    return "; ".join(filter(None, parts))


def _fit_output(
    records: list[PreparedRecord], output: int, structure: Structure, tick: Callable[[], object]
) -> list[_Band] | str:
    """Fit one output under each reading. The terms are chosen under the first."""
    delays, integrators = structure.delays[output], int(structure.integrators[output])
    bands: list[_Band] = []
    for record in records:
        scaled = scaled_experiments(record, output, int(delays.max()))
        if isinstance(scaled, str):
            return scaled
        parts, size, input_sizes = scaled
        at_rest = record.before is not None
        trend = 0.0 if record.readings[0].drift is None else drift_variance(parts)
        if bands:
            plan = bands[0].fits.plan._replace(at_rest=at_rest, trend=trend)
            bands.append(_Band(rival_regressions(parts, plan), size / input_sizes))
            continue
        longest, first_lag = max(len(part.y) for part in parts), int(record.feedback)
        ringing = structure.resonances(longest * record.block)
        plan = TermPlan(
            first_lag, delays, integrators, structure.modes, ringing, record.block, at_rest, trend
        )
        if (count := plan.regression(parts, longest).size()) > _MAX_COEFFICIENTS:
            return (
                f"An error bound would need {count:,} coefficients for an output, over the limit "
                f"of {_MAX_COEFFICIENTS:,}. Use fewer experiments or inputs."
            )
        bands.append(_Band(best_regressions(parts, plan._replace(tick=tick)), size / input_sizes))
    return bands


class Structure(NamedTuple):
    """A model's poles other than integrators, and what each output has of these."""

    poles: Array
    integrators: Array  # (output,)
    delays: Array  # the first lag with a response, (output, input)

    @property
    def modes(self) -> Array:
        """The poles that last beyond a few samples, one of each complex pair."""
        return self.poles[(self.poles.imag >= 0) & (np.abs(self.poles) > 0.5)]

    def resonances(self, samples: int) -> list[complex]:
        """Return the modes that ring long, but none longer than a record can show."""
        rates = np.log(self.modes)
        light = -rates.real < np.minimum(_LIGHT_DAMPING * np.abs(rates), 1 / _BRIEF)
        return [shown_by(samples, pole) for pole in self.modes[light]]


def structure_of(model: Matrices, dead_time: Sequence[int] = (0,)) -> Structure | None:
    """Return the structure of a model behind a dead time; None if it is unstable or undamped."""
    poles = inner_poles(_driven_part(model))
    if poles is None:
        return None
    lowest = np.abs(poles - 1).min(initial=1.0) / 100
    return Structure(poles, count_integrators(model.response, lowest), _delays(model) + dead_time)


def _driven_part(model: Matrices) -> Matrices:
    """Drop the states that no input is connected to, such as one that stands for drift."""
    driven = model.B.any(axis=1)
    while (more := model.A[:, driven].any(axis=1) & ~driven).any():
        driven |= more
    return Matrices(model.A[np.ix_(driven, driven)], model.B[driven], model.C[:, driven], model.D)


def _delays(model: Matrices) -> Array:
    markov, state = [model.D], model.B
    for _ in range(model.order):
        markov.append(model.C @ state)
        state = model.A @ state
    sizes = np.abs(markov)
    # A channel without any response gets the usual single sample.
    return np.where(sizes.any(axis=0), np.argmax(sizes > 1e-9 * sizes.max(axis=0), axis=0), 1)


def simultaneous_radii(fit: Regression, angles: Array, model: Array, confidence: float) -> Array:
    """Return radii about one output's responses `model` (angle, input), in the fit's units."""
    mean, root = fit.inflated_posterior()
    random = np.random.default_rng(0)  # fixed, so that a record always gets one bound
    normal = random.standard_normal((len(mean), _DRAWS), dtype=np.float32)
    # The noise spectrum is an estimate too, with this error in its logarithm (Berk 1974).
    normal *= np.exp(
        random.normal(0, np.sqrt(2 * (fit.whitener.order + 1) / fit.count), _DRAWS) / 2
    )
    distances, deviations = np.empty((2, *model.shape))
    largest = np.zeros(_DRAWS)
    for j in range(model.shape[1]):
        own = [(t, where) for (k, t), where in zip(fit.terms, fit.columns(), strict=True) if k == j]
        columns = np.r_[tuple(where for _, where in own)]
        responses = np.hstack([term.response(angles) for term, _ in own])
        error = responses @ mean[columns] - model[:, j]
        # Turned so that the error is real and positive.
        responses *= np.exp(-1j * np.angle(error))[:, None]
        along, across = (part.copy() @ root[columns] for part in (responses.real, responses.imag))
        distances[:, j] = np.abs(error)
        deviations[:, j] = deviation = np.sqrt(np.sum(along**2 + across**2, axis=1))
        x, y = (_single(part[::2] / deviation[::2, None]) @ normal for part in (along, across))
        offset = np.minimum(np.abs(error) / deviation, 100)[::2, None].astype(np.float32)
        largest = np.maximum(largest, np.max(np.sqrt((offset + x) ** 2 + y**2) - offset, axis=0))
    spread = np.sqrt(deviations**2 + unseen_variance(fit, angles))
    return distances + _quantile(largest, confidence) * spread


def _single(array: Array) -> Array:
    """Return single precision, without the tiny numbers that are slow in it."""
    return np.where(np.abs(array) > 1e-12, array, 0).astype(np.float32)


def _quantile(largest: Array, confidence: float) -> float:
    """Return a quantile of the largest excess, also beyond what the draws reach."""
    reached = min(confidence, 1 - 20 / len(largest))
    # The tail falls at least as fast as that of one real normal variable.
    beyond = 2 * np.log((1 - reached) / (1 - confidence))
    return float(np.sqrt(np.quantile(largest, reached) ** 2 + beyond))
