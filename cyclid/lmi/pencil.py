"""LMIs as the arrays of coefficients that a solver takes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arguments import Array


class Pencil(NamedTuple):
    """Minimise cost' x subject to constants[f][i] + sum_k x_i[k] slopes[f][i, k] >= 0.

    f counts the LMIs of a vertex and i the vertices. x holds the `shared` unknowns, then each
    vertex's own; x_i is the shared ones followed by those of vertex i.
    """

    constants: list[Array]
    slopes: list[Array]
    shared: int
    cost: Array

    @property
    def nvertices(self) -> int:
        """The number of vertices."""
        return len(self.constants[0])

    def spread(self, x: Array) -> Array:
        """Return x_i for each vertex, one a row."""
        common = x[None, : self.shared].repeat(self.nvertices, axis=0)
        return np.hstack([common, x[self.shared :].reshape(self.nvertices, -1)])

    def gather(self, rows: Array) -> Array:
        """Apply the transpose of `spread`."""
        return np.concatenate([rows[:, : self.shared].sum(axis=0), rows[:, self.shared :].ravel()])

    def dense_slopes(self) -> list[Array]:
        """Return each block's slopes by all of x, in the order of the constants."""
        places, blocks = self.spread(np.arange(len(self.cost))), []
        for family in self.slopes:
            for slope, place in zip(family, places, strict=True):
                blocks.append(np.zeros((len(self.cost), *slope.shape[1:])))
                blocks[-1][place] = slope
        return blocks

    def adjoint(self, duals: list[Array]) -> Array:
        """Return the inner products of each unknown's slopes with `duals`."""
        products = (
            slope.reshape(*slope.shape[:2], -1) @ dual.reshape(self.nvertices, -1, 1)
            for slope, dual in zip(self.slopes, duals, strict=True)
        )
        return self.gather(np.sum(list(products), axis=0)[..., 0])
