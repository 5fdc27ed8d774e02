"""MAT files of version 7.3, which are HDF5 files with every array transposed."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import DataError
from ..access import check_bytes, check_values, signal_values
from .objects import MAX_DEPTH, MatObject

#: The value of MATLAB_object_decode for an object that is stored as a struct.
_OLD_STYLE_OBJECT = 2


def check_contents(file: Any, source: str) -> None:
    """Refuse a file that unpacks to too much, or that points to other files."""
    import h5py

    total, values, seen, groups = 0, 0, {file["/"].id}, [file]
    while groups:
        group = groups.pop()
        for name in group:
            hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
            node = group[name] if hard else None
            if not hard or (isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)):
                raise DataError(
                    f"{source} refers to data outside itself, which MATLAB never writes. Save it "
                    "again with save(name, '-v7')."
                )
            if isinstance(node, h5py.Dataset):
                total += (node.size or 0) * max(node.dtype.itemsize, 8)
                values += signal_values(node.shape or ())
                check_bytes(total, source)
                check_values(values, source)
            elif isinstance(node, h5py.Group) and node.id not in seen:
                seen.add(node.id)
                groups.append(node)


def read_group(group: Any, parents: tuple[Any, ...] = ()) -> dict[str, Any]:
    """Return a group's members in the forms that `matfile` describes."""
    return {name: _read(group[name], parents) for name in _member_names(group)}


def _member_names(group: Any) -> list[str]:
    names = [name for name in group if not name.startswith("#")]
    listed = group.attrs.get("MATLAB_fields")
    if not isinstance(listed, np.ndarray):
        return names
    ordered = [b"".join(letters).decode() for letters in listed]
    return ordered if sorted(ordered) == sorted(names) else names


def _read(node: Any, parents: tuple[Any, ...]) -> Any:
    if len(parents) > MAX_DEPTH or node.id in parents:
        return MatObject("deeply nested value")
    parents = (*parents, node.id)
    classname = node.attrs.get("MATLAB_class", b"")
    classname = classname.decode() if isinstance(classname, bytes) else str(classname)
    decoding = node.attrs.get("MATLAB_object_decode", 0)
    if "MATLAB_sparse" in node.attrs:
        return MatObject("sparse")
    if decoding:
        old_style = decoding == _OLD_STYLE_OBJECT and hasattr(node, "keys")
        return MatObject(classname, read_group(node, parents) if old_style else None)
    if hasattr(node, "keys"):
        return _read_struct(node, parents)
    if node.attrs.get("MATLAB_empty", 0):
        empty = {"char": "", "cell": [], "struct": []}
        shape = [int(length) for length in node[()].ravel()]
        return empty.get(classname, np.zeros(shape if 0 in shape else (0, 0)))
    array = np.asarray(node[()]).T
    if array.dtype == object:
        return [_read(node.file[link], parents) for link in array.ravel(order="F")]
    if classname == "char":
        texts = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in array]
        return texts[0] if len(texts) == 1 else [text.rstrip() for text in texts]
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _read_struct(group: Any, parents: tuple[Any, ...]) -> Any:
    fields = read_group(group, parents)
    # A struct array stores each field as references with no class of their own.
    if fields and all(
        isinstance(value, list) and "MATLAB_class" not in group[name].attrs
        for name, value in fields.items()
    ):
        return [
            dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)
        ]
    return fields
