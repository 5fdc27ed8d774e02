"""MATLAB's values as they are decoded from files of every version."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

#: Structs and cells nested deeper than this are taken for damage.
MAX_DEPTH = 30


@dataclass
class MatObject:
    """An object of a MATLAB class; `fields` is None if it could not be decoded."""

    classname: str
    fields: dict[str, Any] | None = None


def positive_scalar(value: Any) -> float | None:
    """Return a positive real scalar, or None."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf":
        return float(value.item()) if 0 < value.item() < np.inf else None
    return None


def as_cells(value: Any) -> list[Any]:
    """Return the elements of a cell or struct array, which may be a single one."""
    return value if isinstance(value, list) else [value]
