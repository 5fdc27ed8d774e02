"""What an output does without the record's input: offset, initial state and drift."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arguments import Array
from .evidence import Prior
from .terms import VAGUE

#: Exponentials whose time constants are this far apart add up to any decay that does not ring.
_TIME_RATIO = 1.8
#: Half-waves of drift in an experiment. Faster drift is within the autoregression's reach.
_DRIFT_WAVES = 16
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
    poles : sequence of complex
        The oscillations that the initial state may start.
    """

    def __init__(self, longest: int, integrators: int, poles: Sequence[complex]) -> None:
        self.longest, self.powers = longest, np.arange(integrators + 1)
        self.times = _TIME_RATIO ** np.arange(-1, np.log(longest) / np.log(_TIME_RATIO))
        self.rates = np.log(np.array(poles, dtype=complex))
        self.waves = np.arange(1, min(_DRIFT_WAVES, longest // 8) + 1)
        self.prior = Prior.join(
            [
                Prior.fixed(np.full(len(self.powers), VAGUE * float(longest) ** integrators)),
                _power_law(self.times / np.sqrt(longest), 0.0),
                _power_law(self.waves, -2.0),  # a random walk
                Prior.fixed(np.ones(2 * len(poles))),
            ]
        )

    def values(self, span: range) -> Array:
        """Return the functions, (sample, function)."""
        time = np.arange(span.start, span.stop)[:, None]
        # Exponents are cut off, because arithmetic on numbers near underflow is very slow.
        decays = np.exp(-np.minimum(time / self.times, 100))
        ringing = np.exp(np.maximum(time * self.rates.real, -100) + 1j * time * self.rates.imag)
        share = time / self.longest
        drift = np.cos(np.pi * share * self.waves)
        return np.hstack([share**self.powers, decays, drift, ringing.real, ringing.imag])


def _power_law(sizes: Array, exponent: float) -> Prior:
    """Return variances that go with a power of the sizes, within about 1 of `exponent`."""
    logs = np.log(sizes)
    shape = np.c_[np.ones(len(logs)), logs]
    return Prior(_LEVEL[0] + exponent * logs, shape, np.diag([_LEVEL[1] ** -2, 1.0]))
