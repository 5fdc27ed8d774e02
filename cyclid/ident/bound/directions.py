"""The input directions in which a bound is estimated.

After a test along a plant's weak direction, that direction is known far better than any channel.
Radii for the channels would lose that, so they are found for the inputs' principal components.
"""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...statespace.coordinates import unit_scales
from ...statespace.matrices import Matrices
from ...statespace.unit_circle import resolution
from ..record import PreparedRecord

#: The first component must be this many times the last, and its gain as far below the largest.
_DOMINANT = 2.0


def principal_inputs(
    record: PreparedRecord, centre: Matrices
) -> tuple[PreparedRecord, Matrices, Array] | None:
    """Return the record and the model for inputs T u, and T; None if the inputs are to stay."""
    runs = record.data.experiments
    u = np.vstack([run.u - run.u.mean(axis=0) for run in runs])
    if min(centre.D.shape) == 1 or not (sizes := u.std(axis=0)).all():
        return None
    _, amounts, directions = np.linalg.svd(u / sizes, full_matrices=False)
    if not amounts[0] > _DOMINANT * amounts[-1] > 0:
        return None
    T, inverse = directions / sizes, directions.T * sizes[:, None]
    turned = centre._replace(B=centre.B @ inverse, D=centre.D @ inverse)
    slow = np.abs(turned.response(np.array([resolution(max(map(len, runs)))]))[0])
    gains = np.linalg.norm(slow / unit_scales(slow.max(axis=1, keepdims=True)), axis=0)
    if _DOMINANT * gains[0] >= gains.max():
        return None
    readings = (
        r if r.before is None else r._replace(before=r.before @ T.T) for r in record.readings
    )
    data = record.data._of_runs([(run.y, run.u @ T.T) for run in runs])
    return record._replace(data=data, readings=tuple(readings), u0=None), turned, T
