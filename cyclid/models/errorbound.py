"""A bound, frequency by frequency, on how far the plant is from a polytope's centre."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Array, real_array
from .matrices import Matrices


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """How far the plant may be from the centre, whatever its order. See `PolytopicSS.errorbound`.

    Attributes
    ----------
    confidence : float
        The probability with which the plant lies within the bound.
    dt : float or True
        The sample time.
    assumptions : str
        What the bound takes for granted, in plain words.
    """

    confidence: float
    dt: Any
    assumptions: str
    # Plant minus centre is left(z) E(z) right(z), and entry (i, j) of E is a stable system, of
    # magnitude at most _radii[:, i, j], divided by (1 - 1/z) ** _integrators[i]. The radii are
    # linear between the angles, which rise from 0 to pi. A side that is None is the identity.
    _angles: Array
    _radii: Array
    _integrators: Array
    _left: Matrices | None = None
    _right: Matrices | None = None

    def radius(self, omega: Any) -> Array:
        """Return the bound on the largest singular value of plant minus centre.

        Parameters
        ----------
        omega : array_like
            Frequencies, in radians per unit of time.

        Returns
        -------
        ndarray
            One value a frequency, in the record's units.
        """
        omega = real_array(omega, "omega")
        angles = np.abs(np.angle(np.exp(1j * float(self.dt) * omega.ravel())))
        sizes = self._entries(angles)
        if self._left is not None:
            sizes = np.abs(self._left.response(angles)) @ sizes
        if self._right is not None:
            sizes = sizes @ np.abs(self._right.response(angles))
        return np.linalg.norm(sizes, 2, axis=(1, 2)).reshape(omega.shape)

    def _entries(self, angles: Array) -> Array:
        """Return the bounds (frequency, row, column) on the entries of E."""
        flat = self._radii.reshape(len(self._angles), -1).T
        radii = np.array([np.interp(angles, self._angles, each) for each in flat]).T
        steps = np.maximum(2 * np.sin(angles / 2), 1e-30)[:, None] ** self._integrators
        return radii.reshape(-1, *self._radii.shape[1:]) / steps[:, :, None]

    def _between(self, left: Matrices | None, right: Matrices | None) -> ErrorBound:
        """Return the bound of left * plant * right, for fixed systems."""
        return replace(self, _left=_product(left, self._left), _right=_product(self._right, right))


def _product(after: Matrices | None, before: Matrices | None) -> Matrices | None:
    if after is None or before is None:
        return before if after is None else after
    corner = np.zeros((before.order, after.order))
    return Matrices(
        np.block([[before.A, corner], [after.B @ before.C, after.A]]),
        np.vstack([before.B, after.B @ before.D]),
        np.hstack([after.D @ before.C, after.C]),
        after.D @ before.D,
    )


class DeferredBound:
    """An error bound that is worked out on first use, or the reason why there is none."""

    def __init__(self, source: Callable[[], ErrorBound | str] | ErrorBound | str) -> None:
        self._source = source

    @cached_property
    def outcome(self) -> ErrorBound | str:
        """The bound, or a sentence that says why there is none."""
        return self._source() if callable(self._source) else self._source

    def then(self, step: Callable[[ErrorBound], ErrorBound | str]) -> DeferredBound:
        """Return the bound that `step` makes of this one, without working either out."""
        return DeferredBound(lambda: own if isinstance(own := self.outcome, str) else step(own))

    def __reduce__(self) -> tuple[Any, ...]:
        # Working the bound out now keeps the record out of the pickle.
        return DeferredBound, (self.outcome,)


#: What a set has that no record stands behind.
NO_BOUND = DeferredBound("The set was not identified from a record.")
