"""The errors of a modal model on a record, and their derivatives.

For given poles the output is linear in B and D, and in each experiment's offset and initial state,
so these are solved for, and not searched: variable projection (Golub and Pereyra, 1973). The
criteria are those of Ljung (1999). A missing sample is a row left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...arguments import Array
from ...estimation.autoregression import UNWEIGHTED, Weight, noise_lags, noise_weight
from ...estimation.linalg import solve_normal
from ...statespace.matrices import Matrices
from ..record import ScaledRecord
from .sections import Sections

#: Errors this small, on a unit scale, are rounding, and leave nothing to refine.
EXACT = 1e-8
#: A parameter acts through its own section's signals alone. From this many, it pays to use that.
_SPARSE_FROM = 120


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


class Rows(NamedTuple):
    """Signals over the measured samples of one experiment, for outputs that weight them alike."""

    span: slice
    outputs: list[int]
    times: Array | slice  # within the span
    weight: Weight
    gains: Array  # each output's factor beyond `weight`
    whole: Array  # the filtered inputs and the inputs, then the transients and the offset
    regressors: Array  # those at the `times`
    white: Array  # the same, weighted
    gram: Array


class Linearised(NamedTuple):
    """One output's errors in one experiment, and the signals that their derivatives combine."""

    rows: Rows
    output: int
    gain: float
    more: Array  # each section's output, filtered again, and last the errors
    white: Array  # the same, weighted
    known: int  # the regressors before the transients
    factors: Array  # what the transients explain of the other signals
    gram: Array  # of the `projected` signals

    @property
    def times(self) -> Array:
        """The samples, counted within the record."""
        return np.arange(self.rows.span.start, self.rows.span.stop)[self.rows.times]

    def projected(self) -> Array:
        """Return the weighted signals of `Sections.jacobian` and the errors, less transients."""
        signals = np.vstack([self.rows.white[: self.known], self.white])
        signals -= self.factors.T @ self.rows.white[self.known :]
        signals *= self.gain
        return signals


@dataclass(frozen=True)
class Setting:
    """What stays fixed during a minimisation."""

    record: ScaledRecord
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

    def at_rest(self, span: slice) -> bool:
        """Tell whether a span begins in equilibrium. A predictor's state is always estimated."""
        return span.start in self.record.resting and self.criterion is not Criterion.PREDICTION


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
        grams = np.zeros((len(old), count, count + 1))
        eliminated, y = [], setting.record.y
        for rows in self._rows:
            left = (
                y[rows.span][rows.times].T[rows.outputs]
                - old[rows.outputs] @ rows.regressors[:count]
            )
            sums = np.hstack([rows.gram[:, :count], rows.white @ rows.weight(left).T])
            eliminated.append((left, solve_normal(rows.gram[count:, count:], sums[count:])))
            sums = sums[:count] - rows.gram[:count, count:] @ eliminated[-1][1]
            for output, gain, column in zip(rows.outputs, rows.gains, sums.T[count:], strict=True):
                grams[output, :, :-1] += gain**2 * sums[:, :count]
                grams[output, :, -1] += gain**2 * column
        change = np.zeros(old.shape)
        if solve:
            linear = np.flatnonzero(self.free[: sections.b.size + sections.D.size])
            jacobian, step = sections.linear_jacobian()[..., linear], np.zeros(len(self.free))
            step[linear] = solve_normal(*_by_parameter(jacobian, grams))
            self.sections = sections.moved(step)
            change = _coefficients(self.sections) - old
        self.errors, self._transients = np.full(y.shape[::-1], np.nan).T, []
        for rows, (left, solved) in zip(self._rows, eliminated, strict=True):
            own = change[rows.outputs]
            self._transients.append(solved[:, count:].T - own @ solved[:, :count].T)
            left -= np.hstack([own, self._transients[-1]]) @ rows.regressors
            for output, errors in zip(rows.outputs, left, strict=True):
                self.errors[rows.span, output][rows.times] = errors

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
        rows = self.errors.T
        return [row[~np.isnan(row)] for row in rows] if np.isnan(rows.sum()) else list(rows)

    @cached_property
    def next_weights(self) -> list[Weight]:
        """The weights that these errors call for."""
        filtered = self.setting.criterion is Criterion.FILTERED and not self.is_exact
        weights = [noise_weight(e, filtered * noise_lags(len(e))) for e in self.measured_errors]
        if self.setting.criterion is not Criterion.OUTPUT:
            return weights
        # Reweighted so, least squares minimises the mean of the outputs' root mean squares.
        mean = sum(1 / weight.head for weight in weights) / len(weights)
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
        for rows, transients in zip(self._rows, self._transients, strict=True):
            whole, known = rows.whole, rows.gram
            shape = len(rows.outputs), length, -1
            numerators = sections.numerators[rows.outputs].reshape(shape).swapaxes(0, 1)
            starts = transients[:, :-1].reshape(shape).swapaxes(0, 1)
            contributions = numerators @ whole[:size].reshape(length, -1, whole.shape[1])
            contributions += starts @ whole[count:-1].reshape(length, 2, -1)
            for index, (output, gain) in enumerate(zip(rows.outputs, rows.gains, strict=True)):
                more = np.empty((2 * length + 1, whole.shape[1]))
                sections.filter(contributions[:, index, None], more[:-1].reshape(length, 2, 1, -1))
                more[-1] = self.errors[rows.span, output]
                more = more[:, rows.times]
                white = rows.weight(more)
                cross = rows.white @ white.T
                top = np.hstack([known[:, :count], cross])
                factors = solve_normal(known[count:, count:], top[count:])
                gram = np.vstack([top[:count], np.hstack([cross[:count].T, white @ white.T])])
                gram = gain**2 * (gram - top[count:].T @ factors)
                yield Linearised(rows, output, gain, more, white, count, factors, gram)

    @cached_property
    def jacobian(self) -> Array:
        """(q, signal, free parameter): the Jacobian in terms of the `linearised` signals."""
        return self.sections.jacobian[..., self.free]

    @cached_property
    def normal_equations(self) -> tuple[Array, Array]:
        """J'J and J'e for the free parameters, the offsets and initial states being solved for."""
        grams = np.zeros((len(self.jacobian), *(self.jacobian.shape[1] + 1,) * 2))
        for part in self.linearised():
            grams[part.output] += part.gram
        return self.reduced(grams)

    def reduced(self, grams: Array) -> tuple[Array, Array]:
        """Return J'J and J'e from (..., q, :, :), what is left of each output's signals."""
        return _by_parameter(self.jacobian, grams[..., :-1, :])

    def stepped(self, step: Array) -> Sections:
        """Return the sections with `step` added to their free parameters."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        return self.sections.moved(change)


def _by_parameter(jacobian: Array, grams: Array) -> tuple[Array, Array]:
    """Return J'J and J'e from (..., q, signal, :), the signals' products with themselves and e."""
    if jacobian.shape[1] < _SPARSE_FROM:
        left = jacobian.mT @ grams
        return (left[..., :-1] @ jacobian).sum(axis=-3), left[..., -1].sum(axis=-2)
    stack, count = grams.shape[:-3], jacobian.shape[2]
    matrices, vectors = np.zeros((*stack, count, count)), np.zeros((*stack, count))
    for output, sparse in enumerate(map(csr_array, jacobian.mT)):
        for index in np.ndindex(stack):
            left = sparse @ grams[index][output]
            matrices[index] += sparse @ left[:, :-1].T
            vectors[index] += left[:, -1]
    return matrices, vectors


def _coefficients(sections: Sections) -> Array:
    return np.hstack([sections.numerators.reshape(len(sections.D), -1), sections.D])


def _signals(sections: Sections, setting: Setting, span: slice) -> Array:
    """Return the filtered sources, the sources, and the responses to a constant.

    The last span every transient, and the ramp that an input's offset gives an integrator.
    From rest there are none, and the sources count from their first values.
    """
    sources, at_rest = setting.sources[span], setting.at_rest(span)
    sources = sources - sources[0] if at_rest else sources
    (length, channels), count = sources.shape, len(sections.a)
    size = 2 * count * channels
    signals = np.empty((size + channels + 2 * count + 1, length))
    signals[size : size + channels], signals[-1] = sources.T, 1
    sections.filter(signals[size : size + channels], signals[:size].reshape(count, 2, channels, -1))
    if at_rest:
        signals[size + channels : -1] = 0
    else:
        sections.filter(signals[-1:], signals[size + channels : -1].reshape(count, 2, 1, -1))
    return signals


def _regressors(setting: Setting, sections: Sections, weights: list[Weight]) -> Iterator[Rows]:
    record, first = setting.record, sections.b.size + sections.D.shape[1]
    for span in record.spans:
        signals = _signals(sections, setting, span)
        groups: list[tuple[list[int], Array | slice, Weight]] = []
        plain = []
        for output, weight in enumerate(weights):
            if record.missing is not None and record.missing[span, output].any():
                if len(times := np.flatnonzero(~record.missing[span, output])):
                    unbroken = times[-1] - times[0] < len(times)  # as after a lead-in
                    groups.append(
                        ([output], slice(times[0], times[-1] + 1) if unbroken else times, weight)
                    )
            elif len(weight.taps) > 1:
                groups.append(([output], slice(None), weight))
            else:
                plain.append(output)
        for outputs, rows, weight in groups + [(plain, slice(None), UNWEIGHTED)] * bool(plain):
            gains = np.array([weights[output].head / weight.head for output in outputs])
            regressors = signals[:, rows]
            white = weight(regressors)
            gram = white @ white.T
            # A transient that died before the first measured sample must not fit rounding noise.
            gram.ravel()[first * (len(gram) + 1) :: len(gram) + 1] += 1e-12 * weight.head**2
            yield Rows(span, outputs, rows, weight, gains, signals, regressors, white, gram)
