"""Whether a column's values behave like a time or a row counter."""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from .channel_names import names_counter
from .table import Channel

#: How far a step may be from the sample time, as a share of it. A skipped sample is 1 away.
JITTER = 0.2
#: How many of the first values show what a column is.
FIRST_VALUES = 1000
#: A time rises at this share of its steps or more; at the others a stamp is repeated.
_RISING_SHARE = 0.75
#: It falls once, and at no more than this share besides, where new runs start.
_FALLING_SHARE = 0.02
#: It is even if more than this share of its steps are the usual one; the others are gaps.
_EVEN_SHARE = 0.8


def steps_of(channel: Channel) -> Array:
    """Return the differences between a channel's known values, or one zero."""
    steps = np.diff(channel.values[np.isfinite(channel.values)])
    return steps if len(steps) else np.zeros(1)


def rises(channel: Channel) -> bool:
    """Tell whether a channel rises as a time does, evenly or not."""
    steps = steps_of(channel)
    seldom_falls = (steps < 0).sum() <= _FALLING_SHARE * len(steps) + 1
    return bool((steps > 0).mean() >= _RISING_SHARE and seldom_falls)


def rises_evenly(channel: Channel) -> bool:
    """Tell whether a channel rises by nearly the same step in most rows."""
    steps = steps_of(channel)
    usual = np.median(steps)
    return bool(usual > 0 and (np.abs(steps - usual) < JITTER * usual).mean() > _EVEN_SHARE)


def first_known(channel: Channel) -> Array:
    """Return the known values among a channel's first."""
    start = channel.values[:FIRST_VALUES]
    return start[np.isfinite(start)]


def counts_by_one(channel: Channel) -> bool:
    """Tell whether a channel holds whole numbers that mostly step by 1."""
    start = first_known(channel)
    return len(start) > 1 and not (start % 1).any() and bool(np.median(np.diff(start)) == 1)


def is_counter(channel: Channel) -> bool:
    """Tell whether a channel counts the rows."""
    if channel.kind != "number":
        return False
    if is_anonymous(channel):
        return counts_by_one(channel)
    start = first_known(channel)
    return names_counter(channel) and len(start) > 1 and not (start % 1).any()


def is_anonymous(channel: Channel) -> bool:
    """Tell whether a channel has no name of its own, as a column of a matrix has none."""
    return not channel.name or (bool(channel.groups) and channel.name.endswith("]"))


def is_filled(channel: Channel) -> bool:
    """Tell a column of values from a margin, or from settings that stand beside the table."""
    half = min(len(channel.values), FIRST_VALUES) / 2
    return channel.kind != "text" and len(first_known(channel)) > half
