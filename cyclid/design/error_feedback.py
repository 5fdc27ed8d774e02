"""Every kind of design in the one form that a rig has: u = u0 + K (r - y)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from ..errors import DataError, warn
from ..models.errorbound import ErrorBound
from ..statespace.blocks import select, static
from ..statespace.matrices import Matrices

#: How `augw` names a measurement that is r - y already.
_ERROR_PREFIX = "error of "
#: C counts as the identity within this, which allows for the rounding of a change of basis.
_IDENTITY_TOLERANCE = 1e-8


class ErrorFeedback(NamedTuple):
    """The vertices from u to y, and K from r - y to u, which is `sign` times the design's."""

    plant: Matrices
    K: Matrices
    sign: int
    #: Of the plant from u to y, if the design covers one.
    bound: ErrorBound | None
    u0: Array
    inputs: list[str]
    outputs: list[str]


def error_feedback(design: Any, measures: str | None = None) -> ErrorFeedback:
    """Return a design's loop. `measures` is as in `Controller`."""
    P = design.plant
    plant, u0, inputs, outputs = P.vertex_matrices, P.u0, P.input_labels, P.output_labels
    if design._feedback == "state":
        if not _outputs_are_states(plant):
            raise DataError(
                f"The design by {design.method} is state feedback, and the states of its model are "
                "not the measured outputs, so a rig cannot run it as it is. Add an observer: "
                "observer(design, integral=True). Or, if every state is measured, identify with "
                'basis="output" and feedthrough=False.'
            )
        return ErrorFeedback(plant, static(-design.K), -1, None, u0, inputs, outputs)
    K, bound = Matrices.of(design.K), design._errorbound
    if design._feedback == "error":
        return ErrorFeedback(plant, K, 1, bound, u0, inputs, outputs)

    columns, rows = (np.arange(-count, 0) for count in K.D.shape)
    plant = select(plant, rows, columns)
    left, right = static(np.eye(P.noutputs)[rows]), static(np.eye(P.ninputs)[:, columns])
    bound = bound and bound._between(left, right)
    inputs, measured = inputs[columns[0] :], outputs[rows[0] :]
    outputs = [name.removeprefix(_ERROR_PREFIX) for name in measured]
    if measures == "error" or (measures is None and outputs != measured):
        plant, sign = plant._replace(C=-plant.C, D=-plant.D), 1
    else:
        K, sign = K._replace(B=-K.B, D=-K.D), -1
    return ErrorFeedback(plant, K, sign, bound, u0[columns], inputs, outputs)


def warn_of_unclear_sign(design: Any) -> None:
    """Warn unless a generalized plant shows whether it measures y or r - y.

    It does if it is as `augw` made it, or if w reaches the measurement only through states that u
    drives, as no reference does. Scaling or filtering `augw`'s plant may lose its names, or keep
    them for another signal.
    """
    (A, B, C, D), (controls, measured) = design.plant.vertex_matrices, design.K.D.shape
    direct = D[:, -measured:, :-controls]
    as_error = error_feedback(design).sign > 0
    if as_error:
        clear = (direct == np.eye(*direct.shape[1:])).all()
    else:
        by_w, by_u = (_driven(A, part) for part in np.split(B, [-controls], axis=2))
        clear = not (direct.any() or C[:, -measured:, by_w & ~by_u].any())
    if not clear:
        warn(
            "The generalized plant adds w to its measurement, which may then be the output plus a "
            f"disturbance, or the error r - y. The {'second' if as_error else 'first'} is assumed; "
            'if that is wrong, so is the sign of the feedback. Pass measures="output" or "error". '
            "The measurement must be in the output's units: scale only w and z."
        )


def _driven(A: Array, B: Array) -> Array:
    """Return which states of a stack have a path from the inputs."""
    links, driven = np.asarray(A.any(axis=0)), np.asarray(B.any(axis=(0, 2)))
    while (more := links[:, driven].any(axis=1) & ~driven).any():
        driven |= more
    return driven


def _outputs_are_states(vertices: Matrices) -> bool:
    _, _, C, D = vertices
    if C.shape[1] != C.shape[2] or D.any():
        return False
    return bool(np.abs(C - np.eye(vertices.order)).max() <= _IDENTITY_TOLERANCE)
