"""The choice of one output's terms. The model proposes them, and the evidence may add to them.

Resonances that the model lacks are found in the residual by matching pursuit (Mallat and Zhang
1993): each damped oscillation is scored by how well the input, passed through it, matches the
residual. One FFT gives the scores of all frequencies for one damping.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ...arguments import Array
from ...signals import MANY_CROSSINGS, mean_crossings
from ...statespace.unit_circle import resolution
from .regression import Experiment, Nuisance, Regression
from .terms import FirBasis, Integrators, Resonance, Term, better_pole, decay

#: Knots per factor e in lag: for all inputs together, and the least for one input.
_KNOTS, _FEWEST_KNOTS = 64, 16
#: The most for one input. Under feedback, fewer than the second widen the bound at low frequencies.
_MOST_KNOTS, _MOST_UNDER_FEEDBACK = 20, 32
#: Resonances that are tried beyond the model's. Any more count as noise, and widen the band.
_MAX_TRIALS, _MAX_REJECTED = 5, 2
#: Each move of the poles is a Newton step, so few are needed.
_MAX_MOVES = 5
#: A resonance stays if it raises the log evidence by this much: odds of 20 to 1.
_STRONG_EVIDENCE = 3.0
#: Lags for the roll-off: each this many times the last, up to this fraction of the record.
_LAG_RATIO, _LONGEST_LAG = 3.0, 1 / 8
#: The power of an input's second differences over that of its first is 2 for steps, and about the
#: square of the frequency for a sine.
_BROADBAND = 0.8
#: The record does not tell terms apart whose log evidence differs by less.
_AS_PROBABLE = 1.0
#: The terms and the noise model are chosen on about this many samples of a longer record.
_PILOT = 16_000
#: Long records are correlated in pieces of this many samples.
_PIECE = 16_384
#: The FIR basis follows anything that decays faster than in this many samples.
_SHORTEST = 16
#: The chance that noise with a smooth spectrum passes for a resonance, which costs one more fit.
_FALSE_ALARM = 0.02
#: Real noise has peaks that stand this far above its smoothed spectrum.
_MARGIN = 2.0


class TermPlan(NamedTuple):
    """What decides an output's terms."""

    first_lag: int
    onsets: Array  # for each input, the lag about which knots are dense
    integrators: int
    modes: Array
    resonances: list[complex]
    block: int
    at_rest: bool
    lag: float = 0.0
    tick: Callable[[], object] = object  # for a progress bar

    def regression(
        self, experiments: list[Experiment], longest: int, slowest: float = 0.0
    ) -> Regression:
        """Return the regression on these terms, not yet fitted."""
        most = _MOST_UNDER_FEEDBACK if self.first_lag else _MOST_KNOTS
        density = float(np.clip(_KNOTS / len(self.onsets), _FEWEST_KNOTS, most))
        slowest = max(slowest, -1 / np.log(np.abs(self.modes).max(initial=0.5)))
        onsets = np.maximum(self.onsets, self.first_lag).tolist()
        terms: list[tuple[int, Term]] = [
            (j, FirBasis(self.first_lag, onset, longest, density, slowest, self.block, self.lag))
            for j, onset in enumerate(onsets)
        ]
        terms += [(j, Resonance(p, lag)) for p in self.resonances for j, lag in enumerate(onsets)]
        if self.integrators:
            terms += [(j, Integrators(self.integrators, lag)) for j, lag in enumerate(onsets)]
        elif 1 / slowest < resolution(longest * self.block):  # to this record, it is an integrator
            terms += [
                (j, Integrators(1, lag, np.exp(-1 / slowest))) for j, lag in enumerate(onsets)
            ]
        own = max(len(each.y) for each in experiments)
        ringing = np.r_[self.modes, self.resonances, self.resonances]  # twice, for a pole's error
        nuisance = Nuisance(own, self.integrators, ringing**self.block, self.at_rest)
        return Regression(experiments, terms, nuisance, self.block, bool(self.first_lag), self.tick)


class _TermSearch:
    """The best plan so far, with its fit."""

    def __init__(self, experiments: list[Experiment], longest: int, plan: TermPlan) -> None:
        self.experiments, self.longest, self.plan = experiments, longest, plan
        self.fit = plan.regression(experiments, longest).fit()

    def adopts(self, margin: float, start: Regression | None = None, **changes: Any) -> bool:
        """Adopt changes to the plan if they raise the log evidence by `margin`."""
        plan = self.plan._replace(**changes)
        fit = plan.regression(self.experiments, self.longest).fit(start)
        if better := fit.log_evidence() > self.fit.log_evidence() + margin:
            self.plan, self.fit = plan, fit
        return better

    def move_onsets(self) -> None:
        """Put the dense knots where each response changes fastest."""
        bases = [(term, own) for _, term, own in self.fit.estimates() if isinstance(term, FirBasis)]
        onsets = [term.better_onset(own) for term, own in bases]
        if onsets != [term.delay for term, _ in bases]:
            self.adopts(0.0, onsets=np.array(onsets))

    def roll_off(self) -> None:
        """Put the shortest lag before the FIR basis that is about as probable as the best."""
        block, fit = self.plan.block, self.fit
        if not _is_broadband([each.u[::block] for each in self.experiments]):
            return
        evidence, lag = {0.0: fit.log_evidence()}, float(block)
        while lag < _LONGEST_LAG * self.longest * block:
            fit = self.plan._replace(lag=lag).regression(self.experiments, self.longest).refit(fit)
            evidence[lag], lag = fit.log_evidence(), _LAG_RATIO * lag
            if fit.log_evidence() < max(evidence.values()) - _STRONG_EVIDENCE:
                break
        lag = next(
            lag for lag in evidence if evidence[lag] >= max(evidence.values()) - _AS_PROBABLE
        )
        if lag:
            self.adopts(0.0, self.fit, lag=lag)

    def move_poles(self) -> None:
        """Put the resonances where their estimates point."""
        for _ in range(_MAX_MOVES):
            terms = [(t, own) for _, t, own in self.fit.estimates() if isinstance(t, Resonance)]
            moved = [
                better_pole(
                    pole,
                    [own for term, own in terms if term.pole == pole],
                    self.longest * self.plan.block,
                )
                for pole in self.plan.resonances
            ]
            if moved == self.plan.resonances or not self.adopts(0.0, self.fit, resonances=moved):
                break

    def add_resonances(self, settled: list[complex]) -> None:
        """Add those that the residual shows, other than near the `settled` poles."""
        rejected: list[complex] = []
        for _ in range(_MAX_TRIALS):
            found = missed_resonance(self.fit, settled + rejected)
            if found is None or len(rejected) == _MAX_REJECTED:
                break
            # From a fresh start: the present noise model has absorbed the resonance.
            if self.adopts(_STRONG_EVIDENCE, resonances=[*self.plan.resonances, found]):
                self.move_poles()
            else:
                rejected.append(found)


def best_regressions(experiments: list[Experiment], plan: TermPlan) -> dict[Regression, float]:
    """Fit an output, starting from the model's plan; return the fits that the bound must hold.

    Each comes with a time constant, and counts below that corner frequency. The first counts at
    all frequencies. A roll-off also shortens the prior's tail, and so overlooks a slow creep:
    hence the fit without it is kept for the low frequencies.
    """
    longest = max(len(each.y) for each in experiments)
    entire = plan.at_rest or plan.block > 1
    search = _TermSearch(experiments if entire else _excerpt(experiments), longest, plan)
    search.move_onsets()
    search.move_poles()
    # Noise peaks at a plant's resonances, and would raise false alarms at those that fit.
    search.add_resonances([pole for pole in plan.resonances if pole in search.plan.resonances])
    without_lag = search.fit
    search.roll_off()
    if search.experiments is experiments:
        return {search.fit: 0.0, without_lag: search.plan.lag}
    whole = search.plan.regression(experiments, longest)
    # In an open loop the pilot's noise model is exact enough, and one pass does.
    return {whole.fit(search.fit) if plan.first_lag else whole.extend(search.fit): 0.0}


def _is_broadband(inputs: list[Array]) -> bool:
    """Tell whether each input has power at all frequencies, as steps have and a chirp has not.

    Above a band-limited input the record shows no roll-off, and a resonance may hide there.
    """
    moves = [np.diff(u, axis=0, prepend=0) for u in inputs]
    first = sum((each**2).sum(axis=0) for each in moves)
    second = sum((np.diff(each, axis=0, prepend=0) ** 2).sum(axis=0) for each in moves)
    return bool(np.all(second > _BROADBAND * first))


def _excerpt(experiments: list[Experiment]) -> list[Experiment]:
    """Return a short record itself, and of a long one the stretches where its inputs move most."""
    total = sum(len(each.y) for each in experiments)
    if total <= 2 * _PILOT:
        return experiments
    parts = []
    for u, y in experiments:
        length = max(len(y) * _PILOT // total, min(len(y), 1000))
        spans = [slice(start, start + length) for start in range(0, len(y) - length + 1, length)]
        best = max(spans, key=lambda s: u[s].var(axis=0).prod() * np.isfinite(y[s]).sum())
        parts.append(Experiment(u[best] - (u[best][0] if best.start else 0), y[best]))
    return [part for part in parts if np.isfinite(part.y).any()] or experiments


def missed_resonance(fit: Regression, rejected: Sequence[complex]) -> complex | None:
    """Return the pole of the clearest resonance in the residual, away from those rejected."""
    length = min(fit.nuisance.longest, _PIECE)
    size = scipy.fft.next_fast_len(4 * length, real=True)
    angles = 2 * np.pi * scipy.fft.rfftfreq(size)
    weights = _smooth_weights(fit, angles)[:, None]
    cross, own = (
        scipy.fft.irfft(each * weights, size, axis=0)[:length]
        for each in _spectra(fit, length, size)
    )
    # Under noise alone each score is exponential with mean 1; about `length` are independent.
    best, found = _MARGIN * np.log(length * cross.shape[1] / _FALSE_ALARM), None
    for time in _SHORTEST * 2.0 ** np.arange(np.log2(1 / resolution(length) / _SHORTEST)):
        match = np.abs(scipy.fft.rfft(cross * _window(length, time), size, axis=0)) ** 2
        scores = match * -np.expm1(-2 / time) / _power_near(own, time, size)
        scores[angles * time < 3] = 0  # these hardly oscillate
        for rate in fit.block * np.log(np.array(rejected, dtype=complex)):
            scores[np.abs(angles - rate.imag) < 5 * (1 / time - rate.real)] = 0
        place, channel = np.unravel_index(scores.argmax(), scores.shape)
        if scores[place, channel] > best:
            best = scores[place, channel]
            found = complex(np.exp((1j * angles[place] - 1 / time) / fit.block))
    return found


def unseen_variance(fit: Regression, angles: Array) -> Array:
    """Return the variance (angle, input) of a further resonance that the record would not show.

    A plant that has resonances may have more, as sharp as its sharpest. Beforehand they may be
    as strong as those together. The record limits them by the input's power over the noise's.
    """
    inputs = fit.experiments[0].u.shape[1]
    prior, times = np.zeros((len(angles), inputs)), []
    for j, term, estimate in fit.estimates():
        if isinstance(term, Resonance):
            beyond = np.maximum(2 * np.sin(angles / 2) / abs(1 - term.pole), 1)
            prior[:, j] += np.sum(estimate.mean**2) / 2 / beyond**2
            times.append(-1 / np.log(abs(term.pole)) / fit.block)
    if not times:
        return prior
    time, length = max(times), min(fit.nuisance.longest, _PIECE)
    size = scipy.fft.next_fast_len(4 * length, real=True)
    even = 2 * np.pi * scipy.fft.rfftfreq(size)
    own = _spectra(fit, length, size)[1] * fit.whitener.gain(even)[:, None] ** 2
    power = _power_near(scipy.fft.irfft(own, size, axis=0)[:length], time, size)
    local = np.transpose([np.interp(angles * fit.block, even, each, right=0) for each in power.T])
    return prior / (1 + prior * local / (2 * time))


def _window(length: int, time: float) -> Array:
    return decay(np.arange(length) / time)[:, None]


def _power_near(correlation: Array, time: float, size: int) -> Array:
    """Return a spectrum, averaged over the bandwidth of a resonance with this time constant."""
    weighted = correlation * _window(len(correlation), time)
    power = 2 * scipy.fft.rfft(weighted, size, axis=0).real - correlation[0]
    return np.maximum(power, 1e-12 * correlation[0] + 1e-300)


def _smooth_weights(fit: Regression, angles: Array) -> Array:
    """Return one over the noise spectrum without its peaks, which may be what is looked for.

    A few steps cannot tell a peak that lasts from a line in the noise, so for them the peaks stay.
    """
    if sum(mean_crossings(each.u) for each in fit.experiments) < MANY_CROSSINGS:
        return fit.whitener.gain(angles) ** 2
    coarse = np.pi * 2 ** np.linspace(-12, 0, 241)
    octaves = scipy.ndimage.median_filter(fit.whitener.gain(coarse), 31, mode="mirror")
    return np.interp(angles, coarse, octaves**2)


def _spectra(fit: Regression, length: int, size: int) -> tuple[Array, Array]:
    """Return the inputs' cross spectra (angle, input) with the residual, and their own."""
    cross, own = np.zeros((2, size // 2 + 1, fit.experiments[0].u.shape[1]), dtype=complex)
    for (u, y), residual in zip(fit.experiments, fit.residuals, strict=True):
        errors, known = np.zeros((len(y), 1)), np.isfinite(y)
        # A fit in one pass keeps no residuals, and only the inputs' spectra are asked of it.
        errors[known, 0], u = residual if len(residual) else 0, u[fit.block - 1 :: fit.block]
        for start in range(0, len(y), length):
            piece = slice(start, start + length)
            inputs = scipy.fft.rfft(u[piece] - u[piece].mean(axis=0), size, axis=0)
            cross += scipy.fft.rfft(errors[piece], size, axis=0) * inputs.conj()
            own += np.abs(inputs) ** 2 * known.mean()
    return cross, own
