"""The state-space polytope of fitted process models."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ...arguments import Array
from ...models.matrices import Matrices
from .kinds import Kind
from .standard_errors import OutputEstimate

#: The vertices are the ends of the axes of the parameters' confidence ellipsoid at this level.
_CONFIDENCE = 0.95
#: An axis is cut where it changes a lag by a factor of two: the matrices are then far from linear
#: in the parameters, and a vertex could be unstable. A dead time changes by its own size, or by a
#: few samples.
_LONGEST_AXIS, _FEW_SAMPLES = np.log(2), 3.0

#: The shapes (m, entries) and gains (m, 1 or 2) of one output.
Channels = tuple[Array, Array]


def process_vertices(kind: Kind, estimates: Sequence[OutputEstimate]) -> Matrices:
    """Return vertices in pairs about the fitted model, which is their mean."""
    centre = [(estimate.shapes, estimate.gains) for estimate in estimates]
    pairs = [
        [[*centre[:row], end, *centre[row + 1 :]] for end in ends]
        for row, estimate in enumerate(estimates)
        for ends in _axis_ends(kind, estimate)
    ]
    models = [centre, *(model for pair in pairs for model in pair)]
    delays = [[kind.delay(shape) for shape in shapes] for model in models for shapes, _ in model]
    registers = np.ceil(delays).max(axis=0).astype(int)
    middle, *ends = (_realised(kind, model, registers) for model in models)
    blocks = np.array([end.block() for end in ends])
    offsets = (blocks[::2] - blocks[1::2]) / 2
    return Matrices.split(middle.block() + np.concatenate([offsets, -offsets]), middle.order)


def _axis_ends(kind: Kind, estimate: OutputEstimate) -> list[list[Channels]]:
    shapes, gains = estimate.shapes, estimate.gains
    count = shapes.size + gains.size
    covariance = estimate.covariance[:count, :count]
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    axes = (vectors * np.sqrt(chdtri(count, 1 - _CONFIDENCE) * np.maximum(values, 0))).T * scale
    reach = np.full(shapes.shape, _LONGEST_AXIS)
    reach[:, kind.lags :] = np.maximum(shapes[:, kind.lags :], _FEW_SAMPLES)
    ends = []
    for axis in axes:
        axis = axis / np.max(np.abs(axis[: shapes.size]) / reach.ravel(), initial=1.0)
        move, change = axis[: shapes.size].reshape(shapes.shape), axis[shapes.size :]
        ends.append(
            [
                (
                    np.clip(shapes + sign * move, *estimate.fit.limits),
                    gains + sign * change.reshape(gains.shape),
                )
                for sign in (1, -1)
            ]
        )
    return ends


def _realised(kind: Kind, outputs: Sequence[Channels], registers: Array) -> Matrices:
    """Return one model: each channel's states, then a shift register for each input."""
    inputs = len(registers)
    rational = len(outputs) * inputs * kind.order
    order = rational + registers.sum()
    block = np.zeros((order + len(outputs), order + inputs))
    for index, first in enumerate(rational + np.cumsum(registers) - registers):
        # The columns that hold u(k), u(k - 1), and so on.
        past = np.r_[order + index, first : first + registers[index]]
        block[past[1:], past[:-1]] = 1.0
        for row, (shapes, gains) in enumerate(outputs):
            (A, B, C, D), delay = kind.sampled(tuple(shapes[index]))
            states = (row * inputs + index) * kind.order + np.arange(kind.order)
            taps = past[delay : delay + 2]  # a whole dead time has no use for the second
            block[np.ix_(states, states)], block[np.ix_(states, taps)] = A, B[:, : len(taps)]
            if kind.integrates:  # exactly, whatever the rounding of the exponential
                block[states, states[-1]] = np.eye(kind.order)[-1]
            block[order + row, states] = gains[index] @ C
            block[order + row, taps] = gains[index] @ D[:, : len(taps)]
    return Matrices.split(block, order)
