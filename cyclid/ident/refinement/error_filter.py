"""The noise model of Box and Jenkins (1970), as an autoregression of each output's errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...estimation.autoregression import whitening_taps
from ...estimation.linalg import VARIANCE_FLOOR

#: The longest autoregression, and the samples that each of its lags needs.
_NOISE_LAGS, _SAMPLES_PER_LAG = 10, 30


class Weight(NamedTuple):
    """The filter that one output's errors pass through."""

    taps: Array
    head: float  # the weight of the first samples, which have too short a past to be filtered

    def __call__(self, rows: Array) -> Array:
        """Filter each row."""
        if self is UNWEIGHTED:
            return rows
        lags = len(self.taps) - 1
        if lags == 0 or rows.shape[-1] <= lags:
            return rows * self.head
        # One convolution serves all the rows: where they run into each other is overwritten.
        white = np.convolve(rows.ravel(), self.taps)[: rows.size].reshape(rows.shape)
        white[..., :lags] = self.head * rows[..., :lags]
        return white


UNWEIGHTED = Weight(np.ones(1), 1.0)


def noise_lags(count: int) -> int:
    """Return the longest autoregression that `count` errors support."""
    return min(count // _SAMPLES_PER_LAG, _NOISE_LAGS)


def noise_weight(errors: Array, lags: int) -> Weight:
    """Return the filter that makes one output's errors white, with unit variance."""
    head = (errors @ errors / len(errors) + VARIANCE_FLOOR) ** -0.5
    taps = whitening_taps(errors[:, None], lags).ravel() if lags else np.array([head])
    return Weight(taps, float(head if len(taps) > 1 else taps[0]))
