"""Why no PID meets the limits, found by searching again with less asked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arguments import Array
from ...models.polytopic import PolytopicSS
from .integral_gain import AIM, Family, Search, best_of
from .loop_responses import LIMITS, PEAKS, LoopResponses


def why_infeasible(
    P: PolytopicSS, failed: Search, families: list[Family], limits: Array, nearest: Array | None
) -> str:
    """Return the error's message. `nearest` is the point at which the search ended."""
    loop, kind = failed.loop, failed.family.kind
    other = 'kind="PID" or polymixsyn' if kind != "PID" else "polymixsyn"
    if nearest is None:
        return (
            f"No {kind} controller was found that stabilises every vertex. Try {other}. If the "
            "vertices differ in the sign of their steady gain, record a slower input; if that gain "
            "is zero, integral action cannot work."
        )
    if loop.radii is not None:
        search, point = best_of(LoopResponses(P.vertex_matrices, None), families, AIM * limits)
        if point is not None and search.is_within(point):
            slack = replace(search, loop=loop).slack(point).min(axis=1)
            low, high = loop.angles[slack <= slack.min() + 0.1 * abs(slack.min())][[0, -1]]
            start = f"from {low / P.dt:.2g}" if low > loop.band[0] else "up"
            return (
                f"The error bound is in the way: a {kind} controller meets the limits on the "
                f"polytope, but the record leaves the plant too uncertain {start} to "
                f"{high / P.dt:.2g} rad per unit of time. Record longer or with more power there, "
                "raise Ms, or pass errorbound=False to cover the polytope alone."
            )
    asked = np.flatnonzero(np.isfinite(limits))
    for index in asked:
        alone = np.where(np.arange(3) == index, AIM * limits, np.inf)
        search, point = best_of(loop, families, alone)
        if point is not None and not search.is_within(point):
            least = loop.peaks(search.family.gains(point))[:, index].max()
            return (
                f"{LIMITS[index]}={limits[index]:g} is in the way: the least peak of "
                f"{PEAKS[index]} found for a {kind} controller is {least:.4g}. Raise "
                f"{LIMITS[index]} above that, or try {other}."
            )
    peaks = loop.peaks(failed.family.gains(nearest)).max(axis=0)
    broken = [index for index in asked if peaks[index] > AIM * limits[index]]
    return (
        f"{' and '.join(f'{LIMITS[i]}={limits[i]:g}' for i in broken)} are in the way together: "
        f"the nearest {kind} controller found has peaks of "
        f"{' and '.join(f'{peaks[i]:.4g}' for i in broken)}. Raise them, or try {other}."
    )
