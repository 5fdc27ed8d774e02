"""The sign of each loop's gains.

With integral action, a loop can be stable only if the determinant of Ki has the sign of the
plant's zero polynomial at z = 1. For a stable plant, loops that also work alone must therefore
have a positive index of Niederlinski (1971).
"""

from __future__ import annotations

import itertools

import numpy as np

from ...arguments import Array
from ...errors import InfeasibleError
from ...models.matrices import Matrices
from ...models.unit_circle import ON_CIRCLE

#: The steady gain is taken here, where an integrator's is finite.
_BESIDE_ONE = 1 + 10 * ON_CIRCLE


def loop_signs(centre: Matrices) -> list[Array]:
    """Return the patterns of signs, one sign a loop, that can be stable."""
    A, B, C, D = centre
    shifted = _BESIDE_ONE * np.eye(len(A)) - A
    gain = C @ np.linalg.solve(shifted, B) + D
    needed = np.linalg.slogdet(gain).sign * np.linalg.slogdet(shifted).sign
    if not needed:
        raise InfeasibleError(
            "The plant's steady gain is zero or singular, so its inputs cannot hold every output "
            "at a set point. Design for fewer channels, such as P[0, 0]."
        )
    if np.abs(np.linalg.eigvals(A)).max(initial=0) > _BESIDE_ONE:
        patterns = map(np.array, itertools.product([1.0, -1.0], repeat=len(D)))
        return [signs for signs in patterns if signs.prod() == needed]
    signs = np.sign(np.diag(gain))
    if signs.prod() != needed:
        raise InfeasibleError(
            "With input i on output i, the loops work against each other: some are unstable "
            f"alone or all are together. Pair them otherwise, as in P[:, {_pairing(gain)}], or use "
            "polymixsyn."
        )
    return [signs]


def _pairing(gain: Array) -> list[int]:
    """Return an input for each output: the index positive, and relative gains (Bristol) near 1."""
    size = len(gain)
    orders = np.array(list(itertools.permutations(range(size))))
    paired = gain[:, orders].swapaxes(0, 1)
    works = (
        np.sign(paired.diagonal(axis1=1, axis2=2)).prod(axis=1) == np.linalg.slogdet(paired).sign
    )
    relative = (gain * np.linalg.inv(gain).T)[np.arange(size), orders]
    distance = np.abs(np.log(relative.clip(1e-30))).sum(axis=1)
    return orders[np.where(works, distance, np.inf).argmin()].tolist()
