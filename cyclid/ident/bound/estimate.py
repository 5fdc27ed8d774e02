"""The error bound of a model, from a record.

Each output gets a Bayesian estimate of its responses that assumes no order (`regression`). The
radius is that estimate's distance from the model, plus a band that holds the posterior at all
frequencies at once. This is model error modelling (Reinelt, Garulli and Ljung 2002), with the
prior on the whole plant: a prior on the error alone would shrink to nothing for a model that fits,
also at frequencies that the input left out.
"""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...data.iddata import IdData
from ...models.envelope import frequency_grid, upper_envelope
from ...models.errorbound import ErrorBound
from ...models.matrices import Matrices
from ...threads import one_thread
from .background import Background
from .band import simultaneous_band
from .centre import Structure, structure_of
from .regression import Experiment, Regression
from .terms import Integrators, Ramps, Resonance, Term

#: An output needs this many samples, after the dead time, to tell noise from response at all.
_FEWEST_SAMPLES = 30
#: The longest impulse response, in samples. A plant that is slower still is sampled too fast.
_MAX_MEMORY = 30_000
#: Knots for each factor e in lag: shared by the inputs, and the limits for one input.
_KNOTS, _KNOT_LIMITS = 64, (16, 32)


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
    fits = []
    for output in range(data.y.shape[1]):
        fit = _fit_output(data, output, structure, feedback)
        if isinstance(fit, str):
            return fit
        fits.append(fit)

    def radii(angles: Array) -> Array:
        rows = []
        for (fit, units), own in zip(fits, centre.response(angles).swapaxes(0, 1), strict=True):
            middle, width = simultaneous_band(fit, angles, confidence ** (1 / len(fits)))
            rows.append(np.abs(middle * units - own) + width * units)
        return np.stack(rows, axis=1)

    poles = [term.pole for fit, _ in fits for _, term in fit.terms if isinstance(term, Resonance)]
    memory = min(max(fit.background.longest for fit, _ in fits), _MAX_MEMORY)
    grid = frequency_grid(np.r_[structure.poles, poles], centre.order, memory)
    envelope = upper_envelope(radii, grid, structure.integrators)
    words = _assumptions(structure, feedback)
    return ErrorBound(confidence, data.dt, words, *envelope, structure.integrators)


def _assumptions(structure: Structure, feedback: bool) -> str:
    stable = "stable but for the model's integrators" if structure.integrators.any() else "stable"
    loop = "the loop has a delay of a sample or more" if feedback else "the loop was open"
    return (
        f"the plant is linear, {stable}, and as it was during the record; {loop}; "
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
