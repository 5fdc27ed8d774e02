"""What the design functions return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import control
import numpy as np

from ..analysis.results import Certificate
from ..models.polytopic import PolytopicSS


class _PackedSystem(NamedTuple):
    """A plain `StateSpace` on its way through pickle, which cannot take the object itself."""

    arguments: tuple[Any, ...]
    names: dict[str, Any]


def _pack(value: Any) -> Any:
    if type(value) is control.StateSpace:
        names = {
            "inputs": value.input_labels,
            "outputs": value.output_labels,
            "states": value.state_labels,
            "name": value.name,
        }
        return _PackedSystem((value.A, value.B, value.C, value.D, value.dt), names)
    return tuple(map(_pack, value)) if type(value) is tuple else value


def _unpack(value: Any) -> Any:
    if isinstance(value, _PackedSystem):
        return control.StateSpace(*value.arguments, remove_useless_states=False, **value.names)
    return tuple(map(_unpack, value)) if type(value) is tuple else value


def _restore_design(packed: tuple[Any, ...]) -> Design:
    return Design(*_unpack(packed))


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A controller with a bound that holds over a polytope. Unpacks as ``K, CL, gamma, info``.

    Attributes
    ----------
    K : ndarray or control.StateSpace
        The gain in u = K x, or the dynamic controller.
    CL : PolytopicSS
        The closed loop from w to z at each vertex.
    gamma : float
        The certified bound on the closed loop's norm.
    info : Certificate
        The proof and the solver's account.
    method : str
        The function that made it: "polyhinf", "polyh2", "polyhinfsyn" or "polymixsyn".
    plant : PolytopicSS
        The polytope that was passed to it, with its operating point.
    weights : tuple
        (Qw, Ce, De) for state feedback; (w1, w2, w3) as discrete systems or None for
        `polymixsyn`; empty for `polyhinfsyn`.
    """

    K: Any
    CL: PolytopicSS
    gamma: float
    info: Certificate
    method: str
    plant: PolytopicSS
    weights: tuple[Any, ...] = ()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.K, self.CL, self.gamma, self.info))

    def __len__(self) -> int:
        return 4

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_design, (_pack(tuple(getattr(self, each.name) for each in fields(self))),)

    def __repr__(self) -> str:
        static = isinstance(self.K, np.ndarray)
        kind = "state feedback" if static else f"controller of order {self.K.nstates}"
        count = self.plant.nvertices
        return (
            f"<Design by {self.method}: {kind}, gamma {self.gamma:.5g} certified over {count} "
            f"{'vertex' if count == 1 else 'vertices'}>"
        )
