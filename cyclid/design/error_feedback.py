"""Every kind of design in the one form that a rig has: u = u0 + K (r - y)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..analysis.loops import select
from ..arguments import Array
from ..errors import DataError, warn
from ..models.matrices import Matrices

#: How `augw` names a measurement that is r - y already.
_ERROR_PREFIX = "error of "
#: C counts as the identity to this, which is what a change of basis leaves of it.
_IDENTITY_TOLERANCE = 1e-8


class ErrorFeedback(NamedTuple):
    """The vertices from u to y, and K from r - y to u, which is `sign` times the design's."""

    plant: Matrices
    K: Matrices
    sign: int
    u0: Array
    inputs: list[str]
    outputs: list[str]


def error_feedback(design: Any, measures: str | None = None) -> ErrorFeedback:
    """Return a design's loop. `measures` is as in `Controller`."""
    P = design.plant
    vertices, inputs, outputs = P.vertex_matrices, P.input_labels, P.output_labels
    if measures is not None and design.method != "polyhinfsyn":
        raise DataError(
            f"measures is only for a design by polyhinfsyn; one by {design.method} knows what it "
            "reads. Leave it out."
        )
    if isinstance(design.K, np.ndarray):
        if not _outputs_are_states(vertices):
            raise DataError(
                f"The design by {design.method} is state feedback, and the states of its model are "
                "not the measured outputs, so a rig cannot run it. Use polypid or polymixsyn; or, "
                'if every state is measured, identify with basis="output" and feedthrough=False.'
            )
        return ErrorFeedback(vertices, Matrices.split(-design.K, 0), -1, P.u0, inputs, outputs)
    K = Matrices.of(design.K)
    if design.method != "polyhinfsyn":
        return ErrorFeedback(vertices, K, 1, P.u0, inputs, outputs)

    controls, measured = K.D.shape
    plant = select(vertices, np.arange(-measured, 0), np.arange(-controls, 0))
    inputs, outputs = inputs[-controls:], outputs[-measured:]
    if measures is None:
        measures = _what_is_measured(outputs, vertices.D[:, -measured:, :-controls])
    if measures == "output":
        return ErrorFeedback(
            plant, K._replace(B=-K.B, D=-K.D), -1, P.u0[-controls:], inputs, outputs
        )
    outputs = [name.removeprefix(_ERROR_PREFIX) for name in outputs]
    plant = plant._replace(C=-plant.C, D=-plant.D)
    return ErrorFeedback(plant, K, 1, P.u0[-controls:], inputs, outputs)


def _outputs_are_states(vertices: Matrices) -> bool:
    _, _, C, D = vertices
    if C.shape[1] != C.shape[2] or D.any():
        return False
    return bool(np.abs(C - np.eye(vertices.order)).max() <= _IDENTITY_TOLERANCE)


def _what_is_measured(names: list[str], direct: Array) -> str:
    """Tell from the measurements' names, and from how w enters them, whether they are r - y."""
    if all(name.startswith(_ERROR_PREFIX) for name in names):
        return "error"
    if direct.shape[1] == direct.shape[2] and (direct == np.eye(len(names))).all():
        warn(
            "The generalized plant adds w to its measurement, which may then be the output plus a "
            "disturbance, or the error r - y. The first is assumed; if that is wrong, so is the "
            'sign of the feedback. Pass measures="output" or "error".'
        )
    return "output"
