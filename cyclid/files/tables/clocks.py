"""Dates and times of day, as seconds."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

from ...arguments import Array
from .numerals import Cell
from .table import Channel, Kind

DAY = 86400.0
#: A time of day that falls by this share of its range has passed midnight; by less, it is an error.
_ROLL_OVER = 0.9

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[- /]{_MONTH}[- /](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:$|T|_|,?\s+)|(?P<days>\d+) days?,? )?"
    r"(?:(?P<first>\d{1,4}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?"
    r"(?P<fraction>[.,]\d+|:\d{3})?\s?(?P<half>[ap]m)?"
    r"\s?(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_PLAIN_ISO = re.compile(r"(?:20\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?\n)+")


def _match(cell: Cell) -> re.Match[str] | None:
    match = _STAMP.fullmatch(cell.strip(" \t\u00a0'[]")) if isinstance(cell, str) else None
    return match if match and (match["date"] or match["first"]) else None


def stamp_kind(cell: Cell) -> Kind | None:
    """Return "clock", "date" or "daytime" if the cell is one."""
    match = _match(cell)
    if match is None:
        return None
    if not match["first"]:
        return "date"
    return "clock" if match["date"] else "daytime"


class ClockColumn:
    """Turns a column of stamps into seconds, chunk by chunk.

    Whether 01/02/2024 is in January shows only in the whole column, so dates wait for `finish`.
    """

    def __init__(self) -> None:
        self._dates: dict[str, int] = {"": 0}
        self._date_codes: list[Array] = []
        self._two_fields = ""
        self._cycle = DAY

    def seconds(self, cells: Sequence[Cell]) -> Array:
        """Return the time of day of each cell, NaN where it is no stamp."""
        parsed = self._plain_iso(cells)
        if parsed is None:
            pairs = np.array([self._parse(cell) for cell in cells]).reshape(-1, 2)
            parsed = pairs[:, 0].astype(np.int32), pairs[:, 1].copy()
        self._date_codes.append(parsed[0])
        return parsed[1]

    def _code(self, date: str) -> int:
        return self._dates.setdefault(date, len(self._dates))

    def _plain_iso(self, cells: Sequence[Cell]) -> tuple[Array, Array] | None:
        if not _PLAIN_ISO.fullmatch("\n".join(map(str, cells)) + "\n"):
            return None
        try:
            stamps = np.array(cells, dtype="datetime64[ns]")
        except ValueError:
            return None
        days = stamps.astype("datetime64[D]")
        distinct, which = np.unique(days, return_inverse=True)
        codes = np.array([self._code(str(day)) for day in distinct], dtype=np.int32)
        return codes[which], (stamps - days) / np.timedelta64(1, "s")

    def _parse(self, cell: Cell) -> tuple[int, float]:
        match = _match(cell)
        if match is None:
            return 0, math.nan
        date, days, first, second, third, fraction, half, zone = match.groups()
        seconds = float("0." + fraction[1:]) if fraction else 0.0
        if first and fraction and not third:  # 12:34.5 is how spreadsheets show minutes
            seconds += 60 * int(first) + int(second)
            self._cycle = 3600.0
        elif first:
            hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
            seconds += 3600 * hours + 60 * int(second) + int(third or 0)
            if not (third or date or half):
                self._two_fields = self._two_fields or match[0]
        if zone:
            minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
            seconds -= 60 * minutes * (1 if zone[0] == "+" else -1)
        return self._code(date or ""), seconds + DAY * int(days or 0)

    def finish(self, channel: Channel) -> None:
        """Add the days to the channel's times of day."""
        if len(self._dates) == 1:
            self._finish_times_of_day(channel)
            return
        codes = np.concatenate(self._date_codes)[: len(channel.values)]
        readings = [
            np.array([_ordinal(date, order) for date in self._dates])
            for order in ("dmy", "mdy", "ymd")
        ]
        # Only differences matter, and a wrong reading is invalid or leaps a month at midnight.
        days = min(readings, key=_implausibility)
        known = days[np.isfinite(days)]
        start = float(known[0]) if len(known) else 0.0
        channel.values += DAY * (days[codes] - start)
        channel.origin = DAY * start

    def _finish_times_of_day(self, channel: Channel) -> None:
        if self._two_fields and "mm:ss" in (channel.name + channel.unit).lower():
            channel.values /= 60
            self._cycle = 3600.0
        elif self._two_fields and "hh:mm" not in (channel.name + channel.unit).lower():
            channel.caveat = f"Stamps like {self._two_fields} were read as hours and minutes"
        known = np.flatnonzero(np.isfinite(channel.values))
        rolled_over = np.diff(channel.values[known]) < -_ROLL_OVER * self._cycle
        channel.values[known[1:]] += self._cycle * np.cumsum(rolled_over)


def _implausibility(days: Array) -> tuple[int, float]:
    known = days[np.isfinite(days)]
    return len(days) - len(known), float(np.abs(np.diff(known)).sum())


def _ordinal(date: str, order: str) -> float:
    """Return the day's number, reading its fields in `order` where the text leaves that open."""
    fields = re.findall(r"\d+|[a-z]+", date.lower())
    if not fields:
        return math.nan
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    for position, text in enumerate(fields):
        if not text.isdigit():
            fields[position] = str(_MONTHS.index(text[:3]) + 1)
            order = "dmy" if position else "mdy"
    year, month, day = (int(fields[order.index(letter)]) for letter in "ymd")
    try:
        return datetime.date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return math.nan
