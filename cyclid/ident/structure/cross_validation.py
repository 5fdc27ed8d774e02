"""Errors on samples that a model was not fitted to, and whether two models differ by them.

The record is cut into blocks, and each is left out in turn. One Gauss-Newton step stands in for
each new fit (Pregibon, 1981). The scatter between the blocks tells a difference from noise, as in
Breiman, Friedman, Olshen and Stone (Classification and Regression Trees, 1984, section 3.4.3).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...estimation.linalg import solve_normal
from ..refinement.error_filter import noise_lags, noise_weight
from ..refinement.regression import Fit

_BLOCKS = 12
#: A block that alone shows some parameter, as around a single step, keeps this much of its weight.
_KEPT = 0.02
#: Errors below this share of the output are as good as none.
_NEGLIGIBLE = 1e-6
#: A gain is beyond noise at this many standard errors, or at half as many in each of two kinds
#: of error, and at this size in any case.
_SIGNIFICANT, _EVIDENT = 1.5, 0.25
#: Each further state must lower the simulation error by this share to be worth having.
WORTHWHILE = 0.02
#: The one-step errors confirm a gain with this share of that, the second for a pliant model.
#: Following a random walk, or noise that rings in a light mode, gives less.
_CONFIRMS = 0.2, 0.5


class HeldOut(NamedTuple):
    """Mean squares (block, output) of a model's held-out errors; NaN where there are none."""

    simulation: Array
    detrended: Array  # less a straight line in each block: a long prediction, blind to drift
    one_step: Array

    @property
    def size(self) -> float:
        """The simulation error as a share of the outputs' spread: 1 - FIT / 100."""
        return float(np.sqrt(np.nanmean(self.simulation, axis=0)).mean())

    def gains_over(self, other: HeldOut) -> tuple[Array, Array]:
        """Return by what share each kind of error is lower than `other`'s, and its scatter."""
        own, theirs = np.array(self), np.array(other)
        both = np.isfinite(own + theirs)
        total = np.where(both, own + theirs, 0).sum(axis=1) / np.maximum(both.sum(axis=1), 1)
        shares = np.where(both, (theirs - own) / (total[:, None] + 1e-300), 0).mean(axis=2)
        shares = shares[:, both[0].any(axis=1)]
        # One block with an event that no other shows must not decide, so the extreme ones are
        # drawn in (Dixon, 1960). A large gain stands: the input may have moved in one block only.
        ranked, count = np.sort(shares, axis=1), shares.shape[1]
        drawn_in = np.clip(shares, ranked[:, 1:2], ranked[:, -2:-1]) if count > 4 else shares
        evident = np.abs(shares.mean(axis=1)) > _EVIDENT
        gains = np.where(evident, shares.mean(axis=1), drawn_in.mean(axis=1))
        return gains, ~evident * drawn_in.std(axis=1) * np.sqrt(count) / max(count - 3, 1)

    def simulates_better(self, other: HeldOut, may_drift: bool) -> bool:
        """Tell whether these errors are lower than `other`, with the drift and without together.

        A model that `may_drift` has a state so slow that it can be spent on a disturbance, whether
        the inputs drive it or not. Such a model must not be worse without the drift.
        """
        gains, scatter = self.gains_over(other)
        if may_drift and gains[1] < -max(_SIGNIFICANT * scatter[1], WORTHWHILE):
            return False
        return bool(gains[:2].mean() > max(scatter[:2].mean(), WORTHWHILE) / 2)

    def beats(self, other: HeldOut, states: float, *, pliant: bool = False) -> bool:
        """Tell whether these errors are clearly lower than `other`, given the extra `states`.

        A spare slow mode lowers the simulation error by following whatever drift the record has,
        so the one-step errors must confirm a gain that is not evident without the drift. If the
        model is more `pliant` to a disturbance than the other, they must confirm every gain, and
        only the errors without drift count.
        """
        gains, scatter = self.gains_over(other)
        needed = max(states, 1) * WORTHWHILE
        if gains[1] > max(_EVIDENT, needed) and not pliant:
            return True
        simulation, detrended, one_step = gains > scatter * _SIGNIFICANT * np.array([0.5, 1, 0.5])
        without_drift = detrended and min(gains[1], gains[:2].mean()) > needed
        with_drift = simulation and gains[0] > needed and not pliant
        return bool(
            one_step and gains[2] > _CONFIRMS[pliant] * needed and (without_drift or with_drift)
        )


def held_out_errors(fit: Fit) -> HeldOut:
    """Return each block's errors for the model refitted without that block."""
    edges = np.linspace(0, len(fit.errors), _BLOCKS + 1)
    outputs, size = len(fit.slopes), fit.slopes.shape[1] + 1
    grams, parts = np.zeros((_BLOCKS + 1, outputs, size, size)), list(fit.linearised())
    cuts = [np.searchsorted(part.times, edges) for part in parts]
    for part, cut in zip(parts, cuts, strict=True):
        own = np.array([block @ block.T for block in np.split(part.projected(), cut[1:-1], axis=1)])
        grams[:, part.output] += own.sum(axis=0)
        grams[:-1, part.output] -= (1 - _KEPT) * own
    steps = solve_normal(*fit.reduced(grams), 1e-9)
    # Only what leaving a block out changes counts, so a model need not be at a minimum.
    changes = (steps[-1] - steps[:-1]) @ fit.slopes.mT
    weights = [noise_weight(errors, noise_lags(len(errors))) for errors in fit.measured_errors]
    sums, counts = np.zeros((3, _BLOCKS, outputs)), np.zeros((_BLOCKS, outputs))
    for part, cut in zip(parts, cuts, strict=True):
        output, (own, free) = part.output, np.split(part.rows.regressors, [part.known])
        mix = np.column_stack([changes[output], np.ones(_BLOCKS)])
        errors = mix[:, : part.known] @ own + mix[:, part.known :] @ part.more
        # The offset and the initial state: as the fit weighs the errors, and as FIT does.
        fitted, plain = mix @ part.factors.T, solve_normal(free @ free.T, free @ errors.T).T
        weight, lags = weights[output], len(weights[output].taps)
        for block in np.flatnonzero(np.diff(cut)):
            rows = slice(max(cut[block] - lags, 0), cut[block + 1])
            skip, left = cut[block] - rows.start, errors[block, rows]
            simulated = (left - plain[block] @ free[:, rows])[skip:]
            left = left - fitted[block] @ free[:, rows]
            white = weight(left)[skip:] / weight.taps[0]
            ramp = np.arange(len(simulated)) - (len(simulated) - 1) / 2
            rest = left[skip:] - left[skip:].sum() / len(ramp)
            rest -= ramp * (ramp @ rest / (ramp @ ramp or 1))
            sums[:, block, output] += simulated @ simulated, rest @ rest, white @ white
        counts[:, output] += np.diff(cut)
    return HeldOut(*(sums / np.where(counts > 0, counts, np.nan) + _NEGLIGIBLE**2))
