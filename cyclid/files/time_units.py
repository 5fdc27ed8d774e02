"""The unit of a time column: the one that it states, or else that of a convention."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arguments import Array
from .tables.channel_names import SECONDS_IN, stated_unit
from .tables.table import Channel, Table, folded
from .tables.trends import first_known

#: Unix times from 2001 to 2096.
UNIX_SECONDS = (1e9, 4e9)
#: From this step up, stamps with no unit are more often a board's milliseconds than seconds.
_DOUBTFUL_STEP = 5.0
#: A known step gives away the unit of stamps if they then match it within this share.
_UNIT_MATCH = 0.1
#: A step of less than a day is one of a clock, not a decimal, if two digits miss it by this share.
_ODD_STEP = 1e-3

_ANY = (-math.inf, math.inf)


@dataclass(frozen=True)
class _Convention:
    """Stamps that look so are in this unit.

    Attributes
    ----------
    unit : str
        A key of `SECONDS_IN`.
    reading : str
        What the user is told they were read as; empty if they can be nothing else.
    first, step : (float, float)
        The range of the first stamp, and of the usual step.
    name, beside : str
        Patterns for the column's name in lower case, and for that of any column in the file.
    odd_step : bool
        Whether the step must be a fraction of a day that no one would type.
    """

    unit: str
    reading: str = ""
    first: tuple[float, float] = _ANY
    step: tuple[float, float] = _ANY
    name: str = ""
    beside: str = ""
    odd_step: bool = False

    def fits(self, table: Table, axis: Channel, first: float, step: float) -> bool:
        """Tell whether the stamps follow the convention."""
        if not (self.first[0] <= first < self.first[1] and self.step[0] <= step < self.step[1]):
            return False
        if self.odd_step and abs(float(f"{step:.2g}") - step) <= _ODD_STEP * step:
            return False
        beside = any(re.search(self.beside, folded(channel.name)) for channel in table.channels)
        return beside and bool(re.search(self.name, folded(axis.name)))


def _unix(per_second: float) -> tuple[float, float]:
    return UNIX_SECONDS[0] * per_second, UNIX_SECONDS[1] * per_second


_ROS = "nanoseconds, as ROS writes them"
_PX4 = "microseconds since start-up, as PX4 writes them"
_DAYS = "the day numbers of Excel or MATLAB's datenum"
_EXCEL, _DATENUM = (34_700, 60_300), (728_600, 754_300)  # from 1995 to 2065
#: The first that fits decides. The least steps keep out logs in seconds that have the same names.
_CONVENTIONS = (
    _Convention("ns", first=_unix(1e9)),
    _Convention("us", first=_unix(1e6)),
    _Convention("ns", _ROS, step=(1e4, math.inf), beside=r"^field\.|header.stamp|^rosbag"),
    _Convention("ms", first=_unix(1e3), step=(0, 1e6)),
    _Convention(
        "us", _PX4, step=(100, 1e7), name="^timestamp", beside=r"^timestamp_sample$|\[0\]$"
    ),
    _Convention("ms", "the milliseconds of Unix time", first=_unix(1e3)),
    _Convention("s", first=UNIX_SECONDS, step=(0, 1000)),
    _Convention("s", "the seconds of Unix time", first=UNIX_SECONDS, step=(0, 1e6)),
    _Convention("us", _PX4, first=(1e6, math.inf), step=(2000, 1.1e6), name="^timestamp$"),
    _Convention("ns", "nanoseconds", step=(1e6, math.inf)),
    *(_Convention("day", _DAYS, days, (0, 1e-3), odd_step=True) for days in (_EXCEL, _DATENUM)),
    *(_Convention("day", _DAYS, days, name="dat") for days in (_EXCEL, _DATENUM)),
    _Convention("s", "seconds", step=(_DOUBTFUL_STEP, math.inf)),
)


class Seconds(NamedTuple):
    """Stamps in seconds, the seconds assumed in their unit (None if stated), and any doubt."""

    values: Array
    assumed: float | None = None
    doubt: str = ""


def in_seconds(table: Table, axis: Channel, stated: float | None) -> Seconds:
    """Return a time column in seconds. `stated` is a sample time found elsewhere in the file."""
    if axis.kind != "number":
        if axis.caveat:
            return Seconds(axis.values, 60.0, f"{axis.caveat}. If they are minutes and seconds")
        return Seconds(axis.values)
    unit = stated_unit(axis)
    if unit in SECONDS_IN:
        return Seconds(_scaled(axis.values, unit))
    start = first_known(axis)
    steps = np.diff(start)
    if not (steps > 0).any():
        return Seconds(axis.values, 1.0)
    first, step = float(start[0]), float(np.median(steps[steps > 0]))
    rule = next((rule for rule in _CONVENTIONS if rule.fits(table, axis, first, step)), None)
    if unit and (rule is None or rule.reading):
        doubt = f"the time's unit {unit!r} is unknown and was taken as seconds. If it is not"
        return Seconds(axis.values, 1.0, doubt)
    if rule and not rule.reading and rule.unit != "s":
        return Seconds(_scaled(axis.values, rule.unit))
    rule = rule or _Convention("s")
    implied = implied_unit(step, stated) if stated else ""
    if implied:
        reading = f"{implied}, which fits the sample time that the file states"
        rule = _Convention(implied, reading if implied != "s" else "")
    scale, doubt = SECONDS_IN[rule.unit], ""
    if rule.reading:
        doubt = (
            f"{table.title(axis)} states no unit, and its steps of {step:.6g} were read as "
            f"{rule.reading}: {step * scale:.4g} s. If that is wrong"
        )
    elif not implied and table.stated and (table.stated.certain or step == 1):
        doubt = (
            f"{table.title(axis)} steps by {step:.6g} and was followed, though the file also "
            f"states {table.stated.text!r}. If that is the sample time"
        )
    values = axis.values - np.floor(first) if rule.unit == "day" else axis.values
    return Seconds(_scaled(values, rule.unit), scale, doubt)


def implied_unit(step: float, seconds: float) -> str:
    """Return the unit in which `step` is about `seconds` long, or ""."""
    units = ("s", "ms", "us", "ns", "min", "h", "day")
    return next(
        (u for u in units if abs(step * SECONDS_IN[u] - seconds) < _UNIT_MATCH * seconds), ""
    )


def _scaled(values: Array, unit: str) -> Array:
    """Convert to seconds. Dividing by 1000 is exact where multiplying by 0.001 is not."""
    scale = SECONDS_IN[unit]
    if scale == 1:
        return values
    return values * scale if scale > 1 else values / round(1 / scale)
