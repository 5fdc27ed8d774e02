"""The error bound of a model, from a record.

Each output gets a Bayesian estimate of its responses that assumes no order (`regression`). The
radius is that estimate's distance from the model, plus a band that holds the posterior at all
frequencies at once. This is model error modelling (Reinelt, Garulli and Ljung 2002), with the
prior on the whole plant: a prior on the error alone would shrink to nothing for a model that fits,
also at frequencies that the input left out.
"""

from __future__ import annotations

import numpy as np
import scipy.signal

from ...arguments import Array
from ...data.iddata import IdData
from ...data.screening.causality import has_feedback, misplaced_cause
from ...data.screening.trace import Trace
from ...models.envelope import frequency_grid, upper_envelope
from ...models.errorbound import ErrorBound
from ...models.matrices import Matrices
from ...threads import one_thread
from .band import simultaneous_radii
from .centre import Structure, structure_of
from .posterior import Experiment, Regression
from .term_selection import TermPlan, best_regression
from .terms import MAX_MEMORY, Resonance

#: An output needs this many samples, after the dead time, to tell noise from response at all.
_FEWEST_SAMPLES = 30
#: Time goes with the cube of an output's coefficients, and is minutes at this many.
_MAX_COEFFICIENTS = 3000
#: An input is one tone if this share of its power is in one peak. A square wave has 81%.
_ONE_TONE = 0.95
#: The guess at the input before the record is a first-order forecast this many samples back.
_BACKCAST = 10


@one_thread
def estimate_bound(
    data: IdData, centre: Matrices, *, feedback: bool, confidence: float = 0.95
) -> ErrorBound | str:
    """Bound the distance of the plant behind a record from a model.

    Parameters
    ----------
    data : IdData
        The record.
    centre : Matrices
        The model, in the record's units and with its dead time.
    feedback : bool
        True if the input may depend on past outputs.
    confidence : float
        The probability that the plant is inside at all frequencies and in all channels at once.

    Returns
    -------
    ErrorBound or str
        The bound, or a sentence that says why there is none and what to do.
    """
    structure = structure_of(centre)
    if isinstance(structure, str):
        return structure
    if feedback and not structure.delays.all():
        return (
            "The record was taken under feedback and the model has feedthrough, which the record "
            "cannot tell from the controller's. Pass feedthrough=False if the plant has none."
        )
    if feedback and any(map(misplaced_cause, _channels(data))):
        return (
            "The input follows the output, so the record does not show the plant. Under feedback, "
            "vary the reference or add a test signal. If the input was logged late, shift it."
        )
    fits = []
    for output in range(data.y.shape[1]):
        fit = _fit_output(data, output, structure, feedback)
        if isinstance(fit, str):
            return fit
        fits.append(fit)

    def radii(angles: Array) -> Array:
        each, models = confidence ** (1 / len(fits)), centre.response(angles).swapaxes(0, 1)
        rows = [
            simultaneous_radii(fit, angles, model / units, each) * units
            for (fit, units), model in zip(fits, models, strict=True)
        ]
        return np.stack(rows, axis=1)

    poles = [term.pole for fit, _ in fits for _, term in fit.terms if isinstance(term, Resonance)]
    memory = min(max(fit.background.longest for fit, _ in fits), MAX_MEMORY)
    grid = frequency_grid(np.r_[structure.poles, poles], centre.order, memory)
    envelope = upper_envelope(radii, grid, structure.integrators)
    words = _assumptions(structure, feedback)
    return ErrorBound(confidence, data.dt, words, *envelope, structure.integrators)


def under_feedback(data: IdData) -> bool:
    """Tell whether a record's inputs answer its noise."""
    return any(map(has_feedback, _channels(data)))


def _channels(data: IdData) -> list[Trace]:
    labels = data.output_labels + data.input_labels
    return [Trace(y, data.u, data.dt, data._breaks, k, labels) for k, y in enumerate(data.y.T)]


def _assumptions(structure: Structure, feedback: bool) -> str:
    stable = "stable but for the model's integrators" if structure.integrators.any() else "stable"
    loop = "it has no feedthrough" if feedback else "the loop was open"
    return (
        f"the plant is linear, {stable}, and as it was during the record; {loop}; "
        "its response dies out within about the record's length; "
        "no sharp resonance hides where the input was weak"
    )


def _fit_output(
    data: IdData, output: int, structure: Structure, feedback: bool
) -> tuple[Regression, Array] | str:
    """Return one output's regression, and the units of its responses."""
    delays, integrators = structure.delays[output], int(structure.integrators[output])
    parts = []
    for record in data.experiments:
        y = record.y[:, output].copy()
        y[: delays.max()] = np.nan  # these answer to inputs from before the record
        if _holds_one_tone(record.u):
            # Its start would be the only evidence on all other frequencies, and that evidence
            # would rest on our guess at the input before the record.
            y[: len(y) // 3] = np.nan
        if np.isfinite(y).any():
            parts.append(Experiment(record.u - _earlier_level(record.u), y - np.nanmean(y)))
    name = data.output_labels[output]
    if sum(np.isfinite(part.y).sum() for part in parts) < _FEWEST_SAMPLES:
        return (
            f"Output {name!r} has fewer than {_FEWEST_SAMPLES} samples after the dead time, too "
            "few for an error bound. Record for longer."
        )
    input_sizes = np.max([(part.u - part.u[0]).std(axis=0) for part in parts], axis=0)
    size = max(np.nanstd(part.y - np.nanmin(part.y)) for part in parts)
    for label, moved in zip([*data.input_labels, name], [*input_sizes, size], strict=True):
        if not moved:
            return (
                f"Channel {label!r} never moves, so the record sets no bound on its responses. "
                "Leave it out, or record again with larger changes."
            )
    for part in parts:
        part.u[:] /= input_sizes
        part.y[:] /= size
    longest = max(len(part.y) for part in parts)
    ringing = structure.resonances(longest)
    layout = TermPlan(int(feedback), delays, integrators, structure.modes, ringing)
    if (count := layout.regression(parts, longest).size()) > _MAX_COEFFICIENTS:
        return (
            f"An error bound would need {count:,} coefficients for an output, over the limit of "
            f"{_MAX_COEFFICIENTS:,}. Use fewer experiments or inputs."
        )
    return best_regression(parts, layout), size / input_sizes


def _earlier_level(u: Array) -> Array:
    """Guess the inputs before the record: slow ones held their first value, fast ones their mean.

    A poor guess only leaves more to the initial state.
    """
    mean = u.mean(axis=0)
    change = np.mean(np.diff(u, axis=0, prepend=u[:1]) ** 2, axis=0) / (u.var(axis=0) + 1e-300)
    return mean + (u[0] - mean) * np.exp(-_BACKCAST * change / 2)


def _holds_one_tone(u: Array) -> bool:
    """Tell whether an input is a single sine of several periods."""
    for signal in u.T:
        power = scipy.signal.periodogram(signal, window="hann")[1]
        peak = int(power.argmax())
        if peak > 2 and power[peak - 2 : peak + 3].sum() > _ONE_TONE * power.sum():
            return True
    return False
