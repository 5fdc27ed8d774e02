"""Numbers as loggers, spreadsheets and Fortran programs spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import TypeAlias

#: Text, or a number that a workbook stores as such.
Cell: TypeAlias = "str | float"

_MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#na", "<na>", "null", "none", "nat", "?"}
    | {"-", "--", "---", ".", "inf", "-inf", "+inf", "#div/0!", "#value!", "#num!", "#ref!", "#nv"}
)
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "high": 1.0, "low": 0.0}
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>[1-9]\d{0,2}(?:[ ']\d{3})+(?:[.,]\d+)?|[.,]?\d[\d.,]*)"
    # Fortran writes D for E, and no letter at all before an exponent of three digits.
    r"(?:[eEdD](?P<power>[-+]?\d+)|(?<=[.,\d]{5})(?P<long>[-+]\d{3}))?"
    r" ?(?P<unit>%|°? ?[^\W\d_]{1,8}(?:/[^\W\d_]{1,4})?|°)?"
)
_ORDINARY = re.compile(r"-?\d{1,30}(?:\.\d{1,30})?(?:[eE][-+]?\d{1,3})?")
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WRAPPED = re.compile(r"""=?["']\s*(.*?)\s*["']?""")
_LONGEST = 400


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty or holds a mark for no value."""
    return isinstance(cell, str) and cell.strip().lower() in _MISSING


def _match(text: str) -> re.Match[str] | None:
    if len(text) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS).strip()
    wrapped = _WRAPPED.fullmatch(text)
    return _NUMBER.fullmatch(wrapped[1] if wrapped else text)


def unit_of(cell: Cell) -> str:
    """Return the unit that follows a number, as in "0.1 sec"."""
    match = _match(cell) if isinstance(cell, str) else None
    return (match["unit"] or "") if match else ""


def number(cell: Cell, decimal: str = ".", unit: str = "") -> float:
    """Return the value of a cell, or NaN. It may carry `unit` but no other."""
    if not isinstance(cell, str):
        return cell
    match = _match(cell)
    if match is None:
        return _SWITCHES.get(cell.strip().lower(), math.nan)
    digits = match["digits"].replace(" ", "").replace("'", "")
    power = match["power"] or match["long"]
    if match["unit"] not in (None, unit) or digits.endswith(","):
        return math.nan
    if not power and _GROUPED[decimal].fullmatch(digits):
        digits = digits.replace("," if decimal == "." else ".", "")
    try:
        return float(f"{match['sign']}{digits.replace(',', '.')}e{power or 0}")
    except ValueError:
        return math.nan


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number under either decimal mark, with or without a unit."""
    if not isinstance(cell, str) or _ORDINARY.fullmatch(cell):
        return True
    unit = unit_of(cell)
    return any(not math.isnan(number(cell, decimal, unit)) for decimal in ".,")


def decimal_marks(cells: Iterable[Cell]) -> tuple[set[str], str]:
    """Return the decimal marks that the cells prove, and one cell like 1,234 that proves none."""
    proved, doubtful = set(), ""
    for cell in cells:
        match = _match(cell) if isinstance(cell, str) else None
        marks = re.findall("[.,]", match["digits"]) if match else []
        if not match or not marks:
            continue
        if _EITHER_WAY.fullmatch(match["digits"]) and not match["power"]:
            doubtful = match[0] if marks == [","] else doubtful
        elif marks.count(marks[-1]) == 1:
            proved.add(marks[-1])
        else:
            proved.add("." if marks[-1] == "," else ",")
    return proved, doubtful
