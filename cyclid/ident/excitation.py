"""Checks on the record itself: its channels, and how well the input excites the plant."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..arguments import Array
from ..data.iddata import IdData
from ..errors import DataError
from ..estimation.hankel import lag_factor
from ..signals import is_single_sine
from ..spelling import argument, in_python
from .record import ScaledRecord
from .subspace.horizons import SCARCE_DATA, data_per_parameter, hold_times
from .subspace.phases import Projection

#: A phase with less than this fraction of the input's variance is poorly excited, or not at all.
POORLY_EXCITED, UNEXCITED = 0.05, 1e-8
#: The shortest period at which gamma held on the true plant in nearly every trial.
TRUSTED_PERIOD = 4
#: Inputs of variance 1 move together if a combination has less than this, or do so exactly.
_IN_STEP, _DEPENDENT = 1e-3, 1e-11
_EXCITATION_LENGTH = 8192


def require_live_channels(data: IdData, before: Array | None = None) -> None:
    """Refuse a record in which a channel never changes, not even from the inputs `before` it."""
    for kind, signal, labels in (
        ("Input", data.u if before is None else np.vstack([before, data.u]), data.input_labels),
        ("Output", data.y, data.output_labels),
    ):
        for channel, label in zip(signal.T, labels, strict=True):
            low, high = np.fmin.reduce(channel), np.fmax.reduce(channel)
            if high - low <= 1e-14 * max(-low, high):
                cause = (
                    "it gives no excitation. If the log begins with a step from rest, give the "
                    f"input before it, as in {argument('u0', 0)}. Otherwise leave the input out, "
                    "or vary it."
                    if kind == "Input"
                    else "it shows no dynamics. Check the sensor, or leave the channel out."
                )
                raise DataError(f"{kind} {label!r} is dead (constant at {low:g}), so {cause}")


def check_duplicates(record: ScaledRecord) -> list[str]:
    """Refuse inputs that are exactly dependent; return a warning for each duplicated output."""
    correlation = _correlation(record.z)
    labels, inputs, messages = record.labels, record.ninputs, []
    for first, second in itertools.combinations(range(len(labels)), 2):
        if 1 - abs(correlation[first, second]) > 1e-12:
            continue
        message = (
            f"Channel {labels[second]!r} duplicates {labels[first]!r}, up to scale and offset."
        )
        if first < inputs:
            raise DataError(f"{message} Check the choice of columns, and leave one of them out.")
        messages.append(f"{message} It adds nothing: check the columns, or leave it out.")
    if dependent := inputs_in_step(record, _DEPENDENT):
        raise DataError(inseparable(record, dependent))
    return messages


def inputs_in_step(record: ScaledRecord, variance: float = _IN_STEP) -> list[int]:
    """Return the inputs that take part in a combination with less than this variance."""
    if record.ninputs == 1:
        return []
    values, vectors = np.linalg.eigh(_correlation(record.u))
    return np.flatnonzero((np.abs(vectors[:, values < variance]) > 0.05).any(axis=1)).tolist()


def inseparable(record: ScaledRecord, inputs: list[int]) -> str:
    """Return the message on inputs whose effects the record does not separate."""
    return (
        f"The inputs {[record.labels[index] for index in inputs]} move together, like duplicated "
        "channels, so their effects cannot be told apart. Leave one out, or excite them "
        "independently."
    )


def _correlation(z: Array) -> Array:
    products = z.T @ z
    return products / np.sqrt(np.outer(*[products.diagonal() + 1e-100] * 2))


def check_excitation(record: ScaledRecord, order: int, innovation_variance: Array) -> list[str]:
    """Return a warning for each input that is not rich enough for the order; refuse a pure sine."""
    messages = []
    for channel, label, variance in zip(
        record.u.T, record.labels, innovation_variance, strict=False
    ):
        if defect := _excitation_defect(channel, order, record.noutputs, label, variance):
            messages.append(
                f"Poor excitation: input {label!r} {defect}, so the model is only a guess outside "
                f"what that shows, and the polytope may not tell how poor a guess. "
                + _better_input()
            )
    return messages


def _better_input() -> str:
    return (
        "Record again with a richer input, such as steps up and down of several lengths, which "
        f"{in_python('cyclid.idinput')} gives."
    )


def _excitation_defect(
    u: Array, order: int, outputs: int, label: str, innovation_variance: float
) -> str | None:
    """Describe how an input falls short of persistent excitation, if it does."""
    moves = np.diff(u) ** 2
    # One or two steps are a valid test, and the error bound says what they show. An input with
    # this much innovation variance is persistently exciting.
    if moves.sum() ** 2 < 2.5 * (moves @ moves) or innovation_variance > 0.1:
        return None
    starts = np.arange(0, len(moves), _EXCITATION_LENGTH // 2)
    start = starts[np.add.reduceat(np.sqrt(moves), starts).argmax()]
    u = u[min(start, max(len(u) - _EXCITATION_LENGTH, 0)) :][:_EXCITATION_LENGTH]
    needed = min(order + -(-order // outputs), len(u) // 3)
    factor = lag_factor(u[:, None], max(needed - 1, 1))
    rank = int((np.linalg.svd(factor[1:, 1:], compute_uv=False) > 1e-8).sum())
    if rank <= 2 < needed:
        raise DataError(
            f"Too little excitation: input {label!r} is a single sine or a ramp, which cannot "
            f"determine a model of order {order}. {_better_input()}"
        )
    if needed > 2 and is_single_sine(u):
        return "is nearly a single sine"
    if rank < needed:
        return f"is persistently exciting of order {rank} only, where the model needs {needed}"
    return None


def check_period(record: ScaledRecord, order: int, period: int, *, chosen: bool) -> list[str]:
    """Return warnings on a period that is too short to trust or too long for the record."""
    messages = []
    if period < TRUSTED_PERIOD:
        remedy = (
            f"This record is too short for more: record for longer, lower the {argument('order')},"
            if chosen
            else "Use a period of 5 or more,"
        )
        messages.append(
            f"Period {period} is too small for gamma to be trusted without the error bound: so few "
            f"vertices often miss the plant. {remedy} or use {in_python('polycover')}."
        )
    return messages + check_data_per_phase(record, order, period)


def check_data_per_phase(record: ScaledRecord, order: int, period: int) -> list[str]:
    """Return a warning if the period leaves each phase few samples."""
    if (ratio := data_per_parameter(record, order, period)) >= SCARCE_DATA:
        return []
    return [
        f"Too little data for period {period}: each phase has {ratio:.1f} values for each "
        f"parameter, so the vertices scatter widely. Record "
        f"{math.ceil(len(record) * SCARCE_DATA / ratio)} samples or more, or lower "
        f"{in_python('the period or the order')}."
    ]


def check_phase_excitation(
    record: ScaledRecord, projection: Projection, *, refuse: bool
) -> list[str]:
    """Return a warning if the input varies in some phases only; raise if `refuse` and fatal."""
    excitation = projection.excitation()
    period, poor = len(excitation), np.flatnonzero(excitation < POORLY_EXCITED)
    if len(poor) == 0:
        return []
    held = [hold for hold in hold_times(record.u) if math.gcd(hold, period) > 1]
    if held:
        better = next(n for n in itertools.count(5) if math.gcd(n, math.lcm(*held)) == 1)
        cause = (
            f"the input is held for {held[0]} samples, which shares a factor with the period. Use "
            f"period={better}, or leave the period to be chosen."
        )
    else:
        cause = (
            "the input changes too seldom, or repeats in step with the period. Leave the period "
            "to be chosen, or use a richer input."
        )
    which = "every phase" if len(poor) == period else f"phases {poor.tolist()[:10]}"
    message = f"Poor excitation in {which} of period {period}: {cause}"
    if refuse and excitation.min() < UNEXCITED:
        raise DataError(message)
    return [message]
