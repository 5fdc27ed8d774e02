"""Whether a record tells apart the effects of inputs that move almost together.

The inputs alone do not show that. A small difference between them may be a test of the plant's
weak direction, or the noise of two sensors on one signal. So each input is replaced in turn by
what the others predict of it, and the model's errors must then grow, in some band of frequencies.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ...arguments import Array
from ...data.iddata import IdData
from ...estimation.fit import output_weights
from ...estimation.hankel import lag_factor
from ...statespace.matrices import Matrices
from ...validation.response import fitted_response, judging_steps
from ..excitation import inputs_in_step, inseparable
from ..record import ScaledRecord
from ..subspace.horizons import MAX_LAGS

#: The factor by which the errors' power must grow. Losing the worse of two noisy copies of one
#: signal doubles it at most.
_GROWTH = 4.0
#: The bands are octaves of at least this many coefficients, so that chance seldom gives the factor.
_NARROWEST = 32
#: Errors below this fraction of an output's standard deviation are rounding.
_ROUNDING = 1e-6


def check_separation(
    record: ScaledRecord, data: IdData, model: Matrices, u0: Array, y0: Array
) -> list[str]:
    """Return a warning if inputs move together in `record`, and noise swamps their differences.

    `data` is that record at the rate and in the units of the model, which may be periodic.
    """
    if not (suspects := inputs_in_step(record)):
        return []
    u, y, steps = data.u - u0, data.y - y0, judging_steps(model, len(data))
    octaves = _NARROWEST * 2 ** np.arange(max(len(y) // _NARROWEST, 1).bit_length() - 1)

    def error_power(inputs: Array) -> Array:
        errors = (y - fitted_response(model, inputs, y, steps, data._breaks)[0]) * output_weights(y)
        # Unlike Fourier's, the cosine transform does not spread a drift over all the bands.
        spectrum = scipy.fft.dct(np.where(np.isnan(y), 0, errors), axis=0, norm="ortho")
        return np.add.reduceat(spectrum**2 + _ROUNDING**2, np.r_[0, octaves])

    with np.errstate(all="ignore"):
        limit = _GROWTH * error_power(u)
        if all((error_power(_without_own_part(u, k, data)) > limit).any() for k in suspects):
            return []
    return [inseparable(record, suspects)]


def _without_own_part(u: Array, channel: int, data: IdData) -> Array:
    """Return the inputs with one replaced by its regression on the others, earlier and later.

    A delayed or filtered copy of an input differs from it, but has no part of its own. The ends
    of each experiment, where the regression lacks samples, stay as they are.
    """
    inputs, mean, scale = u.shape[1], u.mean(axis=0), u.std(axis=0) + 1e-300
    reach = min(MAX_LAGS, max(map(len, data.experiments)) // (20 * inputs))
    spans = [span for span in data._spans if span.stop - span.start > 2 * reach]
    runs = [(u[span] - mean) / scale for span in spans]
    factor = lag_factor(runs, 2 * reach)
    # Its columns are the constant, the lags from 1 up, and then lag 0.
    columns = np.roll(1 + np.arange(len(factor) - 1).reshape(-1, inputs), 1, axis=0)
    others = np.delete(np.arange(inputs), channel)
    regressors = factor[:, np.r_[0, columns[:, others].ravel()]]
    solution = np.linalg.lstsq(regressors, factor[:, columns[reach, channel]], rcond=None)[0]
    taps, replaced = solution[1:].reshape(-1, len(others)).T, u.copy()
    for span, run in zip(spans, runs, strict=True):
        parts = (np.convolve(*pair, "valid") for pair in zip(run.T[others], taps, strict=True))
        inner = slice(span.start + reach, span.stop - reach)
        replaced[inner, channel] = mean[channel] + scale[channel] * (solution[0] + sum(parts))
    return replaced
