"""Find the table in the first rows of a text file or a sheet: its start, names and columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ..access import check_table
from .channel_names import is_units_row, names_time
from .clocks import stamp_kind
from .numerals import Cell, decimal_marks, is_missing, is_number, unit_of
from .table import Channel, Kind, split_unit

#: How many non-empty rows decide the layout.
SAMPLE_ROWS = 1000
#: A wide table's sample is cut to this many cells, but to no fewer rows than this.
_SAMPLE_CELLS, _FEW_ROWS = 20_000, 100

_COMMENT = re.compile(r"\s*(?:#+|%+|//+|!|;|\*+)\s*")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


class Row(NamedTuple):
    """A row's number as an editor shows it, and its cells."""

    number: int
    cells: Sequence[Cell]


@dataclass
class Column:
    """How to read one column."""

    kind: Kind = "number"
    name: str = ""
    aliases: tuple[str, ...] = ()
    unit: str = ""
    suffix: str = ""
    decimal: str = ""
    problem: str = ""

    def settle_decimal(self, proved: set[str], doubtful: str, delimiter: str | None) -> None:
        """Choose the decimal mark from `decimal_marks`, or leave it open if no cell has one."""
        if len(proved) == 1:
            (self.decimal,) = proved
        elif doubtful and not proved and delimiter == ";":
            self.decimal = ","
        elif doubtful:
            self.decimal = "."
            self.problem = (
                f"holds {doubtful}, whose comma may mark decimals or thousands. Pass "
                "decimal=',' or decimal='.'"
            )


@dataclass
class Layout:
    """The row and the column in which the values start, and what the columns hold."""

    first_row: int
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    first_column: int = 0


@lru_cache(maxsize=4096)
def is_value(cell: Cell) -> bool:
    """Tell whether a cell is a number or a time stamp."""
    return is_number(cell) or stamp_kind(cell) is not None


def is_comment(cells: Sequence[Cell]) -> bool:
    """Tell whether a row starts with a comment sign. A spreadsheet's #N/A is none."""
    first = cells[0] if cells else ""
    return isinstance(first, str) and bool(_COMMENT.match(first)) and not is_missing(first)


def used_width(cells: Sequence[Cell]) -> int:
    """Return the number of cells up to the last that is not empty."""
    width = len(cells)
    while width and cells[width - 1] == "":
        width -= 1
    return width


def find_layout(
    sample: list[Row], source: str, *, delimiter: str | None, decimal: str | None
) -> Layout:
    """Work out a table's layout. `delimiter` is None for spaces, and empty for a sheet."""
    sample = [row for row in sample if used_width(row.cells)]
    lengths = np.cumsum([len(row.cells) for row in sample])
    sample = sample[: max(_FEW_ROWS, int(np.searchsorted(lengths, _SAMPLE_CELLS)))]
    usual, filled = _usual_shape(sample, source)
    notes: list[str] = []
    start = _first_data_row(sample, filled, usual, source, notes)
    body = [row.cells for row in sample[start:] if not is_comment(row.cells)]
    headings, start = _headings(sample, start, body, usual, delimiter, source, notes)
    if not headings and len(sample) < _FEW_ROWS and usual > max(20, 2 * len(sample)):
        raise DataError(
            f"{source} has {len(body)} rows of {usual} values, so its channels seem to lie in "
            "rows. Save it transposed, one channel a column."
        )
    width = max([usual, *map(used_width, headings)])
    if delimiter is not None and not headings:  # a last column that is often empty
        width = max(width, min(map(len, body[:-1] or body)))
    columns = _columns(body, width, delimiter, decimal)
    _name(columns, headings, usual)
    return Layout(sample[start].number, columns, notes, min(filled, default=0))


def _usual_shape(sample: list[Row], source: str) -> tuple[int, list[int]]:
    """Return the width of a typical row of data, and the columns in which it has values."""
    shapes: Counter[tuple[int, tuple[int, ...]]] = Counter()
    for position, (_, cells) in enumerate(sample, 1):
        filled = tuple(k for k, cell in enumerate(cells) if is_value(cell))
        if filled and not is_comment(cells):
            # Settings come early and hold few values, but may outnumber a short log's rows.
            shapes[used_width(cells), filled] += position * len(filled) ** 2
    if not shapes:
        raise DataError(
            f"{source} has no rows of numbers in its first {SAMPLE_ROWS:,} lines. It should hold "
            "one sample a row and one channel a column."
        )
    width, filled = shapes.most_common(1)[0][0]
    check_table(len(sample), width, source)
    return width, list(filled)


def _is_data(cells: Sequence[Cell], filled: list[int]) -> bool:
    if is_comment(cells) or (filled and len(cells) <= filled[-1]):
        return False
    own = [cells[k] for k in filled] or cells
    words = sum(not is_value(cell) and not is_missing(cell) for cell in own)
    if not words:
        return any(cell != "" and not re.fullmatch("-+", str(cell)) for cell in own)
    # A row that starts with a word is a setting, as in "Rate,100", unless numbers outweigh it.
    values = sum(is_value(cell) and not unit_of(cell) for cell in own)
    if is_value(own[0]):
        return values >= words
    return values > words == 1 and not _numbers_channels(own)


def _numbers_channels(cells: Sequence[Cell]) -> bool:
    """Tell whether a row is a heading like an oscilloscope's "x-axis,1,2"."""
    first, *rest = (str(cell).removesuffix(".0") for cell in cells)
    is_axis = first.lower() in ("x", "x-axis") or names_time(Channel(first, np.zeros(0)))
    return is_axis and bool(rest) and all(len(cell) < 3 and cell.isdecimal() for cell in rest)


def _is_heading(cells: Sequence[Cell], width: int) -> bool:
    """Tell whether a row could name the columns: several cells, more words than numbers."""
    texts = [cell for cell in cells[:width] if cell != ""]
    words = [cell for cell in texts if not is_value(cell) and re.search(r"[\w%#]", str(cell))]
    return len(texts) >= min(2, width) and (2 * len(words) > len(texts) or _numbers_channels(texts))


def _first_data_row(
    sample: list[Row], filled: list[int], width: int, source: str, notes: list[str]
) -> int:
    data = [k for k, row in enumerate(sample) if _is_data(row.cells, filled)]
    if not data:
        raise DataError(
            f"{source} has no columns of numbers. It should hold one sample a row and one channel "
            "a column; pass delimiter= if the cells are separated in an unusual way."
        )
    # A few numbers above the names, such as settings or a date, are not the table yet.
    earlier = [row.cells for row in sample[: data[0]]]
    for count in range(1, min(4, len(data) // 2)):
        for row in sample[data[count - 1] + 1 : data[count]]:
            distinct = len({cell for cell in row.cells if cell != ""}) >= max(2, len(filled))
            names = used_width(row.cells) == width and not any(map(is_value, row.cells))
            if distinct and names and row.cells not in earlier and not is_comment(row.cells):
                notes.append(
                    f"{source}: the numbers in row {sample[data[0]].number} stand above the names "
                    f"in row {row.number}, and were left out."
                )
                return data[count]
    return data[0]


def _headings(
    sample: list[Row],
    start: int,
    body: list[Sequence[Cell]],
    width: int,
    delimiter: str | None,
    source: str,
    notes: list[str],
) -> tuple[list[list[str]], int]:
    """Return the rows of names and units from the top down, and where the data start."""
    first = [str(cell).removesuffix(".0") for cell in sample[start].cells[:width]]
    if len(body) > 1 and first == ["", *map(str, range(width - 1))] and body[1][0] in ("0", 0):
        return [], start + 1  # pandas' header for a frame with no names
    pointed = all(isinstance(cell, str) and "." in cell for row in body[1:] for cell in row)
    if (
        pointed
        and len(body) > 10
        and list(body[0]) == list(map(str, range(max(width, 2))))
        and not start
    ):
        notes.append(
            f"{source}: row {sample[0].number} only numbers the columns, and was left out."
        )
        return [], start + 1

    for commented in (False, True):
        found: list[list[str]] = []
        below = start
        for index in range(start - 1, max(start - 12, -1), -1):
            cells = sample[index].cells
            if is_comment(cells) != commented:
                continue
            names = _as_names(cells, body, width, delimiter)
            if names and (_is_heading(names, width) or _is_units(names[:width], found)):
                below = below if found else index
                found.insert(0, names)
            elif found:
                break
        if any(_is_heading(names, width) for names in found):
            # Damaged rows right under the names are data, so that they get reported.
            damaged = (
                k for k in range(below + 1, start) if any(map(is_value, sample[k].cells[:width]))
            )
            return found[-3:], next((k for k in damaged if not is_comment(sample[k].cells)), start)
    above = sample[start - 1].cells if start else []
    if not is_comment(above) and any(is_number(cell) for cell in above):
        notes.append(
            f"{source}: row {sample[start - 1].number} does not match the rows below it, and was "
            "left out."
        )
    elif delimiter and not is_comment(above) and 1 < len(above) < width and all(above):
        notes.append(
            f"{source}: row {sample[start - 1].number} has {len(above)} names for {width} columns, "
            "and was taken as a title. If the commas also mark decimals, save the file with "
            "semicolons between the cells."
        )
    return [], start


def _is_units(cells: list[str], rows_below: list[list[str]]) -> bool:
    return not rows_below and not is_value(cells[0]) and is_units_row(cells)


def _as_names(
    cells: Sequence[Cell], body: list[Sequence[Cell]], width: int, delimiter: str | None
) -> list[str]:
    """Return a row as one name for each column, or nothing if it does not fit them."""
    names = [cell if isinstance(cell, str) else f"{cell:g}" for cell in cells]
    if is_comment(names) and not (names[0] == "#" and len(names) == width):
        names[0] = _COMMENT.sub("", names[0], count=1)
        names = names[1:] if delimiter is None and not names[0] else names
    if delimiter is None or (delimiter and len(names) == 1 < width):
        dated = bool(body) and stamp_kind(body[0][0]) == "date"
        names = _spaced_names(names, width - dated)
    names = [" ".join(name.translate(_INVISIBLE).split()) for name in names]
    names = [re.sub(r"^'(.*)'$", r"\1", name) for name in names]
    if len(names) == width - 1 and len(body) > 1:
        leading = [str(row[0]) for row in body[:2]]
        counts = all(map(str.isdecimal, leading)) and int(leading[1]) - int(leading[0]) == 1
        if counts or stamp_kind(leading[0]) == "date":
            return ["", *names]  # R names no index, and spaces cut a clock stamp in two
    fits = len(names) == width if delimiter is None else len(names) >= width
    return names if fits else []


def _spaced_names(tokens: list[str], width: int) -> list[str]:
    """Split a heading at its spaces, keeping "Time (s)" and "Heater 1" whole where needed."""
    if len(tokens) == 1:
        tokens = next(
            (
                parts
                for gap in (r"\s*[,;]\s*", r"\s+")
                if len(parts := re.split(gap, tokens[0])) > 1
            ),
            tokens,
        )
    tokens = [token.rstrip(",;") for token in tokens]
    for belongs_left in (lambda token: not split_unit(token)[0], str.isdigit):
        if len(tokens) <= width:
            break
        joined = tokens[:1]
        for token in tokens[1:]:
            joined[-1:] = [f"{joined[-1]} {token}"] if belongs_left(token) else [joined[-1], token]
        tokens = joined
    return tokens


def _columns(
    body: list[Sequence[Cell]], width: int, delimiter: str | None, decimal: str | None
) -> list[Column]:
    columns, evidence = [], []
    for k in range(width):
        cells = [row[k] for row in body if len(row) > k and not is_missing(row[k])]
        kinds = Counter(stamp_kind(cell) or "number" for cell in cells if is_value(cell))
        column = Column()
        if kinds:
            column.kind = kinds.most_common(1)[0][0]
            column.suffix = Counter(map(unit_of, filter(is_value, cells))).most_common(1)[0][0]
        elif len(cells) > len(body) / 2:
            column.kind = "text"
        columns.append(column)
        evidence.append(decimal_marks(cells if column.kind == "number" else ()))
    in_file = set().union(*(proved for proved, _ in evidence))
    for column, (proved, doubtful) in zip(columns, evidence, strict=True):
        if decimal:
            column.decimal = decimal
        else:
            column.settle_decimal(proved or in_file, doubtful, delimiter)
    return columns


def _name(columns: list[Column], headings: list[list[str]], usual: int) -> None:
    headings = [names + [""] * len(columns) for names in headings]
    units = headings.pop() if len(headings) > 1 and is_units_row(headings[-1][:usual]) else None
    for k, column in enumerate(columns):
        names = [row[k] for row in reversed(headings) if row[k]]
        column.name, column.aliases = (names[0] if names else ""), tuple(names[1:])
        unit = units[k] if units else ""
        column.unit = column.suffix or (unit if split_unit(unit)[0] else split_unit(unit)[1])
        if unit and column.name:
            column.aliases += (f"{column.name} ({column.unit})", f"{column.name} [{column.unit}]")
