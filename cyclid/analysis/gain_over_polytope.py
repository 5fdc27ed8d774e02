"""A loop's largest gain, at each frequency, over a whole polytope, without LMIs.

About the centre the loop is z = M w + N p with p = F p + H w, where F and H are affine in the
weights of the vertices. The size of p is the rank of the vertices' differences, so a dead time does
not add to it. In a norm chosen for each frequency, let v be the largest eigenvalue of (F + F*) / 2,
which is convex and so greatest at a vertex. If v < 1, then I - F is invertible all over the set,
with an inverse no larger than 1 / (1 - v). No pole can then cross the unit circle, and the set is
as stable as its centre (zero exclusion: Barmish 1994, "New Tools for Robustness of Linear
Systems"). The gain is that of

    M + N H + N F H + N F F inv(I - F) H.

The first three terms are a quadratic on the simplex, which lies in the hull of its Bernstein
coefficients, one for each pair of vertices. The last is bounded by the norms of its factors.
Where that is too coarse, the polytope is cut in two along an edge, and each half is dealt with
about its own centre (branch and bound).
"""

from __future__ import annotations

import heapq
from itertools import count

import numpy as np

from ..arguments import Array
from ..models.matrices import Matrices
from .coordinates import unit_scales
from .frequency_sweep import Response, Sweep, in_batches, largest_gains, resolving_grid, sweep
from .loops import Loop
from .norms import STABLE_BELOW

#: With more vertices than this the pairs are too many, and the series stops one term sooner.
_MAX_PAIRED = 24
#: Terms of the series that chooses the norm. Any norm is sound; more terms gain little.
_NORM_TERMS = 3
#: Below this, the Frobenius norm of F stands in for v, which costs eigenvalues.
_SMALL_RATIO = 0.2
#: Cutting stops when the bound is within this factor of a gain that is attained.
_NEAR_ENOUGH = 1.02
#: The most cuts, and the most work for them in states² times vertices: some seconds on one core.
_MAX_CUTS, _MAX_WORK = 100, 3e6


def peak_over_polytope(loop: Loop, enough: float = 0.0) -> tuple[float, float]:
    """Return a bound on the H-infinity norm over the polytope, and a gain that is attained.

    The bound is infinite without a proof of stability, and both are if an unstable point was met.
    Cutting stops once the bound is `enough` or lower.
    """
    pieces: list[tuple[float, float, int, Matrices, tuple[int, int]]] = []
    attained, serial, halves = 0.0, count(), [loop.plant]
    allowed = min(_MAX_CUTS, _MAX_WORK / (loop.nvertices * (loop.order + 20) ** 2))
    for cuts in count():
        for plant in halves:
            part = LoopOverPolytope(Loop(plant, loop.K))
            if not np.abs(part.poles).max(initial=0) < STABLE_BELOW:
                return np.inf, np.inf
            peak, angles, values = part.sweep()
            attained = max(attained, float(values[:, 2].max()))
            edge = part.longest_edge(angles[values[:, int(np.isinf(peak))].argmax()])
            heapq.heappush(pieces, (-peak, -values[:, 1].max(), next(serial), plant, edge))
        peak = -pieces[0][0]
        if (peak < np.inf and peak <= max(enough, _NEAR_ENOUGH * attained)) or cuts >= allowed:
            break
        *_, plant, edge = heapq.heappop(pieces)
        blocks = np.stack([plant.block()] * 2)
        blocks[(0, 1), edge] = blocks[0, list(edge)].mean(axis=0)
        halves = [Matrices.split(block, plant.order) for block in blocks]
    return peak, attained


class LoopOverPolytope:
    """The closed loop at the centre with the vertices pulled out. Its `poles` must be stable."""

    def __init__(self, loop: Loop) -> None:
        centre, feedback = loop.pulled_out()
        self.shape, (self._count, self._size) = loop.shape, feedback.shape[:2]
        block = np.vstack([centre, *feedback])
        posed = np.isfinite(block).all()
        self._response = Response(Matrices.split(np.nan_to_num(block), loop.order))
        self.poles = self._response.poles if posed else np.array([np.inf])

    def sweep(self) -> Sweep:
        """Bound the H-infinity norm over the polytope."""
        return sweep(self.gains, resolving_grid(self.poles))

    def gains(self, angles: Array) -> Array:
        """Return columns of the bound, of v, and of a gain that a vertex or the centre attains."""
        width = self._size + sum(self.shape)
        pairs = min(self._count, _MAX_PAIRED) * self.shape[0]
        return in_batches(self._gains, angles, self._count * width * (4 * width + pairs))

    def longest_edge(self, angle: float) -> tuple[int, int]:
        """Return two vertices whose F lie far apart at that angle."""
        if not self._size:
            return 0, 0
        F = self._parts(np.array([angle]))[3][0]
        first = int(np.linalg.norm(F, axis=(1, 2)).argmax())
        return first, int(np.linalg.norm(F - F[first], axis=(1, 2)).argmax())

    def _parts(self, angles: Array) -> tuple[Array, Array, Array, Array]:
        """Return M, N, H and F, by frequency and vertex, in the coordinates of each one's norm."""
        (outputs, inputs), response = self.shape, self._response(angles)
        M, N = response[:, None, :outputs, :inputs], response[:, None, :outputs, inputs:]
        rest = response[:, outputs:].reshape(len(angles), self._count, self._size, -1)
        root = _norm_for(rest[..., inputs:], rest[..., :inputs])[:, None]
        rest = np.linalg.inv(root) @ rest
        return M, N @ root, rest[..., :inputs], rest[..., inputs:] @ root

    def _gains(self, angles: Array) -> Array:
        if not self._size:
            return np.outer(largest_gains(self._response(angles)), [1, 0, 1])
        M, N, H, F = self._parts(angles)
        centre = largest_gains(M[:, 0])
        ratio = np.linalg.norm(F, axis=(2, 3))
        large = ratio > _SMALL_RATIO
        ratio[large] = np.linalg.eigvalsh(F[large] + F[large].conj().mT)[:, -1] / 2
        ratio = ratio.max(axis=1)
        F[ratio >= 1] = 0
        reach = largest_gains(H).max(axis=1) / np.where(ratio < 1, 1 - ratio, 1.0)
        linear, NF = M + N @ H, N @ F
        bound = largest_gains(linear).max(axis=1) + largest_gains(NF).max(axis=1) * reach
        if self._count <= _MAX_PAIRED:
            quadratic = _pair_means(linear[:, :, None] + _products(NF, H))
            bound = np.minimum(bound, quadratic + _pair_means(_products(NF, F)) * reach)
        attained = largest_gains(M + N @ np.linalg.solve(np.eye(self._size) - F, H)).max(axis=1)
        attained = np.where(ratio < 1, np.maximum(attained, centre), centre)
        return np.column_stack([np.where(ratio < 1, bound, np.inf), ratio, attained])


def _norm_for(F: Array, H: Array) -> Array:
    """Return R such that F and H are small, and of even size, in the coordinates inv(R) p."""
    frequencies, count, size, _ = F.shape

    def mean_product(first: Array, second: Array) -> Array:
        first, second = (M.swapaxes(1, 2).reshape(frequencies, size, -1) for M in (first, second))
        return first @ second.conj().mT / count

    def padded(gram: Array) -> Array:
        diagonal = np.einsum("fii->fi", gram).real
        least = 1e-20 * unit_scales(diagonal.max(axis=1, keepdims=True))
        return gram + (1e-9 * diagonal + least)[:, None] * np.eye(size)

    # Were this series summed, each F would have a norm below 0.71 in a set of up to 8 vertices.
    gram = start = padded(mean_product(H, H))
    for _ in range(_NORM_TERMS):
        gram = start + 2 * min(count, 8) * mean_product(F @ gram[:, None], F)
    return np.linalg.cholesky(padded(gram))


def _products(first: Array, second: Array) -> Array:
    """Return first[f, i] @ second[f, j] at [f, i, j]."""
    (frequencies, count, rows, inner), columns = first.shape, second.shape[-1]
    wide = second.swapaxes(1, 2).reshape(frequencies, inner, count * columns)
    product = first.reshape(frequencies, count * rows, inner) @ wide
    return product.reshape(frequencies, count, rows, count, columns).swapaxes(2, 3)


def _pair_means(terms: Array) -> Array:
    """Return the largest gain of (terms[f, i, j] + terms[f, j, i]) / 2 at each f."""
    first, second = np.triu_indices(terms.shape[1])
    return largest_gains(terms[:, first, second] + terms[:, second, first]).max(axis=1) / 2
