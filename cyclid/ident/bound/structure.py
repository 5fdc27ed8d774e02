"""What the error bound takes from the model: its poles, integrators and dead times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...statespace.envelope import count_integrators, inner_poles
from ...statespace.matrices import Matrices
from .terms import shown_by

#: A mode with less damping than this turns too far between late knots for the FIR basis to follow,
_LIGHT_DAMPING = 0.2
#: unless its time constant is below this many samples, so that it ends while knots are dense.
_BRIEF = 8.0


class Structure(NamedTuple):
    """A model's poles other than integrators, and what each output has of these."""

    poles: Array
    integrators: Array  # (output,)
    delays: Array  # the first lag with a response, (output, input)

    @property
    def modes(self) -> Array:
        """The poles that last beyond a few samples, one of each complex pair."""
        return self.poles[(self.poles.imag >= 0) & (np.abs(self.poles) > 0.5)]

    def resonances(self, samples: int) -> list[complex]:
        """Return the modes that ring long, but none longer than a record can show."""
        rates = np.log(self.modes)
        light = -rates.real < np.minimum(_LIGHT_DAMPING * np.abs(rates), 1 / _BRIEF)
        return [shown_by(samples, pole) for pole in self.modes[light]]


def structure_of(model: Matrices, dead_time: Sequence[int] = (0,)) -> Structure | None:
    """Return the structure of a model behind a dead time; None if it is unstable or undamped."""
    poles = inner_poles(_driven_part(model))
    if poles is None:
        return None
    lowest = np.abs(poles - 1).min(initial=1.0) / 100
    return Structure(poles, count_integrators(model.response, lowest), _delays(model) + dead_time)


def _driven_part(model: Matrices) -> Matrices:
    """Drop the states that no input is connected to, such as those that follow drift."""
    driven = model.B.any(axis=1)
    while (more := model.A[:, driven].any(axis=1) & ~driven).any():
        driven |= more
    return Matrices(model.A[np.ix_(driven, driven)], model.B[driven], model.C[:, driven], model.D)


def _delays(model: Matrices) -> Array:
    markov, state = [model.D], model.B
    for _ in range(model.order):
        markov.append(model.C @ state)
        state = model.A @ state
    sizes = np.abs(markov)
    # A channel without any response gets the usual single sample.
    return np.where(sizes.any(axis=0), np.argmax(sizes > 1e-9 * sizes.max(axis=0), axis=0), 1)
