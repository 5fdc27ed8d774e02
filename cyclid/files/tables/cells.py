"""What kind of row a list of cells is: values, a comment or a remark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .clocks import stamp_kind
from .numerals import Cell, is_missing, is_number

COMMENT_SIGN = re.compile(r"\s*(?:#+|%+|//+|!|;|\*+)\s*")


class Row(NamedTuple):
    """A row's number as an editor shows it, and its cells."""

    number: int
    cells: Sequence[Cell]


@lru_cache(maxsize=4096)
def is_value(cell: Cell) -> bool:
    """Tell whether a cell is a number or a time stamp."""
    return is_number(cell) or stamp_kind(cell) is not None


def is_comment(cells: Sequence[Cell]) -> bool:
    """Tell whether a row starts with a comment sign. A spreadsheet's #N/A is none."""
    first = cells[0] if cells else ""
    return isinstance(first, str) and bool(COMMENT_SIGN.match(first)) and not is_missing(first)


def used_width(cells: Sequence[Cell]) -> int:
    """Return the number of cells up to the last that is not empty."""
    width = len(cells)
    while width and cells[width - 1] == "":
        width -= 1
    return width


def is_remark(cells: Sequence[Cell]) -> bool:
    """Tell a sentence, such as "Found 3 sensors", from a sample with a damaged cell."""
    filled = [cell for cell in cells if not is_missing(cell)]
    words = {cell for cell in filled if not is_value(cell) or str(cell).isalpha()}
    if not filled or is_value(filled[0]):
        return False
    return len(words) > sum(cell not in words for cell in filled) or str(filled[0]).endswith(
        (":", "=")
    )
