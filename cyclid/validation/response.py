"""A model's response on a record: simulated, or predicted some steps ahead."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from ..data.iddata import IdData
from ..errors import DataError
from ..estimation.fit import output_weights, run_from_best_state
from ..estimation.predictor import fit_noise_model, growth_rate
from ..models.cyclic import CyclicSS
from ..signals import spans
from ..statespace.matrices import Matrices, common_dt, discrete_system
from ..statespace.unit_circle import ON_CIRCLE, resolution


def judging_steps(model: Matrices, samples: int) -> int | None:
    """Return the `steps` for `fitted_response` on a model's own record: None, or 1 if unstable."""
    # A plant that grows this much was recorded under feedback, and simulation would only diverge.
    growth = growth_rate(model.A[None] if model.A.ndim == 2 else model.A)
    return 1 if growth > 1 + 2 * resolution(samples) else None


def fitted_response(
    model: Matrices, u: Array, y: Array, steps: int | None = None, breaks: Sequence[int] = ()
) -> tuple[Array, Array]:
    """Return a model's outputs on a record, and the least-squares initial state.

    Parameters
    ----------
    model : Matrices
        One model (2-D), or the phases of a periodic one (3-D).
    u, y : (T, m) and (T, q) arrays
        Deviations from the operating point. NaN in `y` is a missing sample.
    steps : int, optional
        Predict this far ahead (see `estimation.predictor`) instead of simulating.
    breaks : sequence of int
        The samples at which further experiments begin.

    Returns
    -------
    yhat : (T, q) array
        May hold inf or NaN if the model diverges; nothing is raised.
    x0 : (n,) array, or (experiments, n) with `breaks`
    """
    phases = model.pick(None) if model.A.ndim == 2 else model
    with np.errstate(all="ignore"):
        if steps is None:
            return run_from_best_state(phases, u, y, output_weights(y), breaks)
        predictor = fit_noise_model(phases, u, y, breaks)
        if predictor is None:
            rest = np.zeros((len(breaks) + 1, model.order))
            return np.full(y.shape, np.nan), rest if breaks else rest[0]
        return predictor.prediction(steps), predictor.start


class ValidationCase(NamedTuple):
    """A model's matrices by phase, and a record in deviations from its operating point."""

    phases: Matrices
    u: Array
    y: Array
    y0: Array
    breaks: tuple[int, ...]


def response_with_offsets(case: ValidationCase, steps: int | None) -> tuple[Array, Array, Array]:
    """Return what `fitted_response` does, and the constants that are fitted to the outputs too."""
    (A, B, C, D), u, y, _, breaks = case
    order, (period, outputs, _), parts = A.shape[-1], D.shape, spans(breaks, len(y))
    # Each constant is a further state that keeps its initial value.
    rows, columns = ((0, 0), (0, outputs), (0, 0)), ((0, 0), (0, outputs), (0, outputs))
    A, identity = np.pad(A, columns), np.tile(np.eye(outputs), (period, 1, 1))
    A[:, order:, order:] = identity
    wide = Matrices(A, np.pad(B, rows), np.concatenate([C, identity], axis=2), D)
    response, start = fitted_response(wide, u, y, None, breaks)
    start, constants = start[..., :order], start[..., order:]
    if steps is None:
        return response, start, constants
    # Of a model that cannot be simulated, the predictor's noise model takes up the offset.
    constants = (
        constants if growth_rate(case.phases.A) < 1 - ON_CIRCLE else np.zeros_like(constants)
    )
    levels = np.repeat(np.atleast_2d(constants), [k.stop - k.start for k in parts], axis=0)
    response, start = fitted_response(case.phases, u, y - levels, steps, breaks)
    return response + levels, start, constants


def validation_case(model: Any, data: IdData, name: str) -> ValidationCase:
    """Check that a python-control model suits a record, and subtract its operating point."""
    model = discrete_system(model, name)
    common_dt(data.dt, model.dt, f"The record and {name[0].lower()}{name[1:]}")
    periodic = isinstance(model, CyclicSS)
    phases = model.vertex_matrices if periodic else Matrices.of(model).pick(None)
    outputs, inputs = phases.D.shape[1:]
    if (inputs, outputs) != (data.u.shape[1], data.y.shape[1]):
        raise DataError(
            f"{name} has {inputs} input(s) and {outputs} output(s), but the record has "
            f"{data.u.shape[1]} and {data.y.shape[1]}. Give the channels that the model was made "
            f"for{', uncycled' if periodic else ''}; iddata takes the output first."
        )
    if np.isfinite(data.y).sum() <= phases.order * len(data.experiments):
        raise DataError(
            f"{name} has {phases.order} states, so its initial state alone would fit all "
            f"{len(data)} samples. Use a longer record."
        )
    named = model.vertices[0] if periodic else model
    for own, recorded in (
        (named.input_labels, data.input_labels),
        (named.output_labels, data.output_labels),
    ):
        if own != recorded and sorted(own) == sorted(recorded):
            raise DataError(
                f"{name} has the channels {own}, and the record has them in another order, "
                f"{recorded}. Channels are matched by position: reorder the record's."
            )
    u0, y0 = getattr(model, "u0", np.zeros(inputs)), getattr(model, "y0", np.zeros(outputs))
    return ValidationCase(phases, data.u - u0, data.y - y0, y0, data._breaks)
