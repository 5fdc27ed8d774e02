"""From a sampled model to the continuous one behind it, and on to other sample times.

With the input held, [[A, B], [0, I]] is the exponential of [[Ac, Bc], [0, 0]] (Van Loan 1978,
"Computing integrals involving the matrix exponential"), which needs no inverse and so suits
integrators. A dead time that ends between two samples follows Astrom and Wittenmark (1997,
"Computer-controlled systems"). Time is counted in the model's samples throughout.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..errors import DataError
from . import blocks
from .dead_time import Delayed, in_state_units
from .frequency_response import response_scales
from .matrices import Matrices

#: A pole within this angle of the negative axis counts as on it: rounding splits a repeated one.
_ON_AXIS = 1e-4
#: The relative tolerance within which a number of samples counts as whole.
_WHOLE = 1e-9
#: Within this distance of I, the Pade approximant below gives the logarithm to rounding.
_NEAR_IDENTITY, _PADE_ORDER = 0.25, 8
_MAX_ROOTS = 60
#: A logarithm is used only if its exponential gives the matrix back to this relative error.
_ROUND_TRIP = 1e-9


def snapped(samples: float) -> float:
    """Return a number of samples, without the rounding error that keeps it from being whole."""
    return round(samples) if abs(samples - round(samples)) <= _WHOLE * samples else samples


def is_negative_real(pole: Any) -> Array:
    """Tell whether poles are on the negative axis, where no real continuous pole lands."""
    return np.abs(np.imag(pole)) < -_ON_AXIS * np.real(pole)


def continuous(model: Matrices) -> Matrices:
    """Return the continuous model that samples to one with no pole at 0.

    A pole on the negative axis becomes a pair at the Nyquist frequency, which adds a state.
    """
    if not is_negative_real(np.linalg.eigvals(model.A)).any():
        A, B = np.hsplit(_generator(model)[: model.order], [model.order])
        return model._replace(A=A, B=B)
    model = in_state_units(model)
    T, axes, count = scipy.linalg.schur(model.A, sort=lambda re, im: is_negative_real(re + 1j * im))
    neg, rest = slice(count), slice(count, None)
    decoupling = np.eye(model.order)
    if count < model.order:
        decoupling[neg, rest] = scipy.linalg.solve_sylvester(
            T[neg, neg], -T[rest, rest], -T[neg, rest]
        )
    _, B, C, D = model.transform(axes @ decoupling)  # A is now block diagonal
    half_turn = np.kron([[0, -np.pi], [np.pi, 0]], np.eye(count))
    A = np.kron(np.eye(2), _logarithm(-T[neg, neg])) + half_turn
    equilibrium = np.linalg.solve(T[neg, neg] - np.eye(count), B[neg])
    pairs = Matrices(A, A[:, neg] @ equilibrium, np.pad(C[:, neg], ((0, 0), (0, count))), 0 * D)
    A, B, C, _ = blocks.append(continuous(Matrices(T[rest, rest], B[rest], C[:, rest], D)), pairs)
    return Matrices(A, np.add(*np.hsplit(B, 2)), np.add(*np.vsplit(C, 2)), D)


def resampled(model: Delayed, ratio: float) -> Delayed:
    """Return one model with `ratio` times its sample time.

    Unless `ratio` is whole, the core must have no pole at 0. It keeps its state coordinates, unless
    `continuous` has to add a state.
    """
    core = continuous(model.core) if ratio % 1 else model.core
    order = core.order

    def transition(samples: float) -> Array:
        if not ratio % 1:
            return np.linalg.matrix_power(_hold_matrix(core), round(samples))[:order]
        generator = np.pad(np.hstack(core[:2]), ((0, core.B.shape[1]), (0, 0)))
        return scipy.linalg.expm(samples * generator)[:order]

    A, B = np.hsplit(transition(ratio), [order])
    early, taps, early_taps = np.zeros_like(B), [], []
    for column, (channel, lag) in enumerate(model.taps):
        late = snapped(lag / ratio)
        taps.append((channel, int(np.ceil(late))))
        # The next input arrives in time for the last part of the sample.
        early_taps.append((channel, int(late)))
        if late % 1:
            early[:, column] = transition((np.ceil(late) - late) * ratio)[:, order + column]
    B, D = np.hstack([B - early, early]), np.hstack([core.D, 0 * core.D])
    return Delayed(Matrices(A, B, core.C, D), taps + early_taps)


def _hold_matrix(model: Matrices) -> Array:
    order, inputs = model.B.shape
    return np.vstack([np.hstack(model[:2]), np.eye(inputs, order + inputs, order)])


def _generator(model: Matrices) -> Array:
    """Return [[Ac, Bc], [0, 0]]."""
    states = response_scales(*model.pick(None)[:3])[0]
    driven = np.abs(model.B / states[:, None]).max(axis=0, initial=0)
    scales = np.r_[states, 1 / np.where(driven > 0, driven, 1.0)]
    return _logarithm(_hold_matrix(model) * scales / scales[:, None]) / scales * scales[:, None]


def _logarithm(matrix: Array) -> Array:
    """Return the principal logarithm, by inverse scaling and squaring.

    See Higham (2008, "Functions of matrices", chapter 11). SciPy's logm draws from NumPy's global
    random state, and warns of errors near rounding.
    """
    identity, root, roots = np.eye(len(matrix)), matrix, 0
    while roots < _MAX_ROOTS and np.abs(root - identity).sum(0).max(initial=0) > _NEAR_IDENTITY:
        root, roots = scipy.linalg.sqrtm(root).real, roots + 1
    nodes, weights = np.polynomial.legendre.leggauss(_PADE_ORDER)
    change = root - identity
    terms = np.linalg.solve(identity + (nodes[:, None, None] + 1) / 2 * change, change[None])
    logarithm = 2.0 ** (roots - 1) * np.tensordot(weights, terms, 1)
    with np.errstate(all="ignore"):
        error = np.abs(scipy.linalg.expm(logarithm) - matrix).max(initial=0)
    if not error <= _ROUND_TRIP * np.abs(matrix).max(initial=0):
        raise DataError(
            "The model has poles so near to 0 that no continuous model was found for it. If they "
            "stand for a dead time, pass the transfer function, or a model without them times "
            "control.tf(1, [1, 0, 0], dt)."
        )
    return logarithm
