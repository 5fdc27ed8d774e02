"""A design as one C99 header.

The sums are written out term by term, so that the coefficients stay in a microcontroller's program
memory. The state is summed with the compensation of Kahan (1965): without it, a 32-bit integrator
stops moving once a step is below 6e-8 of its value.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arguments import Array, one_of
from ..design.result import Design
from ..errors import DataError, warn
from .c_syntax import comment, identifier, literal, statements, weighted_sum
from .law import ControlLaw, control_law
from .rounding import Rounded, single_precision

_HEADER = """\
{comment}
#ifndef CYCLID_{name}_H
#define CYCLID_{name}_H

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile without -ffast-math, which removes the check for readings that are not finite."
#endif

{definitions}

typedef struct {{
{fields}
}} {name}_state;

static inline int {name}_finite({real} value)
{{
    return value - value == 0;
}}

static inline void {name}_init({name}_state *state, const {real} *u)
{{
{init}
}}

static inline void {name}_step({name}_state *state, const {real} *r, const {real} *y, {real} *u)
{{
{step}
}}

#endif
"""


def ccode(
    design: Design,
    name: str = "controller",
    *,
    limits: Any = None,
    dtype: str = "double",
    measures: str | None = None,
) -> str:
    """Return the text of a C99 header that computes what `Controller` does.

    The header is valid C++ too, allocates nothing and includes nothing. It defines ``NAME_state``,
    ``NAME_init(state, u)``, which is `Controller.reset`, and ``NAME_step(state, r, y, u)``.

    Parameters
    ----------
    design : Design
        The whole result of a design function.
    name : str
        The prefix NAME. What cannot be in an identifier becomes an underscore.
    limits : (low, high), optional
        The range of the inputs, as in `Controller`.
    dtype : {"double", "float"}
        The C type of all numbers. For "float" the certificate is worked out again for the rounded
        coefficients, with a warning if its bound rises. So it is for "double", which has 32 bits
        on an 8-bit Arduino: if the bound rises, the header does not compile there.
    measures : {"output", "error"}, optional
        As in `Controller`.

    Returns
    -------
    str
        In ASCII. Its opening comment gives the sample time, the signals and what is certified.

    Raises
    ------
    DataError
        If `dtype` is "float" and the rounded controller has no certificate.

    Examples
    --------
    >>> import cyclid as cy
    >>> design = cy.polypid(cy.polyss([(0.9, 0.1, 1, 0)], dt=1))
    >>> "void heater_step(" in cy.ccode(design, "heater", limits=(0, 100))
    True
    """
    one_of(dtype, "dtype", ("double", "float"))
    if not isinstance(name, str):
        raise DataError(f'name must be a string, such as "heater", not {name!r}.')
    name, law = identifier(name), control_law(design, limits, measures)
    rounded = single_precision(design, law)
    if dtype == "float":
        _check(design, rounded)
        law = rounded.law
    definitions = [
        f"#define {name}_NU {len(law.inputs)}",
        f"#define {name}_NY {len(law.outputs)}",
    ]
    if design.plant.dt is not True:
        definitions.append(f"#define {name}_DT {literal(design.plant.dt, dtype)}")
    if dtype == "double" and not rounded.kept:
        definitions.append(f"typedef char {name}_needs_64_bit_double[sizeof(double) < 8 ? -1 : 1];")
    arrays = {"rest": len(law.inputs), "last": len(law.inputs), "x": law.K.order}
    arrays["carry"] = law.K.order
    return _HEADER.format(
        comment=comment(_description(design, law, name, _precision(dtype, rounded))),
        name=name,
        real=dtype,
        definitions="\n".join(definitions),
        fields=statements(f"{dtype} {key}[{size}];" for key, size in arrays.items() if size),
        init=statements(_init(law, name, dtype)),
        step=statements(_step(law, name, dtype)),
    )


def _check(design: Design, rounded: Rounded) -> None:
    remedy = 'Use dtype="double", a longer sample time, or a smaller controller from polyreduce.'
    if np.isinf(rounded.gamma):
        raise DataError(f"Rounded to float, the controller has no certificate. {remedy}")
    if not rounded.kept:
        warn(
            "Rounded to float, the controller has a weaker certificate: gamma is "
            f"{rounded.gamma:.4g}, and was {design.gamma:.4g}. {remedy}"
        )


def _precision(dtype: str, rounded: Rounded) -> str:
    if rounded.kept:
        return "Checked again with coefficients of 32 bits, it holds."
    if dtype == "float":
        return f"With these coefficients of 32 bits it is weaker, and gamma is {rounded.gamma:.4g}."
    return (
        "It does not hold with coefficients of 32 bits, so this header does not "
        "compile where double is that short, as on an 8-bit Arduino."
    )


def _description(design: Design, law: ControlLaw, name: str, precision: str) -> Iterator[str]:
    dt = design.plant.dt
    period = "the record's, which was not given" if dt is True else f"{dt:g}, in the record's unit"
    yield from (f"{name}: a controller made by cyclid.", "", f"Sample time: {period}.")
    yield "Signals, in the record's units:"
    for index, label in enumerate(law.outputs):
        yield f'  r[{index}], y[{index}]: set point and reading of "{label}"'
    for index, label in enumerate(law.inputs):
        span = f"from {law.low[index]:g} to {law.high[index]:g}"
        yield f'  u[{index}]: "{label}", {span}, operating point {law.u0[index]:g}'
    yield ""
    yield from design._account()
    yield from ("The certificate is for the loop within its limits.", precision)
    yield ""
    yield (
        f"Call {name}_init once, with the input now applied, or a null pointer for the operating "
        f"point. Then, every sample, read y, call {name}_step and apply u at once. If r or y is "
        "not finite, u keeps its last value."
    )


def _clip(law: ControlLaw, index: int, variable: str, dtype: str) -> Iterator[str]:
    for relation, limit in (("<", law.low[index]), (">", law.high[index])):
        if np.isfinite(limit):
            value = literal(limit, dtype)
            yield f"if ({variable} {relation} {value}) {variable} = {value};"


def _init(law: ControlLaw, name: str, dtype: str) -> Iterator[str]:
    for index, u0 in enumerate(law.u0):
        rest = f"state->rest[{index}]"
        yield f"{rest} = u && {name}_finite(u[{index}]) ? u[{index}] : {literal(u0, dtype)};"
        yield from _clip(law, index, rest, dtype)
        yield f"state->last[{index}] = {rest};"
    if law.K.order:
        yield f"for (int i = 0; i < {law.K.order}; ++i) state->x[i] = state->carry[i] = 0;"


def _step(law: ControlLaw, name: str, dtype: str) -> Iterator[str]:
    (A, B, C, D), order = law.K, law.K.order
    inputs, outputs = D.shape

    def total(**rows: Array) -> str:
        terms = ((f, f"{key}[{j}]") for key, row in rows.items() for j, f in enumerate(row))
        return weighted_sum(terms, dtype)

    def each(count: int, statement: str) -> str:
        return f"for (int i = 0; i < {count}; ++i) {statement}"

    yield f"{dtype} e[{outputs}], wanted[{inputs}], applied[{inputs}];"
    if order:
        yield f"{dtype} *x = state->x, dx[{order}];"
    if law.L.any():
        yield f"{dtype} cut[{inputs}]; /* what the limits took, against windup */"
    yield "int sound = 1;"
    yield ""
    yield each(outputs, "e[i] = r[i] - y[i];")
    for i in range(inputs):
        yield f"applied[{i}] = wanted[{i}] = state->rest[{i}] + ({total(x=C[i], e=D[i])});"
        yield from _clip(law, i, f"applied[{i}]", dtype)
    if law.L.any():
        yield each(inputs, "cut[i] = applied[i] - wanted[i];")
    for i in range(order):
        yield f"dx[{i}] = state->carry[{i}] + ({total(x=A[i], e=B[i], cut=law.L[i])});"
    yield ""
    yield each(outputs, f"sound &= {name}_finite(e[i]);")
    yield each(inputs, f"sound &= {name}_finite(wanted[i]);")
    if order:
        yield each(order, f"sound &= {name}_finite(x[i] + dx[i]);")
        yield f"for (int i = 0; sound && i < {order}; ++i) {{"
        yield f"    const {dtype} next = x[i] + dx[i];"
        yield "    state->carry[i] = dx[i] - (next - x[i]); /* what the sum rounded away */"
        yield "    x[i] = next;"
        yield "}"
    yield each(inputs, "u[i] = state->last[i] = sound ? applied[i] : state->last[i];")
