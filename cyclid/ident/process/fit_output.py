"""The choices in fitting one output: how its experiments start, and whether to whiten the errors.

Under feedback, the plant and an autoregression of the errors are fitted in turn: the generalised
least squares of Clarke (1967).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ...arguments import Array
from .kinds import Kind
from .separable_fit import Run, SeparableFit
from .standard_errors import OutputEstimate, noise_taps, with_covariance

#: A plant is taken to start at rest unless a record of one would look like this as seldom.
_REST_LEVEL = 0.01
#: Slow errors count as at least one independent sample in this share of the record.
_SLOWEST_NOISE = 0.15
#: A run visibly starts at rest if, for this many samples, its output moves less than this share of
#: the model's error. A transient would then stand in for dynamics that the kind lacks, unless it
#: divides the cost by more than this.
_SHORTEST_LEAD_IN, _STILL, _MISFIT = 5, 0.3, 10.0
#: Rounds of fitting the noise and the plant in turn, under feedback.
_NOISE_ROUNDS = 8
#: Feedback makes the first fit's dead time too long, so each round also starts from shorter ones.
_SHORTER = (1.0, 0.5, 0.1)


def fit_output(kind: Kind, runs: list[Run], initial_state: str, feedback: bool) -> OutputEstimate:
    """Fit the channels of one output."""
    fit = SeparableFit(kind, runs, at_rest=initial_state != "estimate")
    shapes = fit.search()
    if initial_state != "rest":
        free = replace(fit, at_rest=False)
        other = free.best_of([free.search(), free.descend(shapes)]) if fit.at_rest else shapes
        # Until the dead time is over, the output answers inputs from before the record.
        later = free.after(int(max(map(kind.delay, other))) + 2 * kind.delayed)
        if kind.delayed and 2 * len(later.target) > len(free.target):
            free, other = later, later.descend(other)
        if fit.at_rest:  # each search can find a minimum that the other missed
            shapes = fit.best_of([shapes, fit.descend(other)])
        if not (fit.at_rest and _starts_at_rest(free, other, shapes, runs)):
            fit, shapes = free, other
    for _ in range(_NOISE_ROUNDS * feedback):
        plain = replace(fit, taps=None)
        taps = noise_taps(plain.target - plain.regressors(shapes) @ fit.solve(shapes)[0])
        fit = replace(fit, taps=taps / taps[0])
        starts = [shapes.copy() for _ in _SHORTER[: None if kind.delayed else 1]]
        for start, share in zip(starts, _SHORTER, strict=False):
            start[:, kind.lags :] *= share
        shapes = fit.best_of([fit.descend(start) for start in starts])
    return with_covariance(fit, shapes)


def _starts_at_rest(
    free: SeparableFit, shapes: Array, shapes_at_rest: Array, runs: list[Run]
) -> bool:
    """Tell whether initial states gain no more than they would from the noise alone."""
    few, errors = replace(free, at_rest=True).solve(shapes_at_rest)
    more, least = free.solve(shapes)
    if errors @ errors < _MISFIT * (least @ least) and _lies_still(runs, errors.std()):
        return True
    extra = len(more) - len(few) + free.kind.integrates
    # A transient is slow, so it competes with the noise's power at low frequencies.
    taps = noise_taps(least)
    power = min(1 / max(taps.sum() ** 2, 1e-300), _SLOWEST_NOISE * least @ least)
    return not extra or bool(errors @ errors - least @ least <= chdtri(extra, _REST_LEVEL) * power)


def _lies_still(runs: list[Run], error: float) -> bool:
    """Tell whether each run begins with steady inputs, and an output far steadier than `error`."""
    lead_ins = [run.y[: (run.u != run.before).any(axis=1).argmax()] for run in runs]
    lead_ins = [y[~np.isnan(y)] for y in lead_ins]
    return all(len(y) >= _SHORTEST_LEAD_IN and y.std() < _STILL * error for y in lead_ins)
