"""What `polypid` was asked for. The diagnosis searches again with parts of it changed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ...analysis.interaction import scaled_plant
from ...analysis.loop_certificate import chosen_bound
from ...arguments import Array
from ...models.polytopic import PolytopicSS
from ...progress import progress_bar
from ...statespace.matrices import Matrices
from .gains import as_pid_sees
from .pairing import loop_signs, require_full_rank
from .responses import LoopResponses
from .search import AIM, Search, best_with_notches
from .structures import Diagonal, Full


@dataclass(frozen=True)
class Request:
    """The checked arguments, with times in samples."""

    P: PolytopicSS
    scale: Array | None
    limits: Array
    kind: str
    Tf: float | None
    filter: Matrices | None
    notches: int
    full: bool
    errorbound: bool

    @cached_property
    def scaled(self) -> PolytopicSS:
        """The plant that the search sees."""
        return scaled_plant(self.P, self.scale)

    @cached_property
    def centre(self) -> Matrices:
        """Its centre, with the fixed filter."""
        return as_pid_sees(Matrices.of(self.scaled), self.filter)

    def structures(self) -> list[Diagonal]:
        """Return the structures to search, without notches."""
        require_full_rank(self.P)
        kind = self.kind.removesuffix("2")
        if not self.full:
            return [
                Diagonal(kind, signs, self.Tf, self.filter) for signs in loop_signs(self.centre)
            ]
        return [Full(kind, Tf=self.Tf, filter=self.filter, centre=self.centre)]

    def best(self) -> tuple[Search, Array | None]:
        """Return the search that did best, and its point, within the limits or else near them."""
        structures, bound = self.structures(), chosen_bound(self.scaled, self.errorbound)[0]
        with progress_bar("Finding the frequency responses"):
            loop = LoopResponses(self.scaled.vertex_matrices, bound, self.filter)
        return best_with_notches(loop, structures, AIM * self.limits, self.notches)
