"""The errors of a modal model on a record, and their derivatives.

For given poles the output is linear in B and D, and in each experiment's offset and initial state,
so these are solved for, and not searched: variable projection (Golub and Pereyra, 1973). The
criteria are those of Ljung (System Identification, 1999, ch. 4 and 7). A missing sample is a row
left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...estimation.autoregression import whitening_taps
from ...estimation.linalg import VARIANCE_FLOOR, solve_normal
from ...models.matrices import Matrices
from ..scaled_record import Scaled
from .sections import Sections

#: Errors this small, on a unit scale, are rounding, and leave nothing to refine.
EXACT = 1e-8
#: The noise model's longest autoregression, and the samples that each of its lags needs.
_NOISE_LAGS, _SAMPLES_PER_LAG = 10, 30


class Criterion(Enum):
    """What to minimise. None is best on every record."""

    #: Simulation errors, whitened by a noise model of their own (Box-Jenkins): efficient if the
    #: order is right, sound under feedback, and blind to drift.
    FILTERED = "filtered output error"
    #: Simulation errors as FIT counts them: for an order that is too low, or a nonlinear plant.
    OUTPUT = "output error"
    #: The errors of the innovation form, the only one that suits an unstable plant. The sections
    #: are then those of the predictor, a stable system from the inputs and outputs to the outputs.
    PREDICTION = "prediction error"


class Weight(NamedTuple):
    """The filter that one output's errors pass through."""

    taps: Array
    head: float  # the weight of the first samples, which have too short a past to be filtered

    def __call__(self, rows: Array) -> Array:
        """Filter each row."""
        lags = len(self.taps) - 1
        if lags == 0 or rows.shape[-1] <= lags:
            return rows * self.head
        # One convolution serves all the rows: where they run into each other is overwritten.
        white = np.convolve(rows.ravel(), self.taps)[: rows.size].reshape(rows.shape)
        white[..., :lags] = self.head * rows[..., :lags]
        return white


def noise_lags(count: int) -> int:
    """Return the longest autoregression that `count` errors support."""
    return min(count // _SAMPLES_PER_LAG, _NOISE_LAGS)


def noise_weight(errors: Array, lags: int) -> Weight:
    """Return the filter that makes one output's errors white, with unit variance."""
    head = (errors @ errors / len(errors) + VARIANCE_FLOOR) ** -0.5
    taps = whitening_taps(errors[:, None], lags).ravel() if lags else np.array([head])
    return Weight(taps, float(head if len(taps) > 1 else taps[0]))


class Rows(NamedTuple):
    """Signals over the measured samples of one output in one experiment."""

    span: slice
    output: int
    times: Array | slice  # within the span
    regressors: Array  # the filtered inputs and the inputs, then the transients and the offset
    white: Array  # the same, weighted
    gram: Array


class Linearised(NamedTuple):
    """One output's errors in one experiment, and the signals that their derivatives combine."""

    rows: Rows
    more: Array  # each section's share, filtered again, and last the errors
    white: Array  # the same, weighted
    count: int  # the regressors before the transients
    factors: Array  # what the transients explain of the other signals
    gram: Array  # of the `projected` signals

    @property
    def times(self) -> Array:
        """The samples, counted within the record."""
        return np.arange(self.rows.span.start, self.rows.span.stop)[self.rows.times]

    def projected(self) -> Array:
        """Return the weighted signals of `Sections.slopes` and the errors, less the transients."""
        signals = np.vstack([self.rows.white[: self.count], self.white])
        signals -= self.factors.T @ self.rows.white[self.count :]
        return signals


@dataclass(frozen=True)
class Setting:
    """What stays fixed during a minimisation."""

    record: Scaled
    criterion: Criterion
    feedthrough: bool

    @property
    def sources(self) -> Array:
        """The signals that drive the sections."""
        return self.record.z if self.criterion is Criterion.PREDICTION else self.record.u

    @property
    def direct(self) -> Array:
        """Which of the `sources` reach the outputs within the sample."""
        return np.arange(self.sources.shape[1]) < self.record.ninputs * self.feedthrough


class Fit:
    """Sections run over a record. With `solve`, their B and D are first made the best."""

    def __init__(
        self, setting: Setting, sections: Sections, weights: list[Weight], *, solve: bool = True
    ) -> None:
        self.setting, self.weights = setting, weights
        self.sections = sections
        self.settled = np.inf  # the tolerance to which the cost is known to be least
        self.free = sections.free(setting.direct)
        count = sections.b.size + sections.D.shape[1]
        # Solving for a correction wins back the digits that the normal equations lose.
        old = _coefficients(sections)
        matrix, vector = np.zeros((len(old), count, count)), np.zeros(old.shape)
        eliminated = []
        for rows in self._rows:
            target = setting.record.y[rows.span, rows.output][rows.times]
            left = weights[rows.output](target - old[rows.output] @ rows.regressors[:count])
            sums = np.column_stack([rows.gram[:, :count], rows.white @ left])
            eliminated.append(solve_normal(rows.gram[count:, count:], sums[count:]))
            sums = sums[:count] - rows.gram[:count, count:] @ eliminated[-1]
            matrix[rows.output] += sums[:, :-1]
            vector[rows.output] += sums[:, -1]
        if solve:
            linear = np.flatnonzero(self.free[: sections.b.size + sections.D.size])
            slopes = sections.slopes[:, :count, linear]
            step = np.zeros(len(self.free))
            curvature = (slopes.mT @ matrix @ slopes).sum(axis=0)
            step[linear] = solve_normal(curvature, np.einsum("oki,ok->i", slopes, vector))
            sections = sections.moved(step)
        self.sections, new = sections, _coefficients(sections)
        self.errors = np.full(setting.record.y.shape, np.nan)
        self._transients = []
        for rows, solved in zip(self._rows, eliminated, strict=True):
            self._transients.append(solved[:, -1] - solved[:, :-1] @ (new - old)[rows.output])
            fitted = np.concatenate([new[rows.output], self._transients[-1]]) @ rows.regressors
            where = rows.times, rows.output
            self.errors[rows.span][where] = setting.record.y[rows.span][where] - fitted

    @cached_property
    def _rows(self) -> list[Rows]:
        return list(_regressors(self.setting, self.sections, self.weights))

    def forget_signals(self) -> None:
        """Free the filtered signals. They are worked out again if they are needed."""
        vars(self).pop("_rows", None)

    @cached_property
    def squares(self) -> float:
        """The sum of squares of the weighted errors."""
        pairs = zip(self.weights, self.measured_errors, strict=True)
        return sum(float(np.square(weight(errors)).sum()) for weight, errors in pairs)

    @property
    def error_size(self) -> float:
        """The errors' root mean square, averaged over the outputs: 1 - FIT / 100."""
        sizes = [np.sqrt(errors @ errors / len(errors)) for errors in self.measured_errors]
        return float(np.mean(sizes)) if self.cost < np.inf else np.inf

    @cached_property
    def measured_errors(self) -> list[Array]:
        """Each output's errors, without the gaps."""
        return [errors[~np.isnan(errors)] for errors in self.errors.T]

    @cached_property
    def next_weights(self) -> list[Weight]:
        """The weights that these errors call for."""
        filtered = self.setting.criterion is Criterion.FILTERED and not self.is_exact
        weights = [noise_weight(e, filtered * noise_lags(len(e))) for e in self.measured_errors]
        if self.setting.criterion is not Criterion.OUTPUT:
            return weights
        # Reweighted so, least squares minimises the mean of the outputs' root mean squares.
        mean = np.mean([1 / weight.head for weight in weights])
        return [Weight(np.sqrt(taps / mean), (head / mean) ** 0.5) for taps, head in weights]

    @cached_property
    def cost(self) -> float:
        """The log of the weighted errors' variance, averaged over the outputs."""
        if not all(np.isfinite(errors @ errors) for errors in self.measured_errors):
            return np.inf
        return -2 * sum(np.log(weight.taps[0]) for weight in self.next_weights) / len(self.weights)

    @property
    def is_exact(self) -> bool:
        """Whether the errors are only rounding."""
        return all(np.abs(errors).max() < EXACT for errors in self.measured_errors)

    def plant(self, sections: Sections | None = None) -> Matrices:
        """Return the model from the inputs to the outputs, of these or of other sections."""
        A, B, C, D = (sections or self.sections).matrices()
        inputs = self.setting.record.ninputs
        if self.setting.criterion is not Criterion.PREDICTION:
            return Matrices(A, B, C, D)
        gain, D = B[:, inputs:], D[:, :inputs]
        return Matrices(A + gain @ C, B[:, :inputs] + gain @ D, C, D)

    def linearised(self) -> Iterator[Linearised]:
        """Yield the rows of the Jacobian, an output and an experiment at a time."""
        sections, size = self.sections, self.sections.b.size
        count, length = size + sections.D.shape[1], len(sections.a)
        for rows, transient in zip(self._rows, self._transients, strict=True):
            whole = rows.regressors if isinstance(rows.times, slice) else self._whole(rows.span)
            samples, weight = whole.shape[1], self.weights[rows.output]
            numerators = sections.numerators[rows.output].reshape(length, 1, -1)
            shares = numerators @ whole[:size].reshape(length, -1, samples)
            shares += transient[:-1].reshape(length, 1, 2) @ whole[count:-1].reshape(-1, 2, samples)
            errors = self.errors[rows.span, rows.output]
            more = np.vstack([sections.filtered(shares).reshape(-1, samples), errors])[
                :, rows.times
            ]
            white, known = weight(more), rows.gram
            cross = rows.white @ white.T
            top = np.hstack([known[:, :count], cross])
            factors = solve_normal(known[count:, count:], top[count:])
            gram = np.vstack([top[:count], np.hstack([cross[:count].T, white @ white.T])])
            yield Linearised(rows, more, white, count, factors, gram - top[count:].T @ factors)

    def _whole(self, span: slice) -> Array:
        return _signals(self.sections, self.setting.sources[span])

    @cached_property
    def slopes(self) -> Array:
        """(q, signal, free parameter): the Jacobian in terms of the `linearised` signals."""
        return self.sections.slopes[..., self.free]

    @cached_property
    def normal_equations(self) -> tuple[Array, Array]:
        """J'J and J'e for the free parameters, the offsets and initial states being solved for."""
        grams = np.zeros((len(self.slopes), *(self.slopes.shape[1] + 1,) * 2))
        for part in self.linearised():
            grams[part.rows.output] += part.gram
        return self.reduced(grams)

    def reduced(self, grams: Array) -> tuple[Array, Array]:
        """Return J'J and J'e from (..., q, :, :), what is left of each output's signals."""
        left = self.slopes.mT @ grams[..., :-1, :]
        return (left[..., :-1] @ self.slopes).sum(axis=-3), left[..., -1].sum(axis=-2)

    def stepped(self, step: Array) -> Sections:
        """Return the sections with `step` added to their free parameters."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        return self.sections.moved(change)


def _coefficients(sections: Sections) -> Array:
    return np.hstack([sections.numerators.reshape(len(sections.D), -1), sections.D])


def _signals(sections: Sections, sources: Array) -> Array:
    """Return the filtered sources, the sources, and the responses to a constant.

    The last span every transient, and the ramp that an input's offset gives an integrator.
    """
    drive = np.vstack([sources.T, np.ones(len(sources))])
    filtered = sections.filtered(drive)
    parts = filtered[:, :, :-1], drive[:-1], filtered[:, :, -1], drive[-1]
    signals, start = np.empty((sum(part.size for part in parts) // len(sources), len(sources))), 0
    for part in parts:
        signals.ravel()[start : start + part.size].reshape(part.shape)[...] = part
        start += part.size
    return signals


def _regressors(setting: Setting, sections: Sections, weights: list[Weight]) -> Iterator[Rows]:
    record, first = setting.record, sections.b.size + sections.D.shape[1]
    for span in record.spans:
        signals, plain = _signals(sections, setting.sources[span]), None
        for output, weight in enumerate(weights):
            times: Array | slice = slice(None)
            if record.missing is not None and record.missing[span, output].any():
                times = np.flatnonzero(~record.missing[span, output])
                if len(times) == 0:
                    continue
            regressors = signals[:, times]
            white = weight(regressors)
            if len(weight.taps) == 1 and isinstance(times, slice):
                plain = signals @ signals.T if plain is None else plain
                gram = weight.head**2 * plain
            else:
                gram = white @ white.T
            # A transient that died before the first measured sample must not fit rounding noise.
            gram.ravel()[first * (len(gram) + 1) :: len(gram) + 1] += 1e-12 * weight.head**2
            yield Rows(span, output, times, regressors, white, gram)
