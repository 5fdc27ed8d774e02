"""Choose a table's inputs, outputs and time."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DataError, warn
from .tables.channel_names import SECONDS_IN, names_counter, names_time, role_in_name, stated_unit
from .tables.clocks import DAY
from .tables.table import Channel, Table, folded, split_unit


def as_keys(value: Any, keyword: str) -> list[str | int] | None:
    """Return one or several names and column numbers as a list."""
    if value is None:
        return None
    keys = list(value) if np.iterable(value) and not isinstance(value, str | bytes) else [value]
    if not keys or not all(isinstance(key, str) or _is_whole(key) for key in keys):
        raise DataError(
            f"{keyword} must be a channel's name, a column number from 0, or a list of them, "
            f"not {value!r}."
        )
    return [key if isinstance(key, str) else int(key) for key in keys]


def _is_whole(key: Any) -> bool:
    return isinstance(key, numbers.Real) and not isinstance(key, bool) and key % 1 == 0


def find(table: Table, key: str | int) -> list[tuple[str, Channel]]:
    """Return the channels that a name or number selects, each with its label."""
    channels = table.channels
    if isinstance(key, int):
        if not -len(channels) <= key < len(channels):
            raise DataError(
                f"{table.name} has no column {key}; columns count from 0. {table.listing()}"
            )
        return [(channels[key].name, channels[key])]
    forms: list[Callable[[str], str]] = [str.strip, folded, lambda n: split_unit(folded(n))[0]]
    for form in forms:
        wanted = key.strip() if form is str.strip else folded(key)
        found = [(c.name, c) for c in channels if c.name and form(c.name) == wanted]
        if not found:
            group = [(c.name, c) for c in channels if wanted in map(form, c.groups)]
            if len({_member(channel, wanted, form) for _, channel in group}) == 1:
                return group
            found = group or [
                (alias, channel)
                for channel in channels
                for alias in [name for name in channel.aliases if form(name) == wanted][:1]
            ]
        if len(found) == 1:
            return found
        if found:
            raise DataError(
                f"{key!r} matches {len(found)} channels of {table.name}. Give the column number, "
                f"or in a MAT file the variable=. {table.listing()}"
            )
    close = difflib.get_close_matches(key, [channel.name for channel in channels], n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    raise DataError(f"{table.name} has no channel {key!r}.{guess} {table.listing()}")


def _member(channel: Channel, wanted: str, form: Callable[[str], str]) -> str:
    """Return the variable through which a group's name reaches a channel."""
    path = channel.aliases[0].partition("[")[0]
    return wanted if form(path).startswith(wanted) else path


def has_channels(table: Table, keys: Iterable[str | int]) -> bool:
    """Tell whether all the keys select something."""
    try:
        return all(find(table, key) for key in keys)
    except DataError:
        return False


def pick(table: Table, keys: list[str | int] | None, role: str) -> list[tuple[str, Channel]]:
    """Return the channels asked for, or else those to which the file gives the role, if any."""
    if keys is not None:
        return [entry for key in keys for entry in find(table, key)]
    marked = [c for c in table.channels if _role(c) == role]
    records = {path.rpartition(".")[0] for c in marked for path in c.aliases[:1] if c.groups}
    if len(records) > 1:
        raise DataError(
            f"{table.name} holds several records, {sorted(records)}. Choose one, as in "
            f"variable={max(records)!r}. {table.listing()}"
        )
    return [(channel.name, channel) for channel in marked]


def _role(channel: Channel) -> str:
    names = [channel.name] if channel.groups else [channel.name, *channel.aliases]
    return channel.role or next(filter(None, map(role_in_name, names)), "")


def check_usable(table: Table, channel: Channel, *, as_time: bool = False) -> None:
    """Refuse a channel that holds no numbers to use."""
    problem = channel.problem
    if not problem and channel.kind != "number" and (channel.kind == "text" or not as_time):
        contents = "text" if channel.kind == "text" else "time stamps"
        problem = f"holds {contents}, not numbers. Choose another channel"
    if problem:
        raise DataError(f"In {table.name}, {table.title(channel)} {problem}. {table.listing()}")


def warn_of_miscount(table: Table, keys: list[str | int], role: str) -> None:
    """Warn if the first column was chosen by number but looks like the time, which counts too."""
    filled = [k for k, channel in enumerate(table.channels) if _is_filled(channel)]
    if len(filled) < 3 or filled[0] not in keys:
        return
    first = table.channels[filled[0]]
    unmarked = first.time is None and not any(map(names_time, table.channels))
    if names_time(first) or (unmarked and len(first.values) > 20 and _rises_evenly(first)):
        warn(
            f"{table.name}: column {filled[0]} is among the {role}, but looks like the time or a "
            f"row counter. Numbers count all columns; pass time=None if it is meant. "
            f"{table.listing()}"
        )


def warn_of_time_in_matrix(table: Table, chosen: list[Channel], role: str) -> None:
    """Warn if a whole matrix was chosen that starts with its time, as Simulink's [t, u] does."""
    first = chosen[0]
    if len(chosen) > 1 and first.groups and _is_anonymous(first) and _rises_evenly(first):
        warn(
            f"{table.name}: {first.name!r} is among the {role}, but looks like the time. Name the "
            f"other columns, as in {role}={chosen[1].name!r}, or pass time=None if it is meant."
        )


def given_time(table: Table, key: str | int, signal: Channel) -> Channel:
    """Return the time channel that the user named."""
    own = signal.time
    if own and folded(str(key)) == folded(own.name) and not has_channels(table, [key]):
        return own
    found = find(table, key)
    if len(found) > 1:
        raise DataError(f"time={key!r} is {len(found)} channels. Give one. {table.listing()}")
    check_usable(table, found[0][1], as_time=True)
    return _with_date(table, found[0][1])


def find_time(table: Table, signal: Channel, taken: list[Channel], quiet: bool) -> Channel | None:
    """Return the channel that holds a signal's time, or a counter of its rows, or None.

    `taken` are the inputs and outputs. `quiet` is for when the sample time is known anyway.
    """
    if signal.time is not None:
        return signal.time
    free = [
        channel
        for channel in table.channels
        if channel not in taken and channel.kind != "text" and _same_record(channel, signal)
    ]
    named = [channel for channel in free if channel.kind != "number" or names_time(channel)]
    if named:
        return _best_named(table, named, signal)
    if signal.step is not None:
        return None
    # With no name to go by, the time is the first column, or the first after the row counters.
    counter = None
    columns = [c for c in table.channels if _same_record(c, signal) and _is_filled(c)]
    for channel in columns:
        if channel not in free or not _rises(channel):
            break
        if is_counter(channel):
            counter = counter or channel
            continue
        if counter and not _rises_evenly(channel):
            break
        evident = channel.name == "T" and _rises_evenly(channel) and channel.values[0] == 0
        if not (quiet or evident or _is_anonymous(channel) or stated_unit(channel) in SECONDS_IN):
            warn(
                f"{table.name}: {table.title(channel)} rises steadily and was taken as the time "
                f"in seconds. Pass time={channel.name!r} to confirm it, or time=None and dt."
            )
        return channel
    if not quiet:
        _point_out_time(table, signal, taken)
    return counter


def _point_out_time(table: Table, signal: Channel, taken: list[Channel]) -> None:
    """Warn if a record with no sample time has a channel that may have been meant to give it."""
    for number, channel in enumerate(table.channels):
        if channel in taken or channel.kind != "number":
            continue
        if names_time(channel):
            doubt = f"has {len(channel.values)} samples, not {len(signal.values)}, so dt is 1. Pass"
        elif _same_record(channel, signal) and _rises_evenly(channel) and not is_counter(channel):
            doubt = (
                f"rises evenly, but is not marked as the time, so dt is 1. Pass time={number} or"
            )
        else:
            continue
        warn(f"{table.name}: {table.title(channel)} {doubt} dt.")
        return


def is_counter(channel: Channel) -> bool:
    """Tell whether a channel counts the rows."""
    if channel.kind != "number" or not (names_counter(channel) or _is_anonymous(channel)):
        return False
    start = channel.values[:1000]
    start = start[np.isfinite(start)]
    whole = len(start) > 1 and not (start % 1).any()
    return whole and (np.median(np.diff(start)) == 1 or not _is_anonymous(channel))


def _is_anonymous(channel: Channel) -> bool:
    """Tell whether a channel has no name of its own, as a column of a matrix has none."""
    return not channel.name or (bool(channel.groups) and channel.name.endswith("]"))


def _is_filled(channel: Channel) -> bool:
    """Tell a column of values from a margin, or from settings that stand beside the table."""
    return bool(np.isfinite(channel.values[:1000]).sum() > min(len(channel.values), 1000) / 2)


def _same_record(channel: Channel, signal: Channel) -> bool:
    return len(channel.values) == len(signal.values) and channel.time is None


def _steps(channel: Channel) -> np.ndarray:
    steps = np.diff(channel.values[np.isfinite(channel.values)])
    return steps if len(steps) else np.zeros(1)


def _rises(channel: Channel) -> bool:
    steps = _steps(channel)
    return bool((steps > 0).mean() >= 0.75 and (steps < 0).sum() <= 0.02 * len(steps) + 1)


def _rises_evenly(channel: Channel) -> bool:
    steps = _steps(channel)
    usual = np.median(steps)
    return bool(usual > 0 and (np.abs(steps - usual) < 0.2 * usual).mean() > 0.8)


def _best_named(table: Table, named: list[Channel], signal: Channel) -> Channel:
    """Choose among channels that are all called time, if they agree."""

    def rank(channel: Channel) -> tuple[Any, ...]:
        kinship = len(set(channel.groups) & set(signal.groups))
        has_unit = channel.kind != "number" or stated_unit(channel) in SECONDS_IN
        return channel.kind != "date", kinship, _rises(channel), has_unit

    ranks = [rank(channel) for channel in named] if len(named) > 1 else [()]
    best = [channel for channel, own in zip(named, ranks, strict=True) if own == max(ranks)]
    if len(best) > 1:
        spans = [_steps(c).sum() * SECONDS_IN.get(stated_unit(c), 1.0) for c in best]
        if np.ptp(spans) > 0.02 * max(spans):
            raise DataError(
                f"{table.name} has several time columns that disagree: "
                f"{', '.join(map(table.title, best))}. Choose one with time=. {table.listing()}"
            )
        best.sort(key=lambda channel: np.std(_steps(channel)) / (abs(_steps(channel).mean()) or 1))
    check_usable(table, best[0], as_time=True)
    return _with_date(table, best[0])


def _with_date(table: Table, channel: Channel) -> Channel:
    """Join a column of times of day to the column of dates beside it."""
    position = table.channels.index(channel)
    pair = {c.kind: c for c in table.channels[max(position - 1, 0) : position + 2]}
    pair[channel.kind] = channel
    if channel.kind not in ("date", "daytime") or not {"date", "daytime"} <= pair.keys():
        return channel
    date, daytime = pair["date"], pair["daytime"]
    values = date.values + daytime.values % DAY
    return replace(daytime, values=values, kind="clock", origin=date.origin, caveat="")


def all_signals(table: Table, time: Any) -> list[Channel]:
    """Return every channel of numbers that is neither the time nor a row counter."""
    length = len(table.channels[0].values) if table.channels else 0
    channels = [
        channel
        for channel in table.channels
        if channel.kind == "number"
        and len(channel.values) == length
        and _is_filled(channel)
        and channel.name != "X_Value"
    ]
    if len(table.channels) < 2 or not channels:
        return channels
    if time in ("auto", None):
        axis = find_time(table, channels[-1], [], quiet=True)
    else:
        axis = given_time(table, time, channels[-1])
    return [
        channel
        for channel in channels
        if channel is not axis
        and not names_time(channel)
        and not (is_counter(channel) and _rises(channel))
    ]
