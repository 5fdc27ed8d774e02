"""Standardised records, and the way back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Array
from ..data.iddata import IdData
from ..models.matrices import Matrices


@dataclass(frozen=True)
class Scaled:
    """A record whose channels have mean 0 and variance 1.

    Taking off the means leaves a constant in the model's equations, so every model of a scaled
    record has one more input, last, that is always 1.
    """

    z: Array  # (T, m + q): the inputs, then the outputs
    ninputs: int
    mean: Array
    scale: Array
    labels: tuple[str, ...]

    @classmethod
    def of(cls, data: IdData) -> Scaled:
        """Standardise a record."""
        z = np.empty((len(data), data.u.shape[1] + data.y.shape[1]))
        mean, scale = np.empty((2, z.shape[1]))
        for index, channel in enumerate([*data.u.T, *data.y.T]):
            peak = np.abs(channel).max() or 1.0  # dividing first keeps the squares in range
            centred = channel / peak
            level = centred.sum() / len(z)
            centred -= level
            spread = np.sqrt(centred @ centred / len(z)) or 1.0
            np.multiply(centred, 1 / spread, out=z[:, index])
            mean[index], scale[index] = peak * level, peak * spread
        return cls(z, data.u.shape[1], mean, scale, (*data.input_labels, *data.output_labels))

    def __len__(self) -> int:
        return len(self.z)

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return self.z.shape[1] - self.ninputs

    @property
    def u(self) -> Array:
        """The inputs."""
        return self.z[:, : self.ninputs]

    @property
    def y(self) -> Array:
        """The outputs."""
        return self.z[:, self.ninputs :]

    @property
    def input_scale(self) -> Array:
        """The inputs' standard deviations."""
        return self.scale[: self.ninputs]

    @property
    def output_scale(self) -> Array:
        """The outputs' standard deviations."""
        return self.scale[self.ninputs :]

    def part(self, start: int, stop: int) -> Scaled:
        """Return some of the samples, on the same scales."""
        return Scaled(self.z[start:stop], self.ninputs, self.mean, self.scale, self.labels)

    def liveliest(self, length: int) -> Scaled:
        """Return the stretch of at most `length` samples in which the inputs vary most."""
        count = len(self) // length
        if count < 2:
            return self.part(0, length if count else len(self))
        starts = np.linspace(0, len(self) - length, min(count, 8)).astype(int)
        start = max(starts, key=lambda first: self.u[first : first + length].var(axis=0).min())
        return self.part(start, start + length)

    def physical(self, model: Matrices) -> Matrices:
        """Drop the constant input of a model or stack, and restore the record's units."""
        return without_constant(model).rescale(self.input_scale, self.output_scale)


def without_constant(model: Matrices) -> Matrices:
    """Drop the constant input of a model or stack."""
    return Matrices(model.A, model.B[..., :-1], model.C, model.D[..., :-1])
