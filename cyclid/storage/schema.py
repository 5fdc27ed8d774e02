"""The format: which fields each kind of object has. docs/storage.md describes it for users.

A version, once released, stays readable: a change to these tables raises `VERSION` and keeps the
old tables for old files. Only the classes named here are ever built from a file.
"""

from __future__ import annotations

import hashlib
from typing import Any

import control
import numpy as np

from ..analysis.results import Certificate
from ..data.iddata import IdData
from ..design.result import Design
from ..errors import DataError, warn
from ..ident.report import Report
from ..models.base import VertexModel
from ..models.cyclic import CyclicSS
from ..models.matrices import Matrices
from ..models.polytopic import PolytopicSS
from .codecs import (
    FLAG,
    MATRIX,
    NAMES,
    REAL,
    SAMPLE_TIME,
    STACK,
    TEXT,
    VECTOR,
    WHOLE,
    Codec,
    Schema,
    cells,
    decode_fields,
    encode_fields,
    optional,
)

VERSION = 1

#: MATLAB's property for each of python-control's keywords.
SIGNAL_NAMES = {"inputs": "InputName", "outputs": "OutputName", "states": "StateName"}


def encode(obj: Any) -> dict[str, Any]:
    """Return an object as the fields of a struct, the first of which names its kind."""
    for kind, (cls, schema, to_fields, _) in _KINDS.items():
        if isinstance(obj, cls):
            return {"cyclid_type": kind, **encode_fields(schema, to_fields(obj))}
    raise DataError(
        f"save cannot store a {type(obj).__name__}. Give it a polytope, a cyclic model, a record, "
        "a design or a StateSpace; convert a transfer function with control.ss."
    )


def decode(struct: Any) -> Any:
    """Undo `encode`; raise `ValueError` if the fields do not make such an object."""
    kind = decode_fields({"cyclid_type": TEXT}, struct)["cyclid_type"]
    if kind not in _KINDS:
        raise ValueError(f"cyclid_type is {kind[:40]!r}, not one of {', '.join(_KINDS)}")
    _, schema, _, build = _KINDS[kind]
    return build(decode_fields(schema, struct))


def checked_vertices(A: Any, B: Any, C: Any, D: Any) -> Matrices:
    """Return stacks of matrices, the vertex first, if they make up finite models of one shape."""
    (count, q, m), n = D.shape, A.shape[1]
    if n == 0 and not B.size and not C.size:  # MATLAB's [] has no shape to speak of
        A, B, C = np.zeros((count, 0, 0)), np.zeros((count, 0, m)), np.zeros((count, q, 0))
    model = Matrices(A, B, C, D)
    if not count or [M.shape for M in model[:3]] != [(count, n, n), (count, n, m), (count, q, n)]:
        sizes = (f"{M.shape[1]}x{M.shape[2]}x{M.shape[0]}" for M in model)
        raise ValueError(
            f"A, B, C and D are {', '.join(sizes)}, where n x n x N, n x m x N, q x n x N and "
            "q x m x N were expected, the vertex last"
        )
    for name, part in zip("ABCD", model, strict=True):
        if not np.isfinite(part).all():
            raise ValueError(f"{name} holds NaN or infinite entries")
    return model


def _record_fields(record: IdData) -> dict[str, Any]:
    names = {"InputName": record.input_labels, "OutputName": record.output_labels}
    return {"y": record.y, "u": record.u, "Ts": record.dt, **names}


def _build_record(fields: dict[str, Any]) -> IdData:
    y, u = fields["y"], fields["u"]
    if len(y) != len(u) or not len(y):
        raise ValueError(f"y has {len(y)} rows and u has {len(u)}")
    # A record may be shorter than it is wide, which the constructor would take as transposed.
    count = max(len(y), y.shape[1], u.shape[1])
    padded = (np.pad(signal, ((0, count - len(signal)), (0, 0))) for signal in (y, u))
    names = {"inputs": fields["InputName"], "outputs": fields["OutputName"]}
    return IdData(next(padded), next(padded), fields["Ts"], **names)[: len(y)]


def _system_fields(sys: control.StateSpace) -> dict[str, Any]:
    labels = (sys.input_labels, sys.output_labels, sys.state_labels)
    names = dict(zip(SIGNAL_NAMES.values(), labels, strict=True))
    return {**Matrices.of(sys)._asdict(), "Ts": sys.dt, "Name": sys.name, **names}


def _build_system(fields: dict[str, Any]) -> control.StateSpace:
    model = checked_vertices(*(fields[name][None] for name in "ABCD")).pick(0)
    # python-control keeps fewer names than signals when two share one.
    counts = (model.D.shape[1], model.D.shape[0], model.order)
    names = {
        keyword: list(fields[name])
        for (keyword, name), count in zip(SIGNAL_NAMES.items(), counts, strict=True)
        if len(fields[name]) == count
    }
    return control.StateSpace(
        *model, fields["Ts"], name=fields["Name"], remove_useless_states=False, **names
    )


def _model_fields(model: VertexModel) -> dict[str, Any]:
    keywords = {SIGNAL_NAMES.get(key, key): value for key, value in model._keywords().items()}
    return {**model.vertex_matrices._asdict(), "Ts": model.dt, "Name": model.name, **keywords}


def _build_model(cls: type, fields: dict[str, Any]) -> Any:
    vertices = checked_vertices(*(fields.pop(name) for name in "ABCD"))
    dt = fields.pop("Ts")
    if dt == 0:
        raise ValueError("Ts is 0, which means continuous time")
    names = {keyword: fields.pop(name) for keyword, name in SIGNAL_NAMES.items()}
    return cls(vertices, dt, name=fields.pop("Name"), **names, **fields)


def _design_fields(design: Design) -> dict[str, Any]:
    return {**vars(design), "checksum": _checksum(design)}


def _build_design(fields: dict[str, Any]) -> Design:
    checksum = fields.pop("checksum")
    design = Design(**fields)
    if checksum != _checksum(design):
        warn(
            "The design's K, gamma, plant or weights were changed after it was saved, so gamma is "
            "no longer certified. Check it with polycheck or polynorm, or design again."
        )
    return design


def _checksum(design: Design) -> str:
    """Return a digest of the numbers that the design's bound is a statement about."""
    digest = hashlib.sha256()
    for part in (design.K, design.gamma, design.plant, *design.weights):
        if isinstance(part, control.StateSpace):
            part = getattr(part, "vertex_matrices", Matrices.of(part)).block()
        if part is not None:
            digest.update((np.asarray(part, dtype=float) + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def _nested(cls: type) -> Codec:
    """Return the codec of a field that holds an object of one class."""

    def decode_as(struct: Any) -> Any:
        obj = decode(struct)
        if type(obj) is not cls:
            raise ValueError(f"a {cls.__name__} was expected")
        return obj

    return Codec(encode, decode_as)


def _struct(schema: Schema, to_fields: Any, build: Any) -> Codec:
    return Codec(
        lambda obj: encode_fields(schema, to_fields(obj)),
        lambda struct: build(decode_fields(schema, struct)),
    )


_SYSTEM_FIELD = _nested(control.StateSpace)
_GAIN_OR_SYSTEM = Codec(
    lambda value: (_SYSTEM_FIELD if isinstance(value, control.LTI) else MATRIX).encode(value),
    lambda value: (_SYSTEM_FIELD if isinstance(value, dict) else MATRIX).decode(value),
)

REPORT: Schema = {
    **dict.fromkeys(("order", "period", "horizon", "nsamples"), WHOLE),
    **dict.fromkeys(("method", "criterion", "basis", "fit_kind"), TEXT),
    **dict.fromkeys(("singular_values", "fit", "initial_state"), VECTOR),
    "feedthrough": FLAG,
    "vertex_fits": MATRIX,
    "warnings": cells(TEXT),
}
CERTIFICATE: Schema = {
    **dict.fromkeys(("form", "solver", "status"), TEXT),
    "dual": FLAG,
    "lyapunov": STACK,
    "slack": optional(MATRIX),
    "lifted": optional(STACK),
    "margin": REAL,
    "iterations": WHOLE,
    "lower": optional(REAL),
    "vertex_norms": optional(VECTOR),
    "radius": optional(REAL),
}
_RECORD: Schema = {"y": MATRIX, "u": MATRIX, "Ts": REAL, "InputName": NAMES, "OutputName": NAMES}
_LABELS: Schema = {**dict.fromkeys(SIGNAL_NAMES.values(), NAMES), "Name": TEXT}
_SYSTEM: Schema = {**dict.fromkeys("ABCD", MATRIX), "Ts": optional(SAMPLE_TIME), **_LABELS}
_CYCLIC: Schema = {
    **dict.fromkeys("ABCD", STACK),
    "Ts": SAMPLE_TIME,
    **_LABELS,
    "u0": VECTOR,
    "y0": VECTOR,
    "report": optional(_struct(REPORT, Report._as_dict, Report._from_dict)),
}
POLYTOPE: Schema = {**_CYCLIC, "exact": FLAG, "phased": FLAG}
DESIGN: Schema = {
    "K": _GAIN_OR_SYSTEM,
    "gamma": REAL,
    "method": TEXT,
    "CL": _nested(PolytopicSS),
    "plant": _nested(PolytopicSS),
    "weights": cells(optional(_GAIN_OR_SYSTEM)),
    "info": _struct(CERTIFICATE, vars, lambda fields: Certificate(**fields)),
    "checksum": TEXT,
}

#: Each kind's class and fields, and the functions to the fields and back. Subclasses come first.
_KINDS: dict[str, tuple[type, Schema, Any, Any]] = {
    "polytope": (PolytopicSS, POLYTOPE, _model_fields, lambda f: _build_model(PolytopicSS, f)),
    "cyclic": (CyclicSS, _CYCLIC, _model_fields, lambda f: _build_model(CyclicSS, f)),
    "system": (control.StateSpace, _SYSTEM, _system_fields, _build_system),
    "record": (IdData, _RECORD, _record_fields, _build_record),
    "design": (Design, DESIGN, _design_fields, _build_design),
}
