"""What stands for a MATLAB object, in files of every version."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

#: Structs and cells nested deeper than this are taken for damage.
MAX_DEPTH = 30


@dataclass
class MatObject:
    """An object of a MATLAB class; `fields` is None if it could not be decoded."""

    classname: str
    fields: dict[str, Any] | None = None
