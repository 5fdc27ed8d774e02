"""Exports of process historians: tables in long form, and quality flags.

A table in long form has one row per time, tag and value; `pivot_by_tag` makes a channel of each
tag. In long and wide tables alike, a value whose quality flag is bad becomes NaN.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..spelling import argument
from .advice import even_rows
from .tables.cells import DAY
from .tables.columns import first_known, is_counter, is_filled, names_quality, names_time, words_of
from .tables.table import Channel, Table, abbreviated, folded, split_unit
from .time_axis import time_of

_VALUE = re.compile(
    r"(?:var|tag)?[ _]?(?:value|val|reading|measurement|(?:mess)?wert|valeur|valor)"
)
_TAG = re.compile(
    r"_?(?:tag|point|item|var(?:iable)?|signal|channel|sensor|field|name)[ _]?(?:name|id)?"
)
#: In a wide table, "Pump status" is more likely to be a signal than the quality of "Pump".
_SUFFIXED = re.compile(r"(.+?)[ _./:-]+(?:(?:opc)?quality(?:[ _]?code)?|status[ _]?code)")
_GOOD = re.compile(r"$|good|ok$|valid", re.IGNORECASE)
_BAD = re.compile(r"bad|uncertain|doubtful|questionable|invalid|error|fail", re.IGNORECASE)
_CODE = re.compile(r"-?\d{1,10}|0x[\da-f]{1,8}", re.IGNORECASE)


def pivot_by_tag(table: Table, keys: list[str | int], time: Any) -> Table | None:
    """Return a table with one channel for each tag, or None if this one is not in long form."""
    table = _with_wincc_time(table)
    wanted = {folded(key) for key in keys if isinstance(key, str)}
    texts = [channel for channel in table.channels if channel.texts]
    numbers = [
        channel
        for channel in table.channels
        if channel.kind == "number"
        and is_filled(channel)
        and not (names_time(channel) or names_quality(channel.name))
        and not (channel.name and is_counter(channel))
    ]
    values = [channel for channel in numbers if _is_named(channel, _VALUE)] or numbers
    if len(values) != 1 or not texts:
        return None

    def tag_score(column: Channel) -> tuple[int, bool]:
        return len(wanted.intersection(map(folded, column.texts))), _is_named(column, _TAG)

    tags, value = max(texts, key=tag_score), values[0]
    if not (any(tag_score(tags)) or _is_named(value, _VALUE)):
        return None
    axis = time_of(table, time, value, [value], quiet=True)
    if axis is None and time == "auto" and len(numbers) > 1:
        table.notes.append(
            f"{table.name}: no column is marked as the time, so the tags were paired in their "
            f"order. Name it with the {argument('time')} argument, or pass {even_rows()}."
        )
    rows, title = table.row_numbers(value), table.title(value)
    qualities = [_QualityFlags(column) for column in table.channels if names_quality(column.name)]
    for flags in qualities:
        value = flags.blanked(value)
    # Cells that differ only in their outer spaces have different codes, but are one tag.
    names = list(dict.fromkeys(tags.texts))
    position = {name: k for k, name in enumerate(names)}
    codes = np.array([position[text] for text in tags.texts])[tags.values]
    order = np.argsort(codes, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(codes, minlength=len(names)))[:-1])
    channels = []
    for name, own in zip(names, parts, strict=True):
        if axis is not None and (np.diff(axis.values[own]) < 0).all():  # the newest first
            own = own[::-1]
        stamps = None if axis is None else _part(axis, own)
        if name and len(own):
            channel = replace(_part(value, own), name=name, aliases=(), time=stamps, rows=rows[own])
            for flags in qualities:
                channel = flags.with_caveat(channel, own)
            channels.append(channel)
    hint = f"They are the entries of {table.title(tags)}, with the numbers in {title}."
    return replace(table, channels=channels, hint=f"{hint} {table.hint}".strip())


def apply_quality_columns(table: Table) -> None:
    """Blank the bad values of each channel that has a column like "Speed quality"."""
    for column in list(table.channels):
        if match := _SUFFIXED.fullmatch(folded(column.name)):
            for k, channel in enumerate(table.channels):
                named = folded(split_unit(channel.name)[0]) == match[1] and channel.kind == "number"
                if named and len(channel.values) == len(column.values):
                    flags = _QualityFlags(column)
                    table.channels[k] = flags.with_caveat(flags.blanked(channel), slice(None))


def _is_named(channel: Channel, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(folded(split_unit(channel.name)[0])))


def _with_wincc_time(table: Table) -> Table:
    """Return a WinCC log with one time column. Its Time_ms counts millionths of a day."""
    by_name = {"".join(words_of(channel.name)): channel for channel in table.channels}
    if not by_name.keys() >= {"varname", "timestring", "timems"}:
        return table
    clock, days = by_name["timestring"], by_name["timems"]
    seconds = (days.values - first_known(days)[:1].sum()) * DAY / 1e6
    # The clock has whole seconds only, but a spreadsheet may have cut the other's digits.
    if len(np.unique(seconds)) > len(np.unique(clock.values)):
        clock = replace(days, values=seconds.round(3), kind="clock", name=clock.name)
    clock = replace(clock, aliases=(days.name,))
    others = [each for each in table.channels if each not in (by_name["timestring"], days)]
    return replace(table, channels=[clock, *others])


def _part(channel: Channel, indices: Array) -> Channel:
    values = channel.values[indices]
    missing = ((k, int(indices[k])) for k in np.flatnonzero(np.isnan(values)).tolist())
    faults = {k: channel.faults[index] for k, index in missing if index in channel.faults}
    return replace(channel, values=values, faults=faults)


class _QualityFlags:
    """A column of quality flags, decoded by the convention that its name and its entries show."""

    def __init__(self, column: Channel) -> None:
        self._name = column.name
        self._texts, self._index = _entries(column)
        is_code = np.array([bool(_CODE.fullmatch(text)) for text in self._texts], bool)
        self._good, self._bad = (
            np.array([bool(words.match(text)) for text in self._texts], bool)
            for words in (_GOOD, _BAD)
        )
        texts = self._texts[is_code]
        codes = np.array([int(text, 16 if "x" in text.lower() else 10) for text in texts], np.int64)
        counts = np.bincount(self._index, minlength=len(is_code))[is_code]
        if (good := _good_codes(folded(column.name), codes, counts)) is not None:
            self._good[is_code], self._bad[is_code] = good, ~good

    def blanked(self, value: Channel) -> Channel:
        """Return a channel of the same rows without the values that are marked bad."""
        bad = self._bad[self._index]
        faults = dict.fromkeys(np.flatnonzero(bad).tolist(), f"is marked bad by {self._name!r}")
        values = np.where(bad, np.nan, value.values)
        return replace(value, values=values, faults=value.faults | faults)

    def with_caveat(self, channel: Channel, rows: Array | slice) -> Channel:
        """Return the channel of these rows, with a warning if flags of unknown meaning vary."""
        kept = np.unique(self._index[rows])
        kept = kept[~self._bad[kept]]
        if len(kept) < 2 or self._good[kept].all():
            return channel
        marks = abbreviated(", ".join(map(repr, self._texts[kept].tolist())))
        caveat = (
            f"{channel.name!r} has the marks {marks} in {self._name!r}, whose convention is not "
            "known, so bad readings may pass as data. Replace the marks by Good and Bad"
        )
        return replace(channel, caveat=caveat)


def _good_codes(name: str, codes: Array, counts: Array) -> Array | None:
    """Return which of a column's distinct codes mean good; None for an unknown convention."""
    if name.endswith(("valid", "validity", "good")) and (codes == 1).any():
        return codes == 1
    # OPC UA: the top two of 32 bits are zero, and the lower 16 seldom used.
    if (np.abs(codes) >= 2**29).any() or not (codes % 2**16).any():
        return codes % 2**32 < 2**30
    # Classic OPC: the lowest byte is from 192 to 219.
    if (good := (codes % 256 >= 192) & (codes % 256 <= 219)).any():
        return good
    # AVEVA's historian: 1 is bad, 16 doubtful, and 133 a good first value. Others use 1 for good.
    good = np.isin(codes, (0, 133))
    aveva = name.endswith("quality") and np.isin(codes, (0, 1, 16, 133)).all()
    return good if aveva and counts[good].sum() > counts[~good].sum() else None


def _entries(column: Channel) -> tuple[Array, Array]:
    """Return a column's distinct cells as text, and which of them each row holds."""
    if column.texts:
        texts, index = list(column.texts), column.values
    else:
        numbers, index = np.unique(column.values, return_inverse=True)
        texts = [f"{number:.15g}" for number in numbers]
        for row, fault in column.faults.items():  # words among the numbers
            index[row] = len(texts)
            texts.append(fault.removeprefix("holds ").strip("'"))
    distinct, position = np.unique(texts, return_inverse=True)
    return distinct, position[index]
