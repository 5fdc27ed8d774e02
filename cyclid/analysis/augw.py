"""The generalized plant of a mixed-sensitivity problem, with its vertices and error bound."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from ..errors import DataError
from ..models.polytopic import PolytopicSS, as_polytope
from .weights import discrete_weight, mixed_sensitivity_bound, mixed_sensitivity_plant


def augw(P: Any, w1: Any = None, w2: Any = None, w3: Any = None) -> PolytopicSS:
    """Build the generalized plant from (r, u) to (w1 e, w2 u, w3 y, e), where e = r - y.

    Parameters
    ----------
    P : PolytopicSS or control.StateSpace
        The plant.
    w1, w2, w3 : float, array_like, system or list, optional
        The weights, as in `polymixsyn`.

    Returns
    -------
    PolytopicSS
        With P's vertices and error bound, for ``polyhinfsyn(G, P.noutputs, P.ninputs)``. Its
        states are the plant's, then those of each weight.

    Examples
    --------
    >>> import cyclid as cy
    >>> G = cy.augw(cy.polyss([(0.8, 0.2, 1, 0), (0.9, 0.12, 1, 0)], dt=1), 1, 0.1)
    >>> G.nvertices, G.output_labels
    (2, ['z1[0]', 'z2[0]', 'error of y[0]'])
    """
    P = as_polytope(P)
    return weighted_plant(P, discrete_weights(P, w1, w2, w3))


def discrete_weights(P: PolytopicSS, *given: Any) -> tuple[control.StateSpace | None, ...]:
    """Return (w1, w2, w3) as discrete systems or None."""
    sizes = {"w1": P.noutputs, "w2": P.ninputs, "w3": P.noutputs}
    weights = tuple(
        discrete_weight(weight, name, sizes[name], P.dt)
        for weight, name in zip(given, sizes, strict=True)
    )
    if not any(weight is not None and (weight.C.any() or weight.D.any()) for weight in weights):
        raise DataError(
            "A mixed-sensitivity problem needs at least one weight that is not zero. Try "
            "w1=makeweight(100, bandwidth, 0.5) and w2=0.1."
        )
    return weights


def weighted_plant(P: PolytopicSS, weights: Sequence[control.StateSpace | None]) -> PolytopicSS:
    """Do as `augw`, with weights that are checked already."""
    outputs = [
        f"z{number}[{index}]"
        for number, weight in enumerate(weights, 1)
        for index in range(0 if weight is None else weight.noutputs)
    ]
    return PolytopicSS(
        mixed_sensitivity_plant(P.vertex_matrices, weights),
        P.dt,
        u0=np.r_[P.y0, P.u0],
        exact=P.exact,
        _bound=P._bound.then(lambda bound: mixed_sensitivity_bound(bound, P.D.shape, weights)),
        inputs=[f"r[{index}]" for index in range(P.noutputs)] + P.input_labels,
        outputs=outputs + [f"error of {name}" for name in P.output_labels],
    )
