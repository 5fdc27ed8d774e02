"""Split a text file into lines and cells, and detect its encoding and its delimiter."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import DataError
from ...spelling import argument
from ..tables.cells import is_comment, is_value, used_width

#: What a file that is not Unicode is read as. The numbers are the same in every code page.
WESTERN = "cp1252"
_OTHER_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950", "cp850")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Every other byte of digits in UTF-16 is zero; this fraction of all bytes leaves room for names.
_UTF16_FRACTION = 0.3
#: Text has no more control bytes than this fraction; random bytes have four times as many.
_CONTROL_FRACTION = 0.02
#: Characters read at a time. No line may be longer.
_CHUNK = 1 << 20
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+)')
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
_LATE_COMMENT = re.compile(r'(?<=\d) +# [^"]*$')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*"(?:$|[,;\t|])')
#: In order of preference; None stands for runs of spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)
#: How many lines, and how many characters of each, show the form of the rows.
_TYPICAL_LINES, _TYPICAL_LENGTH = 60, 2000


class Chunk(NamedTuple):
    """Consecutive lines. `unfinished` is True if the file ends here without a line break."""

    first_row: int
    lines: list[str]
    unfinished: bool = False


def find_encoding(path: Path, encoding: str | None) -> str:
    """Return the encoding that the file marks, else the one given, else the one that fits."""
    with path.open("rb") as stream:
        head = stream.read(_CHUNK)
    for mark, marked in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return marked
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise DataError(
                f"{argument('encoding', encoding)} is unknown. Give a name such as 'utf-8' or "
                "'cp1251'."
            ) from None
        return encoding
    start = head[:4096].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > _UTF16_FRACTION * len(start) and min(even, odd) < _CONTROL_FRACTION * len(
        start
    ):
        return "utf-16-le" if odd > even else "utf-16-be"
    later = start[len(start) // 2 :]  # a serial capture may begin with noise
    if len(re.findall(b"[\0-\x08\x0e-\x19]", later)) > _CONTROL_FRACTION * len(later) or not start:
        raise DataError(
            f"{path.name} is a binary file of a kind that cyclid does not know. Unpack it if it "
            "is an archive, or export it as CSV, .xlsx, .lvm or .mat."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return WESTERN
    return "utf-8"


def readable(text: str) -> str:
    """Replace the bytes that could not be decoded."""
    return re.sub("[\ud800-\udfff]", "\ufffd", text)


def other_readings(name: str) -> tuple[str, ...]:
    """Return what a name that was read as `WESTERN` says in UTF-8 and the other code pages."""
    raw = name.encode(WESTERN, "surrogateescape")
    readings = (raw.decode(page, "replace") for page in ("utf-8", *_OTHER_PAGES, "mac-roman"))
    return tuple(dict.fromkeys(text for text in readings if text != name and "\ufffd" not in text))


def chunks(path: Path, encoding: str) -> Iterator[Chunk]:
    """Yield the file's lines, about a megabyte at a time."""
    errors = "surrogateescape" if encoding == WESTERN else "replace"
    row, rest = 1, ""
    with path.open(encoding=encoding, errors=errors) as stream:
        while text := stream.read(_CHUNK):
            # A logger that loses power leaves zero bytes, and DOS ends a file with Ctrl-Z.
            text = rest + text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "")
            if "\x1b" in text:
                text = _TERMINAL_COLOUR.sub("", text)
            *lines, rest = text.split("\n")
            if len(rest) > _CHUNK:
                raise DataError(
                    f"Row {row + len(lines)} of {path.name} is over the limit of {_CHUNK:,} "
                    "characters. Save the table with one sample per row."
                )
            if '"' in text:
                _join_quoted(lines)
            yield Chunk(row, lines)
            row += len(lines)
    if rest.strip():
        yield Chunk(row, [rest], unfinished=True)


def _join_quoted(lines: list[str]) -> None:
    """Put a quoted cell with line breaks on one line, and leave the others blank."""
    for start, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")):
            following = range(start + 1, min(start + 6, len(lines)))
            end = next((k for k in following if lines[k].count('"') % 2), None)
            if end is not None and _CLOSING_QUOTE.match(lines[end].replace('""', "")):
                lines[start : end + 1] = [" ".join(lines[start : end + 1]), *[""] * (end - start)]


def split(line: str, delimiter: str | None) -> list[str]:
    """Return a line's cells without quotes and outer spaces. None splits at runs of spaces."""
    if "# " in line:
        line = _LATE_COMMENT.sub("", line)
    if delimiter is None:
        line = line.rstrip(" \t,;")
        if '"' not in line:
            return line.split()
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [cell.strip() for cell in cells]


def typical_lines(lines: list[str]) -> list[str]:
    """Return the last lines with digits, which are the least likely to be titles or settings."""
    lines = [line for line in lines if not is_comment([line.lstrip(";")])][-_TYPICAL_LINES:]
    lines = [line[:_TYPICAL_LENGTH] for line in lines if re.search(r"\d", line)]
    return lines[len(lines) // 3 :]


def find_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Return the delimiter that leaves the fewest digits of typical lines outside values."""

    def score(delimiter: str | None) -> tuple[float, bool]:
        rows = [split(line, delimiter) for line in lines]
        if delimiter is not None and 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return -1.0, False
        cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
        fraction = sum(map(is_value, cells)) / max(len(cells), 1)
        # Semicolons and tabs are seldom anything else, whatever text stands between them.
        if delimiter in ("\t", ";", "|") and fraction:
            packed = [cell for cell in cells if not is_value(cell) and _is_packed(cell)]
            fraction = 1 - len(packed) / len(cells)
        elif delimiter is None and all(len(row) == 1 for row in rows):
            fraction -= 0.01
        return round(fraction, 2), delimiter != "\t" or not _only_aligns(rows)

    def is_allowed(delimiter: str | None) -> bool:
        return delimiter != "," or decimal != "," or any('"' in line for line in lines)

    return max(filter(is_allowed, _DELIMITERS), key=score)


def _is_packed(cell: str) -> bool:
    """Tell whether a cell is itself several numbers."""
    parts = re.split(r"[\s,;]+", cell.strip(" ,;"))
    return all(map(is_value, parts))


def _only_aligns(rows: list[list[str]]) -> bool:
    """Tell whether runs of tabs line the values up, and so mark no empty cells."""
    rows = rows[:-1]
    counts = Counter(sum(cell != "" for cell in row) for row in rows)
    return len(counts) == 1 and len({used_width(row) for row in rows}) > 1
