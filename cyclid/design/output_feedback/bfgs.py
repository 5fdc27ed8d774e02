"""BFGS with a weak Wolfe line search, which also copes with kinks and with forbidden regions.

The method is that of Lewis and Overton (2013), "Nonsmooth optimization via quasi-Newton methods".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ...arguments import Array

#: The value and the gradient; infinity and None where the point is not allowed.
Objective: TypeAlias = Callable[[Array], tuple[float, Any]]

_STEPS = 60
#: The metric is worked out afresh after this many steps, or more if there are many unknowns.
_RESTART = 10


def minimise(
    objective: Objective,
    start: Array,
    first_metric: Callable[[Array], Array],
    tick: Callable[[], Any],
    gain: float = 1e-4,
) -> tuple[Array, float]:
    """Descend until ten steps bring less than `gain`. SciPy cannot step back from infinity."""

    def evaluate(x: Array) -> tuple[float, Array]:
        try:
            with np.errstate(all="ignore"):
                value, gradient = objective(x.reshape(start.shape))
        except np.linalg.LinAlgError:
            return np.inf, x
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient.ravel()) if usable else (np.inf, x)

    x = start.ravel()
    value, gradient = evaluate(x)
    history = [value]
    while np.isfinite(value) and len(history) <= _STEPS:
        tick()
        if len(history) % max(_RESTART, x.size // 8) == 1:
            with np.errstate(all="ignore"):
                metric = first_metric(x.reshape(start.shape))
        direction = -metric @ gradient
        slope, low, high, length, accepted = gradient @ direction, 0.0, np.inf, 1.0, None
        for _ in range(20):
            new_value, new_gradient = evaluate(x + length * direction)
            if new_value < value + 1e-4 * length * min(slope, 0):
                low, accepted = length, (new_value, new_gradient)
                if new_gradient @ direction > 0.9 * slope:
                    break
            else:
                high = length
            length = 3 * low if np.isinf(high) else (low + high) / 2 if low else high / 4
        if accepted is None:
            break
        step, turn = low * direction, accepted[1] - gradient
        x, (value, gradient) = x + step, accepted
        if (curvature := step @ turn) > 0:
            image = metric @ turn / curvature
            half = np.outer(step, (1 + turn @ image) / (2 * curvature) * step - image)
            metric = metric + half + half.T
        history.append(value)
        if len(history) > 10 and history[-11] - value < gain:
            break
    return x.reshape(start.shape), value
