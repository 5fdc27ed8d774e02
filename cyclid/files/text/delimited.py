"""Delimited text: CSV, TSV and columns separated by spaces."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ...arguments import Array
from ...spelling import argument
from ..access import FormatOptions, check_table
from ..tables.cells import Row, is_comment, is_missing, is_number, is_value, used_width
from ..tables.layout import SAMPLE_ROWS, find_layout
from ..tables.rows import TableBuilder
from ..tables.table import Table, split_unit
from .captures import Capture
from .lines import (
    WESTERN,
    Chunk,
    chunks,
    find_delimiter,
    find_encoding,
    other_readings,
    readable,
    split,
    typical_lines,
)

#: A chunk that NumPy refuses is retried in pieces this long, which then go cell by cell.
_SMALL_CHUNK = 2000
#: How many lines above the last show whether it is cut short.
_LINES_ABOVE = 30
#: A writer that drops trailing zeros seldom drops more than this, so a shorter number is cut.
_DROPPED_ZEROS = 3
#: The sample ends here, even if its lines are so long that it has few of them.
_SAMPLE_CHARACTERS = 3_000_000
_LABELLED = re.compile(r"[:=] +-?\d")
_FORTRAN = re.compile(r"\d[dD][-+]?\d")


def read_text(path: Path, options: FormatOptions) -> Table:
    """Read a table from a text file. Options that are None are detected from the first rows."""
    delimiter, decimal = options.delimiter, options.decimal
    encoding = find_encoding(path, options.encoding)
    stream = chunks(path, encoding)
    head, sample = take_sample(stream)
    lines = [line for _, line in sample]
    if delimiter is None:
        capture = Capture(lines, find_delimiter(typical_lines(lines), decimal), decimal)
    else:
        capture = Capture(lines, None if delimiter == " " else delimiter, decimal, fixed=True)
    if capture.stamped or capture.labels:
        stream = capture.as_table(itertools.chain(head, stream))
        head, sample = take_sample(stream)
    delimiter = capture.delimiter
    rows = [Row(number, _sample_cells(line, delimiter)) for number, line in sample]
    layout = find_layout(rows, path.name, delimiter=delimiter, decimal=decimal)
    if len(lines) == SAMPLE_ROWS and not capture.labels:
        # Later lines may be longer than the first, so only a clear excess is refused here.
        line_bytes = len("\n".join(lines).encode(encoding, "replace"))
        estimate = path.stat().st_size * SAMPLE_ROWS / line_bytes
        check_table(estimate, len(layout.columns), path.name, weight=0.5)
    builder = TableBuilder(layout, path.name, delimiter)
    read_lines(builder, itertools.chain(head, stream), layout.first_row, delimiter)
    for note in capture.notes:
        builder.leave_out(note)
    table = builder.finish()
    for channel in table.channels:
        channel.on_arrival = capture.stamped and channel.kind in ("clock", "daytime")
        if capture.labels:  # "INFO speed=2" is found as "speed"
            channel.aliases += tuple(split_unit(channel.name)[0].split()[1:][-1:])
    if delimiter == "\t":  # tabs that only indent or align make no columns
        table.channels = [channel for channel in table.channels if not channel.is_blank()]
    return with_readable_names(table, encoding)


def take_sample(stream: Iterator[Chunk]) -> tuple[list[Chunk], list[tuple[int, str]]]:
    """Return the first chunks, and their first non-empty lines with their numbers."""
    head: list[Chunk] = []
    sample: list[tuple[int, str]] = []
    characters = 0
    for chunk in stream:
        characters += len(chunk.lines) + sum(map(len, chunk.lines))
        head.append(chunk)
        numbered = enumerate(chunk.lines, chunk.first_row)
        filled = (entry for entry in numbered if entry[1].strip(" \t,;"))
        sample += itertools.islice(filled, SAMPLE_ROWS - len(sample))
        if len(sample) == SAMPLE_ROWS or characters > _SAMPLE_CHARACTERS:
            break
    return head, sample


def with_readable_names(table: Table, encoding: str) -> Table:
    """Let names that are not Unicode be selected as they read in any common code page."""
    for channel in table.channels:
        if encoding == WESTERN and not channel.name.isascii():
            channel.aliases += other_readings(channel.name)
            table.hint = (
                "If the names look garbled, give the encoding, as in "
                f"{argument('encoding', 'cp1251')}."
            )
        channel.name = readable(channel.name)
    return table


def _sample_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line that may be a heading, whose names may hold single spaces."""
    cells = split(line, delimiter)
    if delimiter is None and '"' not in line and not is_value(cells[0] if cells else ""):
        wide = re.split(r"\s{2,}|\t", line.strip())
        if len(wide) > 1 and not any(map(is_number, wide)) and not _LABELLED.search(line):
            return wide
    return cells


def read_lines(
    builder: TableBuilder, stream: Iterable[Chunk], first_row: int, delimiter: str | None
) -> None:
    """Add the lines from `first_row` on to the table, except a last one that was cut short."""
    held: list[tuple[int, str]] = []  # the last non-empty line so far
    previous: list[str] = []
    unfinished = False
    for chunk in stream:
        skipped = max(first_row - chunk.first_row, 0)
        lines = chunk.lines[skipped:]
        rows = np.arange(len(lines)) + chunk.first_row + skipped
        if not all(map(str.strip, lines)):
            filled = [bool(line.strip()) for line in lines]
            lines, rows = list(itertools.compress(lines, filled)), rows[filled]
        if not lines:
            continue
        builder.add_rows(Row(number, split(line, delimiter)) for number, line in held)
        _add_lines(builder, rows[:-1], lines[:-1], delimiter)
        previous = [*previous, *(line for _, line in held), *lines[-_LINES_ABOVE - 1 : -1]]
        previous = previous[-_LINES_ABOVE:]
        held, unfinished = [(int(rows[-1]), lines[-1])], chunk.unfinished
    for number, line in held:
        cells = split(line, delimiter)
        if _is_cut(cells, [split(text, delimiter) for text in previous], unfinished):
            builder.leave_out(f"the last line, row {number}, is cut short and was left out")
        else:
            builder.add_rows([Row(number, cells)])


def _is_cut(cells: list[str], above: list[list[str]], unfinished: bool) -> bool:
    """Tell whether the last line stops short of the lines above it."""
    above = [row for row in above if not is_comment(row) and any(map(is_value, row))]
    if not above or not used_width(cells) or not re.match(r"[-+.\d]", "".join(cells)):
        return False
    last = used_width(cells) - 1
    if last + 1 < min(map(used_width, above)):
        return unfinished or len(cells) < min(map(len, above))
    peers = [row[last] for row in above if len(row) > last and not is_missing(row[last])]
    if not unfinished or len(cells) > last + 1 or len(peers) < 3 or not all(map(is_number, peers)):
        return False
    if not is_number(cells[last]) or cells[last][-1] in "eEdD":
        return not is_missing(cells[last]) or cells[last] in "-."
    # Cut inside its last number: that has fewer decimals, or digits, than all before it.
    tails = [len(re.sub(r"^[-+]?\d*(?=[.,]|$)", "", cell)) for cell in (*peers, cells[last])]
    if max(tails) == 0:
        lengths = {len(cell.lstrip("+-")) for cell in peers}
        shorter = len(cells[last].lstrip("+-")) < min(lengths)
        return shorter and peers[-1].startswith(cells[last][:1]) and len(peers[-1]) > 2
    return tails[-1] < min(tails[:-1]) - (0 if len(set(tails[:-1])) == 1 else _DROPPED_ZEROS)


def _add_lines(builder: TableBuilder, rows: Array, lines: list[str], delimiter: str | None) -> None:
    if not lines:
        return
    columns = _regular_columns(builder, lines, delimiter)
    if columns is not None:
        builder.add_columns(rows, columns)
    elif len(lines) > _SMALL_CHUNK:
        for start in range(0, len(lines), _SMALL_CHUNK):
            part = slice(start, start + _SMALL_CHUNK)
            _add_lines(builder, rows[part], lines[part], delimiter)
    else:
        cells = (split(line, delimiter) for line in lines)
        builder.add_rows(map(Row, rows.tolist(), cells))


def _regular_columns(builder: TableBuilder, lines: list[str], delimiter: str | None) -> list | None:
    """Read lines that all look like the first with NumPy's parser; None if they do not."""
    first = split(lines[0], delimiter)
    width = len(builder.columns)
    if len(first) < width or any(first[width:]):
        return None
    plain = [
        k
        for k, column in enumerate(builder.columns)
        if column.kind == "number" and not column.suffix and re.search(r"\d", first[k])
    ]
    marks = {builder.columns[k].decimal or "." for k in plain}
    if len(marks) != 1 or (marks == {","} and delimiter == ","):
        return None
    # Swapping the marks makes a thousands point fail here, so that it is parsed cell by cell.
    swaps = dict(zip(",.", ".,", strict=True)) if marks == {","} else {}
    if _FORTRAN.search(lines[0]):
        swaps.update(d="e", D="e")
    numeric = "\n".join(lines).translate(str.maketrans(swaps)).split("\n") if swaps else lines
    fields = [(str(k), float if k in plain else object) for k in range(len(first))]
    others = [k for k in range(width) if k not in plain]
    parse = partial(np.loadtxt, comments=None, delimiter=delimiter, quotechar='"')
    try:
        table: Array = parse(numeric, dtype=fields, ndmin=1)
        columns = [table[name] for name, _ in fields]
        if swaps and others:
            cells = parse(lines, dtype=object, usecols=others, ndmin=2)
            for k, column in zip(others, cells.T, strict=True):
                columns[k] = column
    except ValueError:
        return None
    commented = 0 in others and any(is_comment([cell]) for cell in set(columns[0]))
    if len(table) != len(lines) or commented or any(map(any, columns[width:])):
        return None
    return [columns[k] if k in plain else columns[k].tolist() for k in range(width)]
