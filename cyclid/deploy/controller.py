"""A design, run sample by sample in the rig's own units."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array, real_array
from ..design.result import Design
from ..errors import DataError
from .law import control_law


class Controller:
    """Run a design on a rig: call `step` once a sample.

    Signals are in the units of the record, offsets included. The controller starts at rest at the
    operating point ``design.plant.u0``. The certificate is for the loop within its limits.

    Parameters
    ----------
    design : Design
        The whole result of a design function. State feedback runs as u = u0 + K (y - r), and only
        where the model's states are its outputs.
    limits : (low, high), optional
        The range of the inputs. Each side is a number, None, or a list with one entry for each
        input. At a limit the state does not wind up.
    measures : {"output", "error"}, optional
        For a design by `polyhinfsyn`, what the generalized plant's measurements are: y, so that
        K gets y - r, or r - y. By default "error" for a plant from `augw`, and else "output".

    Attributes
    ----------
    dt : float or True
        The time between two calls of `step`.

    Examples
    --------
    >>> import cyclid as cy
    >>> P = cy.polyss([(0.9, 0.1, 1, 0)], dt=1, u0=40, y0=55)
    >>> controller = cy.Controller(cy.polypid(P), limits=(0, 100))
    >>> controller.step(55, 55), controller.step(90, 55)
    (40.0, 100.0)
    """

    def __init__(self, design: Design, *, limits: Any = None, measures: str | None = None) -> None:
        self._law = control_law(design, limits, measures)
        self.dt = design.plant.dt
        self.reset()

    def reset(self, u: Any = None) -> None:
        """Start again, without a bump, from the input that is now applied.

        While r equals y, `step` then returns this input. An r that differs acts as a step of the
        set point.

        Parameters
        ----------
        u : float or array_like, optional
            One value for each input, or one for all. By default the operating point.
        """
        law = self._law
        rest = law.u0 if u is None else _signal(real_array(u, "u"), "u", law.inputs, shared=True)
        self._rest = self._last = np.clip(rest, law.low, law.high)
        self._state = np.zeros(law.K.order)

    def step(self, r: Any, y: Any) -> Any:
        """Return the input to apply now.

        If a value is NaN, infinite or None, the last input is returned and the state is kept.

        Parameters
        ----------
        r : float or array_like
            The set point of each output, or one for all.
        y : float or array_like
            The reading of each output.

        Returns
        -------
        float or ndarray
            A float if `y` is a number and there is one input; else one entry for each input.
        """
        law, (A, B, C, D) = self._law, self._law.K
        r, y = real_array(r, "r", finite=False), real_array(y, "y", finite=False)
        with np.errstate(all="ignore"):
            error = _signal(r, "r", law.outputs, shared=True) - _signal(y, "y", law.outputs)
            wanted = self._rest + (C @ self._state + D @ error)
            u = np.clip(wanted, law.low, law.high)
            state = self._state + (A @ self._state + B @ error + law.L @ (u - wanted))
        if np.isfinite(np.concatenate([error, wanted, state])).all():
            self._state, self._last = state, u
        return float(self._last[0]) if y.ndim == 0 and len(u) == 1 else self._last.copy()

    def __repr__(self) -> str:
        law = self._law
        return f"<Controller of order {law.K.order}: {law.outputs} -> {law.inputs}, dt={self.dt}>"


def _signal(values: Array, name: str, channels: list[str], *, shared: bool = False) -> Array:
    if values.size != len(channels) and not (shared and values.size == 1):
        raise DataError(f"{name} has {values.size} values. Give one for each of {channels}.")
    return np.broadcast_to(values.ravel(), len(channels))
