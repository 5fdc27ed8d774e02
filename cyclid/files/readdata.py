"""`readdata`: from a file to a record, through a reader, the choice of channels and the grid."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array, one_of, positive_number, whole_number
from ..data.iddata import IdData
from ..errors import DataError, warn
from . import selection
from .access import checked_file
from .excel import read_workbook
from .matlab.matfile import mat_version
from .matlab.variables import read_matlab
from .sampling import Grid, Log, merge, to_grid
from .tables.channel_names import SECONDS_IN, stated_unit
from .tables.table import Channel, Table
from .text.delimited import read_text
from .text.labview import SIGNATURE, read_labview

_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class _Signal(NamedTuple):
    """A channel that was chosen as an input or an output."""

    table: Table
    channel: Channel
    label: str
    role: str


def readdata(
    path: Any,
    *,
    inputs: Any = None,
    outputs: Any = None,
    time: Any = "auto",
    dt: float | None = None,
    fill: str | None = None,
    rows: tuple[int | None, int | None] | None = None,
    sheet: Any = None,
    variable: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> IdData:
    r"""Read a record from delimited text, a workbook, a LabVIEW file or a MAT file.

    Parameters
    ----------
    path : str, pathlib.Path, or a pair of them
        The file, or (input file, output file).
    inputs, outputs : str, int or list of them, optional
        The channels, by name or by column number from 0. Names match whatever their case and
        outer spaces, with or without a unit in brackets. They can be left out where the file says
        which is which: an ``iddata`` object, names like ``u`` and ``y``, or a pair of files.
    time : str, int or None
        The time channel. "auto" takes one that is named so or holds clock stamps, or else a
        first column that rises steadily. None takes the rows as evenly spaced.
    dt : float, optional
        The sample time in seconds. By default that of the file, or 1 if it gives none.
    fill : {"auto", "linear", "hold"}, optional
        Fill gaps and empty cells, and resample uneven stamps; without it they are errors. "auto"
        holds the inputs and interpolates the outputs linearly.
    rows : (int or None, int or None), optional
        The first and last row to read, counted from 1 as in an editor and in the messages.
    sheet : str or int, optional
        A workbook's sheet, by name or number from 0; needed if several hold the channels.
    variable : str, optional
        The variable of a MAT file to look in, such as ``"run2"`` or ``"runs{2}"``.
    delimiter : str, optional
        The character between a text file's cells, " " for runs of spaces. Detected by default.
    decimal : {".", ","}, optional
        The decimal mark. Detected by default.
    encoding : str, optional
        A text file's encoding, such as "cp1251". By default Unicode, or else Windows-1252.

    Returns
    -------
    IdData
        The record, with the channels' names.

    Raises
    ------
    DataError
        If the file cannot be read or is ambiguous. The message gives the row or the channels.

    Warns
    -----
    CyclidWarning
        If a row was left out, such as a repeated stamp or a last line that is cut short.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = pathlib.Path(folder, "log.csv")
    ...     _ = log.write_text("Time (ms);Heater;Temp\n0;0;20,5\n250;1;20,5\n500;1;21,25\n")
    ...     readdata(log, inputs="heater", outputs="temp")
    <IdData: 3 samples, dt=0.25, ['Heater'] -> ['Temp']>
    """
    keys = {"inputs": selection.as_keys(inputs, "inputs")}
    keys["outputs"] = selection.as_keys(outputs, "outputs")
    dt = None if dt is None else positive_number(dt, "dt")
    fill = None if fill is None else one_of(fill, "fill", ("auto", "linear", "hold"))
    span = _row_span(rows)
    time_keys = selection.as_keys(None if time is False else time, "time")
    if time_keys is not None and len(time_keys) > 1:
        raise DataError(f"time must be one channel, 'auto' or None, not {time!r}.")
    time = time_keys and time_keys[0]
    options = _format_options(sheet, variable, delimiter, decimal, encoding)

    paths = list(path) if isinstance(path, tuple | list) else [path]
    if isinstance(path, tuple | list) and len(paths) != 2:
        raise DataError(f"path must be one file or (input file, output file), not {len(paths)}.")
    signals: list[_Signal] = []
    for file, roles in zip(
        paths, [keys] if len(paths) == 1 else [["inputs"], ["outputs"]], strict=True
    ):
        wanted = [key for role in roles for key in keys[role] or []]
        table = _read_table(file, wanted, options, strict=len(paths) == 1)
        for role in roles:
            signals += _choose(table, keys[role], role, time, whole_file=len(paths) == 2)
    _check_distinct(signals)

    groups = _by_time_axis(signals, time, dt)
    grid = merge([_grid(group, axis, time, span, dt, fill) for axis, group in groups], bool(fill))
    values = dict(zip((id(s) for _, group in groups for s in group), grid.signals, strict=True))
    for table in dict.fromkeys(signal.table for signal in signals):
        for note in table.notes:
            warn(note)
    u, y = ([signal for signal in signals if signal.role == role] for role in keys)
    if len(grid.signals[0]) < max(len(u), len(y)):
        raise DataError(f"{grid.source} has fewer samples than channels. Read a longer record.")
    return IdData(
        np.column_stack([values[id(signal)] for signal in y]),
        np.column_stack([values[id(signal)] for signal in u]),
        dt or grid.step or 1.0,
        inputs=_labels(u, "u"),
        outputs=_labels(y, "y"),
    )


def _row_span(rows: Any) -> tuple[float, float]:
    if rows is None:
        return 1, np.inf
    if not isinstance(rows, tuple | list) or len(rows) != 2:
        raise DataError(f"rows must be (first, last), with None for an open end, not {rows!r}.")
    first, last = (None if row is None else whole_number(row, "Each of rows") for row in rows)
    return first or 1, last or np.inf


def _format_options(
    sheet: Any, variable: Any, delimiter: Any, decimal: Any, encoding: Any
) -> dict[str, Any]:
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n.+-0123456789'
    ):
        raise DataError(f"delimiter must be one character such as ';' or ' ', not {delimiter!r}.")
    if not isinstance(variable, str | None):
        raise DataError(f"variable must be a name, not {variable!r}.")
    return {
        "sheet": sheet,
        "variable": variable,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
    }


def _read_table(path: Any, keys: list[str | int], options: dict[str, Any], strict: bool) -> Table:
    """Read a file by what it holds, whatever its suffix says."""
    file, head = checked_file(path)
    octave = file.suffix.lower() == ".mat" and head.startswith(b"# Created by Octave")
    is_mat = bool(mat_version(head)) or octave or _is_binary_mat(file, head)
    is_workbook = head.startswith(_ARCHIVES)
    for option, applies in (("variable", is_mat), ("sheet", is_workbook)):
        if strict and options[option] is not None and not applies:
            raise DataError(
                f"{file.name} is a kind of file that has no {option}. Leave {option} out."
            )
    if is_mat:
        return read_matlab(file, head, variable=options["variable"])
    if is_workbook:
        return read_workbook(
            file,
            sheet=options["sheet"],
            decimal=options["decimal"],
            has_channels=lambda table: selection.has_channels(table, keys),
        )
    if SIGNATURE.encode() in head.replace(b"\0", b"")[:40]:
        return read_labview(file, encoding=options["encoding"])
    return read_text(file, **{key: options[key] for key in ("delimiter", "decimal", "encoding")})


def _is_binary_mat(file: Path, head: bytes) -> bool:
    """Tell a damaged MAT file from one that ``save -ascii`` wrote."""
    return file.suffix.lower() == ".mat" and (b"\0" in head or head.startswith(b"MATLAB"))


def _choose(
    table: Table, keys: list[str | int] | None, role: str, time: Any, whole_file: bool
) -> list[_Signal]:
    chosen = selection.pick(table, keys, role)
    if not chosen and whole_file:
        chosen = [(channel.name, channel) for channel in selection.all_signals(table, time)]
    if not chosen:
        raise DataError(
            f"{table.name} does not say which channels are the {role}. Pass inputs= and outputs=, "
            f"each a name, a column number or a list. {table.listing()}"
        )
    for _, channel in chosen:
        selection.check_usable(table, channel)
    if time is not None and keys is not None and any(isinstance(key, int) for key in keys):
        selection.warn_of_miscount(table, keys, role)
    elif time is not None:
        selection.warn_of_time_in_matrix(table, [channel for _, channel in chosen], role)
    return [_Signal(table, channel, label, role) for label, channel in chosen]


def _check_distinct(signals: list[_Signal]) -> None:
    seen = set()
    for table, channel, _, _ in signals:
        if channel in seen:
            raise DataError(
                f"{table.title(channel)} is chosen twice. Give each channel once, as an input or "
                f"as an output. {table.listing()}"
            )
        seen.add(channel)


def _by_time_axis(
    signals: list[_Signal], time: Any, dt: float | None
) -> list[tuple[Channel | None, list[_Signal]]]:
    """Group the signals that share their rows, each group with its time channel."""
    taken = [signal.channel for signal in signals]
    groups: dict[tuple[Any, ...], list[_Signal]] = {}
    for signal in signals:
        channel = signal.channel
        key = (signal.table, channel.time, channel.step, len(channel.values))
        groups.setdefault(key, []).append(signal)
    found = []
    for group in groups.values():
        table, channel = group[0].table, group[0].channel
        axis = None
        if time == "auto":
            axis = selection.find_time(table, channel, taken, quiet=dt is not None)
        elif time is not None:
            axis = selection.given_time(table, time, channel)
        if axis is not None and len(axis.values) != len(channel.values):
            raise DataError(
                f"In {table.name}, the time has {len(axis.values)} samples and "
                f"{table.title(channel)} has {len(channel.values)}. Cut them to the same length, "
                "or pass time=None and dt."
            )
        found.append((axis, group))
    return found


def _grid(
    group: list[_Signal],
    axis: Channel | None,
    time: Any,
    span: tuple[float, float],
    dt: float | None,
    fill: str | None,
) -> Grid:
    table, first = group[0].table, group[0].channel
    held = [fill == "hold" or (fill == "auto" and signal.role == "inputs") for signal in group]
    rows = table.row_numbers(len(first.values))
    log = Log(table.name, [signal.channel.values for signal in group], held, rows)
    if axis is not None:
        counts = time == "auto" and selection.is_counter(axis)
        log.time, log.unit = (axis.values, "count") if counts else _seconds(table, axis, dt)
        log.origin = axis.origin
        log.source += f" (time: {table.title(axis)})"
    begin, end = np.count_nonzero(rows < span[0]), np.count_nonzero(rows <= span[1])
    log = log.take(slice(begin, end))
    if len(log.rows) < 2:
        where = "" if span == (1, np.inf) else " within the rows asked for"
        raise DataError(f"{table.name} has fewer than two rows of data{where}. Read a longer log.")
    for signal in group:
        _check_cells(table, signal.channel, begin, log.rows, fill)
    if axis is not None and log.time is not None:
        _check_cells(table, axis, begin, log.rows, fill)
        known = np.flatnonzero(np.isfinite(log.time))
        if len(known) < len(log.time):
            log.time = _completed(log.time, known)
    grid = to_grid(log, dt, bool(fill))
    if grid.step is None and first.step is not None and time is not None:
        grid.step = first.step
        if dt is not None and abs(dt / first.step - 1) > 0.02:
            warn(
                f"{table.name}: dt={dt:g} was used, but the file gives {first.step:g}. Leave dt "
                "out to follow the file, or pass time=None to ignore it."
            )
    return grid


def _completed(time: Array, known: Array) -> Array:
    """Give the rows that lack a stamp one, in line with the others."""
    index = np.arange(len(time))
    step = np.median(np.diff(time[known]) / np.diff(known))
    return np.interp(index, known, time[known]) + step * (index - np.clip(index, *known[[0, -1]]))


def _seconds(table: Table, axis: Channel, dt: float | None) -> tuple[Array, str]:
    """Return the stamps in seconds, and whether that unit is certain or only assumed."""
    if axis.kind != "number":
        if axis.caveat and dt is None:
            warn(f"{table.name}: {axis.caveat}. If they are minutes and seconds, pass dt.")
        return axis.values, "assumed" if axis.caveat else "seconds"
    unit = stated_unit(axis)
    if unit in SECONDS_IN:
        scale = SECONDS_IN[unit]
        return (axis.values * scale if scale >= 1 else axis.values / round(1 / scale)), "seconds"
    if not unit and _is_day_number(axis):
        if dt is None:
            warn(
                f"{table.name}: times like {axis.values[0]:.10g} were read as the day numbers of "
                "Excel or MATLAB's datenum. If they are seconds, pass time=None and dt."
            )
        return (axis.values - np.floor(axis.values[0])) * SECONDS_IN["day"], "assumed"
    for per_second in (1e3, 1e6, 1e9):  # Unix times from 2001 to 2096
        if 1e9 < axis.values[0] / per_second < 4e9:
            return axis.values / per_second, "seconds"
    if unit and dt is None:
        warn(
            f"{table.name}: the time's unit {unit!r} is unknown and was taken as seconds. Pass "
            "time=None and dt if it is not."
        )
    return axis.values, "assumed"


def _is_day_number(axis: Channel) -> bool:
    """Tell whether stamps look like a spreadsheet's or MATLAB's days, from 1995 to 2065."""
    first, step = axis.values[0], np.median(np.diff(axis.values[:1000]))
    if not (34_700 < first < 60_300 or 728_600 < first < 754_300):
        return False
    odd_step = 0 < step < 1e-3 and abs(float(f"{step:.2g}") / step - 1) > 1e-3
    return bool(odd_step) or "dat" in axis.name.lower()


def _check_cells(table: Table, channel: Channel, begin: Any, rows: Array, fill: str | None) -> None:
    bad = np.flatnonzero(~np.isfinite(channel.values[begin : begin + len(rows)]))
    fillable = len(bad) <= len(rows) - 2
    if not len(bad) or (fill and fillable):
        return
    index = int(begin + bad[0])
    empty = "is empty or NaN" if np.isnan(channel.values[index]) else "is infinite"
    remedy = "Mend the file, pass fill='auto' to interpolate, or read one stretch with rows="
    raise DataError(
        f"In {table.name}, {table.title(channel)} {channel.faults.get(index, empty)} at row "
        f"{rows[bad[0]]} ({len(bad)} of its {len(rows)} values are missing). "
        + (f"{remedy}." if fillable else f"Choose another channel. {table.listing()}")
    )


def _labels(signals: list[_Signal], letter: str) -> list[str]:
    labels: list[str] = []
    for k, signal in enumerate(signals):
        label = signal.label or f"{letter}[{k}]"
        while label in labels:
            label += "_"
        labels.append(label)
    return labels
