"""What all readers share: their options, checks on the path and size, and optional imports."""

from __future__ import annotations

import importlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from ..arguments import MAX_ELEMENTS, one_of
from ..errors import DataError
from ..spelling import argument

#: The largest file that is read, after decompression where the format compresses.
MAX_BYTES = 4_000_000_000
#: The most columns in one table.
MAX_COLUMNS = 10_000

INSTALL_EXTRA = 'run pip install ".[io]" in cyclid\'s folder'
_SAVE_LESS = "Save the channels and the stretch that you need to a file of their own"


class MissingFileError(DataError, FileNotFoundError):
    """The path names no file."""


class MissingPackageError(DataError, ImportError):
    """The format needs a package of the ``io`` extra."""


@dataclass(frozen=True, kw_only=True)
class FormatOptions:
    """The options of `readdata` that go to the readers. None means: detect it."""

    sheet: Any
    variable: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of(self.decimal, "decimal", (".", ","))
        mark = self.delimiter
        if mark is not None and not (
            isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n.+-0123456789'
        ):
            raise DataError(
                f"{argument('delimiter')} must be one character such as ';' or ' ', not {mark!r}."
            )
        if not isinstance(self.variable, str | None):
            raise DataError(f"variable must be a name, not {self.variable!r}.")


def as_path(path: Any) -> Path:
    """Return `path` with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise DataError(f"path must be a file name or a pathlib.Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def checked_file(path: Any) -> tuple[Path, bytes]:
    """Return the path and the first bytes of a regular file that is neither empty nor too large."""
    file = as_path(path)
    try:
        if not file.exists():
            raise MissingFileError(
                f"There is no file {file}. Check the name; a relative path starts in {Path.cwd()}."
            )
        if not file.is_file():
            raise DataError(f"{file} is a folder or a device. Give the path of a file.")
        check_bytes(file.stat().st_size, file.name)
        with file.open("rb") as stream:
            head = stream.read(1024)
    except MissingFileError:
        raise
    except OSError as error:
        raise DataError(
            f"{file} cannot be opened: {error.strerror}. Check its permissions, and close any "
            "program that holds it."
        ) from None
    if not head:
        raise DataError(f"{file.name} is empty. Save or copy it again.")
    return file, head


def check_bytes(size: float, name: str) -> None:
    """Refuse contents of more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise DataError(
            f"{name} holds {size / 1e9:,.1f} GB, over the limit of {MAX_BYTES / 1e9:g} GB. "
            f"{_SAVE_LESS}."
        )


def check_table(rows: float, columns: int, name: str, *, weight: float = 1) -> None:
    """Refuse a table with too many columns, or too many values that each count `weight` times."""
    if columns > MAX_COLUMNS or rows * columns * weight > MAX_ELEMENTS:
        raise DataError(
            f"{name} has about {rows:,.0f} rows of {columns:,} columns, over the limit of "
            f"{MAX_ELEMENTS / max(weight, 1):,.0f} values or {MAX_COLUMNS:,} columns. "
            f"{_SAVE_LESS}, one channel per column."
        )


def check_values(count: float, name: str) -> None:
    """Refuse vectors and matrices that hold too many values in all."""
    if count > MAX_ELEMENTS:
        raise DataError(
            f"{name} holds at least {count:,.0f} values, over the limit of {MAX_ELEMENTS:,}. "
            f"{_SAVE_LESS}."
        )


def signal_values(shape: Sequence[int]) -> int:
    """Return the size of a vector or matrix. Arrays of more dimensions are never channels."""
    return math.prod(shape) if sum(length > 1 for length in shape) <= 2 else 0


def optional_module(module: str, package: str, purpose: str) -> ModuleType:
    """Import a package of the ``io`` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingPackageError(
            f"{purpose} needs the package {package}. Run pip install {package}, or {INSTALL_EXTRA}."
        ) from None
