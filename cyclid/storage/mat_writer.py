"""Write numbers, text, cells and structs as a MAT file of version 5.

`scipy.io.savemat` stores text as UTF-8 with its length in characters, which Octave takes for bytes
and so cuts "Wärme °C" short. This writer stores UTF-16, as MATLAB does.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from ..errors import DataError
from ..files.matlab.version5 import COMPRESSED, MATRIX, OWN_MARK

# Type codes of elements, then classes of arrays, from MathWorks' "MAT-File Format".
_INT8, _UINT8, _INT32, _UINT32, _DOUBLE, _UTF16 = 1, 2, 5, 6, 9, 17
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS, _LOGICAL_CLASS = 1, 2, 4, 6, 0x209
_FIELD_BYTES = 32
_MAX_VARIABLE_BYTES = 2**31 - 1
_HEADER = (b"MATLAB 5.0 MAT-file, " + OWN_MARK).ljust(116) + bytes(8) + b"\0\1IM"


def write_variables(stream: BinaryIO, variables: Mapping[str, Any]) -> None:
    """Write the variables: a dict is a struct, a list a column of cells, a bool a logical."""
    stream.write(_HEADER)
    for name, value in variables.items():
        # Compression also gives each variable a checksum, by which load notices damage.
        packer = zlib.compressobj(1)
        packed = [*map(packer.compress, _array(value, name)), packer.flush()]
        stream.writelines([struct.pack("<2I", COMPRESSED, sum(map(len, packed))), *packed])


def _element(kind: int, *pieces: bytes) -> list[bytes]:
    size = sum(map(len, pieces))
    if size > _MAX_VARIABLE_BYTES:
        raise DataError("A MAT file's variable holds at most 2 GB. Save the record in parts.")
    return [struct.pack("<2I", kind, size), *pieces, bytes(-size % 8)]


def _array(value: Any, name: str = "") -> list[bytes]:
    shape: tuple[int, ...] = (1, 1)
    if isinstance(value, dict):
        flags = _STRUCT_CLASS
        names = b"".join(field.encode().ljust(_FIELD_BYTES, b"\0") for field in value)
        contents = [struct.pack("<2Hi", _INT32, 4, _FIELD_BYTES), *_element(_INT8, names)]
        contents += [piece for field in value.values() for piece in _array(field)]
    elif isinstance(value, list):
        flags, shape = _CELL_CLASS, (len(value), 1)
        contents = [piece for entry in value for piece in _array(entry)]
    elif isinstance(value, str):
        text = value.encode("utf-16-le", "replace")
        flags, shape, contents = _CHAR_CLASS, (bool(text), len(text) // 2), _element(_UTF16, text)
    elif isinstance(value, bool):
        flags, contents = _LOGICAL_CLASS, _element(_UINT8, bytes([value]))
    else:
        array = np.atleast_2d(np.asarray(value, dtype="<f8"))
        flags, shape, contents = _DOUBLE_CLASS, array.shape, _element(_DOUBLE, array.tobytes("F"))
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    return _element(
        MATRIX,
        *_element(_UINT32, struct.pack("<2I", flags, 0)),
        *_element(_INT32, struct.pack(f"<{len(shape)}i", *shape)),
        *_element(_INT8, name.encode()),
        *contents,
    )
