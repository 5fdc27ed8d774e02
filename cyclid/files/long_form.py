"""Tables in long form, as historians export them: one row for each time, tag and value."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from .tables.channel_names import names_time
from .tables.table import Channel, Table, folded, split_unit
from .tables.trends import is_counter, is_filled
from .time_axis import time_of

_VALUE = re.compile(r"_?(?:value|val|reading|measurement|(?:mess)?wert|valeur|valor)")
_TAG = re.compile(
    r"_?(?:tag|point|item|variable|signal|channel|sensor|field|name)[ _]?(?:name|id)?"
)
_QUALITY = re.compile(r"(?:opc|data)?[ _]?(?:quality|status)")
_BAD = re.compile(r"bad|uncertain|questionable|invalid|error|fail", re.IGNORECASE)
#: OPC's quality codes below this one are uncertain or bad.
_OPC_GOOD = 192


def by_tag(table: Table, keys: list[str | int], time: Any) -> Table | None:
    """Return a table with one channel for each tag, or None if this one is not in long form."""
    wanted = {folded(key) for key in keys if isinstance(key, str)}
    texts = [channel for channel in table.channels if channel.texts]
    numbers = [
        channel
        for channel in table.channels
        if channel.kind == "number"
        and is_filled(channel)
        and not (names_time(channel) or _is_named(channel, _QUALITY))
        and not (channel.name and is_counter(channel))
    ]
    values = [channel for channel in numbers if _is_named(channel, _VALUE)] or numbers
    if len(values) != 1 or not texts:
        return None

    def likelihood(column: Channel) -> tuple[int, bool]:
        return len(wanted.intersection(map(folded, column.texts))), _is_named(column, _TAG)

    tags, value = max(texts, key=likelihood), values[0]
    if not (any(likelihood(tags)) or _is_named(value, _VALUE)):
        return None
    axis = time_of(table, time, value, [value], quiet=True)
    if axis is None and time == "auto" and len(numbers) > 1:
        table.notes.append(
            f"{table.name}: no column is marked as the time, so the tags were paired in their "
            "order. Pass time=, or time=None and dt."
        )
    value, rows = _without_bad(value, table), table.row_numbers(value)
    # Cells that differ only in their outer spaces have numbers of their own.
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
            channels.append(
                replace(_part(value, own), name=name, aliases=(), time=stamps, rows=rows[own])
            )
    hint = f"They are the entries of {table.title(tags)}, with the numbers in {table.title(value)}."
    return replace(table, channels=channels, hint=f"{hint} {table.hint}".strip())


def _is_named(channel: Channel, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(folded(split_unit(channel.name)[0])))


def _without_bad(value: Channel, table: Table) -> Channel:
    """Blank the values that a column of qualities marks as bad."""
    for column in table.channels:
        if not _is_named(column, _QUALITY):
            continue
        if column.texts:
            bad = np.array([bool(_BAD.match(text)) for text in column.texts])[column.values]
        else:
            bad = (column.values < _OPC_GOOD) & (column.values == _OPC_GOOD).any()
        faults = dict.fromkeys(np.flatnonzero(bad).tolist(), f"is marked bad by {column.name!r}")
        if faults:
            values = np.where(bad, np.nan, value.values)
            value = replace(value, values=values, faults=value.faults | faults)
    return value


def _part(channel: Channel, indices: Array) -> Channel:
    values = channel.values[indices]
    missing = ((k, int(indices[k])) for k in np.flatnonzero(np.isnan(values)).tolist())
    faults = {k: channel.faults[index] for k, index in missing if index in channel.faults}
    return replace(channel, values=values, faults=faults)
