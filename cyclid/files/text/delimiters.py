"""Work out which character separates a text file's cells."""

from __future__ import annotations

import re
from collections import Counter

from ..tables.cells import is_comment, is_value, used_width
from .lines import split

#: In order of preference; None stands for runs of spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)
#: How many lines, and how many characters of each, show the form of the rows.
_TYPICAL_LINES, _TYPICAL_LENGTH = 60, 2000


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
        share = sum(map(is_value, cells)) / max(len(cells), 1)
        # Semicolons and tabs are seldom anything else, whatever text stands between them.
        if delimiter in ("\t", ";", "|") and share:
            packed = [cell for cell in cells if not is_value(cell) and _is_packed(cell)]
            share = 1 - len(packed) / len(cells)
        elif delimiter is None and all(len(row) == 1 for row in rows):
            share -= 0.01
        return round(share, 2), delimiter != "\t" or not _only_aligns(rows)

    def fair(delimiter: str | None) -> bool:
        return delimiter != "," or decimal != "," or any('"' in line for line in lines)

    return max(filter(fair, _DELIMITERS), key=score)


def _is_packed(cell: str) -> bool:
    """Tell whether a cell is itself several numbers."""
    parts = re.split(r"[\s,;]+", cell.strip(" ,;"))
    return all(map(is_value, parts))


def _only_aligns(rows: list[list[str]]) -> bool:
    """Tell whether runs of tabs line the values up, and so mark no empty cells."""
    rows = rows[:-1]
    counts = Counter(sum(cell != "" for cell in row) for row in rows)
    return len(counts) == 1 and len({used_width(row) for row in rows}) > 1
