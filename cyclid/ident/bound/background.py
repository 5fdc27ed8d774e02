"""What an output does without the record's input: offset, initial state and drift."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...arguments import Array
from .evidence import Prior
from .terms import VAGUE, orthonormal_outputs

#: Exponentials whose time constants are this far apart add up to any decay that does not ring.
_TIME_RATIO = 1.8
#: Half-waves of drift in an experiment. Faster drift is within the autoregression's reach.
_DRIFT_WAVES = 40
#: Mean and standard deviation of a log variance, for an output of size 1.
_LEVEL = (-4.0, 5.0)


class Background:
    """Functions of time, with coefficients of their own in each experiment.

    Parameters
    ----------
    longest : int
        The samples in the longest experiment.
    integrators : int
        Each turns the input's unknown offset into a further power of time.
    poles : ndarray
        The model's, one of each complex pair. The initial state decays mostly along these, and
        exponentials of all speeds take what they miss.
    """

    def __init__(self, longest: int, integrators: int, poles: Array) -> None:
        self.longest, self.integrators = longest, integrators
        self.powers = np.arange(integrators + 1)
        self.times = _TIME_RATIO ** np.arange(-1, np.log(longest) / np.log(_TIME_RATIO))
        self.waves = np.arange(1, min(_DRIFT_WAVES, longest // 12) + 1)
        self.real_poles = np.count_nonzero(poles.imag == 0)
        self.poles = poles[np.argsort(poles.imag != 0, kind="stable")]
        modes = 2 * len(poles) - self.real_poles
        self.prior = Prior.join(
            [
                Prior.fixed(np.full(len(self.powers), VAGUE * float(longest) ** integrators)),
                _power_law(self.times / np.sqrt(longest), 0.0),
                _power_law(self.waves, -2.0),  # a random walk
                Prior.common(modes, 0.0, _LEVEL[1]),
            ]
        )

    def values(self, spans: Sequence[range]) -> Iterator[Array]:
        """Yield the functions, (sample, function), over consecutive spans."""
        # The tiny constant keeps the decays from underflow, where arithmetic is very slow.
        pulses = (np.where(np.arange(span.start, span.stop), 1e-40, 1.0) for span in spans)
        for span, modes in zip(spans, orthonormal_outputs(self.poles, pulses), strict=True):
            time = np.arange(span.start, span.stop)[:, None]
            decays = np.exp(-np.minimum(time / self.times, 100))
            share = time / self.longest
            drift = np.cos(np.pi * share * self.waves)
            free = modes.real, modes[:, self.real_poles :].imag
            yield np.hstack([share**self.powers, decays, drift, *free])


def _power_law(sizes: Array, exponent: float) -> Prior:
    """Return variances that go with a power of the sizes, within about 1 of `exponent`."""
    logs = np.log(sizes)
    shape = np.c_[np.ones(len(logs)), logs]
    return Prior(_LEVEL[0] + exponent * logs, shape, np.diag([_LEVEL[1] ** -2, 1.0]))
