"""The error bound of a model, from a record.

Each output gets a Bayesian estimate of its responses that assumes no order (`regression`). The
radius is that estimate's distance from the model, plus a band that holds the posterior at all
frequencies at once. This is model error modelling (Reinelt, Garulli and Ljung 2002), with the
prior on the whole plant: a prior on the error alone would shrink to nothing for a model that fits,
also at frequencies that the input left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...data.iddata import IdData
from ...models.errorbound import ErrorBound
from ...models.matrices import Matrices
from ...threads import one_thread
from .background import Background
from .band import Band, frequency_grid, simultaneous_band, upper_envelope, with_midpoints
from .centre import Structure, structure_of
from .regression import Experiment, Regression
from .terms import Integrators, Ramps, Resonance, Term

#: An output needs this many samples, after the dead time, to tell noise from response at all.
_FEWEST_SAMPLES = 30
#: The longest impulse response, in samples. A plant that is slower still is sampled too fast.
_MAX_MEMORY = 30_000
#: Knots for each factor e in lag: shared by the inputs, and the limits for one input.
_KNOTS, _KNOT_LIMITS = 64, (16, 32)


class Estimate(NamedTuple):
    """Discs (angle, output, input) that hold a plant's responses, in the record's units."""

    angles: Array
    band: Band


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
    estimate = estimate_responses(data, structure, feedback, confidence)
    if isinstance(estimate, str):
        return estimate
    angles, (middle, width) = estimate
    radii = np.abs(middle - structure.response(angles)) + width
    radii *= ((2 * np.sin(angles / 2))[:, None] ** structure.integrators)[:, :, None]
    nodes, radii = upper_envelope(angles, radii)
    words = assumptions(structure, feedback)
    return ErrorBound(confidence, data.dt, words, nodes, radii, structure.integrators)


def assumptions(structure: Structure, feedback: bool) -> str:
    """Return what a bound from a record takes for granted."""
    stable = "stable but for the model's integrators" if structure.integrators.any() else "stable"
    loop = "the feedback acts through the plant's delay" if feedback else "the loop was open"
    return (
        f"the plant is linear, {stable}, and as it was during the record; {loop}; "
        "and no sharp resonance hides where the input was weak"
    )


@one_thread
def estimate_responses(
    data: IdData, structure: Structure, feedback: bool, confidence: float
) -> Estimate | str:
    """Return discs that hold the plant's responses, or the reason why there are none."""
    fits = []
    for output in range(data.y.shape[1]):
        fit = _fit_output(data, output, structure, feedback)
        if isinstance(fit, str):
            return fit
        fits.append(fit)
    poles = [term.pole for fit, _ in fits for _, term in fit.terms if isinstance(term, Resonance)]
    memory = min(max(fit.background.longest for fit, _ in fits), _MAX_MEMORY)
    angles = with_midpoints(frequency_grid(memory, np.r_[structure.poles, poles]))
    each = confidence ** (1 / len(fits))
    bands = [np.array(simultaneous_band(fit, angles, each)) * units for fit, units in fits]
    middle, width = np.stack(bands, axis=2)
    return Estimate(angles, Band(middle, width.real))


def _fit_output(
    data: IdData, output: int, structure: Structure, feedback: bool
) -> tuple[Regression, Array] | str:
    """Return one output's regression, and the units of its responses."""
    delays, integrators = structure.delays[output], int(structure.integrators[output])
    parts = []
    for record in getattr(data, "experiments", [data]):
        y = record.y[:, output].copy()
        y[: delays.max()] = np.nan  # these answer to inputs from before the record
        if np.isfinite(y).any():
            parts.append(Experiment(record.u - record.u[0], y - np.nanmean(y)))
    name = data.output_labels[output]
    if sum(np.isfinite(part.y).sum() for part in parts) < _FEWEST_SAMPLES:
        return (
            f"Output {name!r} has fewer than {_FEWEST_SAMPLES} samples after the dead time, too "
            "few for an error bound. Record for longer."
        )
    input_sizes = np.max([part.u.std(axis=0) for part in parts], axis=0)
    size = max(np.nanstd(part.y) for part in parts)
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
    density = float(np.clip(_KNOTS / len(delays), *_KNOT_LIMITS))
    terms: list[tuple[int, Term]] = []
    for j, delay in enumerate(delays):
        first = min(delay, 1) if feedback else 0
        terms.append((j, Ramps(first, delay, min(longest, _MAX_MEMORY), density)))
        terms += [(j, Resonance(pole, delay)) for pole in structure.resonances(longest)]
        if integrators:
            terms.append((j, Integrators(integrators, delay)))
    fit = Regression(parts, terms, Background(longest, integrators, structure.oscillations))
    fit.fit()
    return fit, size / input_sizes
