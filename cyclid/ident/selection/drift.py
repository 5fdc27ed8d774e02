"""Modes that follow a disturbance rather than the plant.

A mode that hardly decays within the record lowers the errors through its initial state alone: it
follows a trend. Such a mode belongs to the noise, and no controller could move it. The
test is whether the inputs, by way of the mode, move the output by more than the errors do.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from ...arguments import Array
from ...statespace.simulation import simulate
from ...statespace.unit_circle import resolution
from ..pem.levenberg_marquardt import first_fit, minimise
from ..pem.regression import Criterion, Fit
from ..pem.sections import Modes, Sections

#: Changes with fewer cycles in the record may be drift.
DRIFT_CYCLES = 12
#: A tone is below this fraction of the output's spread.
_TONE_SIZE = 0.2
#: The inputs drive a slow mode if it moves the output by as much as the errors do. An integrator
#: needs more, since it would rule every design.
_DRIVEN, _CLEARLY_DRIVEN = 1.0, 2.0
#: At one radian per record, the rest of the plant adds at most this fraction to an integrator.
_BESIDE_INTEGRATOR = 1 / 3
#: A fraction of the errors' variance that is too small to argue over.
_DRIFT_COST = 0.04
#: A mode that decays by this fraction over the record is a ramp.
_RAMP = 0.01


def has_driven_integrators(fit: Fit) -> bool:
    """Tell whether the poles that a fit has pinned at 1 are the plant's, and not drift.

    They must make the response at the lowest frequency that the record shows. If their initial
    states are fitted, the inputs must also drive them.
    """
    sections, record = fit.sections, fit.setting.record
    A, B, C, D = model = sections.pick(slice(sections.pinned)).matrices()
    degree, angle = 1 + int(sections.used[: sections.pinned, 1].any()), 1 / record.longest
    asymptote = (
        C @ np.linalg.matrix_power(A - np.eye(len(A)), degree - 1) @ B / (1j * angle) ** degree
    )
    rest = fit.plant().response(np.array([angle]))[0] - asymptote
    if np.linalg.norm(rest) > _BESIDE_INTEGRATOR * np.linalg.norm(asymptote):
        return False
    runs = [simulate(model._replace(D=0 * D), record.u[span])[0] for span in record.spans]
    return bool(record.resting) or _effect(fit, runs, degree) > _CLEARLY_DRIVEN


def slow_modes(fit: Fit) -> float:
    """Count the free poles that may follow a disturbance, by what is left a third of the way in.

    An integrator counts half. From rest, a mode has no initial state to follow a tone with, and one
    lag or integrator per output is the plant's, as far as it makes the response.
    """
    record, modes = fit.setting.record, fit.sections.free_modes()
    cycles = np.angle(modes.poles) * record.longest / (2 * np.pi)
    left = np.abs(modes.poles) ** (record.longest / 3)
    if not record.resting:
        return float(left @ (1 + (cycles > 0)) + fit.sections.integrators / 2)
    counts = left * (1 + (cycles > 0)) * (cycles < DRIFT_CYCLES)
    lags = np.flatnonzero(cycles == 0)
    lags = lags[np.argsort(-left[lags])][: max(record.noutputs - fit.sections.integrators, 0)]
    # The response to an exponential that grows over the record is what the record shows of DC.
    A, B, C, D = fit.plant()
    z = 1 + 1 / record.longest
    whole = C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
    poles, outputs, inputs = modes.pick(lags)
    shares = (np.einsum("kq,qm,km->k", outputs, whole, inputs) / (z - poles)).real
    shares *= record.noutputs / (np.sum(whole**2) + 1e-300)
    return float(counts.sum() - left[lags] @ np.clip(2 * shares, 0, 1) ** 2)


def without_tones(fit: Fit) -> Fit:
    """Refit without the modes that follow a tone, such as the ripple of slow PWM.

    Such an oscillation lasts, is small, and lies where the inputs have little power.
    """
    record, modes = fit.setting.record, fit.sections.free_modes()
    cycles = np.angle(modes.poles) * record.longest / (2 * np.pi)
    tones = (cycles > DRIFT_CYCLES) & (
        np.abs(modes.poles) ** (record.longest / (1 if record.resting else 5)) > 0.5
    )
    tones &= fit.setting.criterion is not Criterion.PREDICTION
    ripple = np.zeros(record.y.shape)
    for index in np.flatnonzero(tones):
        pole, column, row = (part[index] for part in modes)
        drive = (record.u - record.u[0]) @ row
        state = lfilter([0, 1], [1, -pole], drive)
        if_white = np.sqrt(
            min(len(drive) / 2, 1 / (1 - abs(pole) ** 2)) * np.mean(np.abs(drive) ** 2)
        )
        tones[index] = state.std() < if_white / 3
        ripple += tones[index] * 2 * np.outer(state, column).real  # neighbours may nearly cancel
    if tones.all() or not tones.any() or ripple.std(axis=0).max() > _TONE_SIZE:
        return fit
    return minimise(first_fit(fit.setting, fit.sections.with_free_modes(modes.pick(~tones))), 10)


def _undriven_modes(fit: Fit) -> tuple[Modes, Modes]:
    """Split a fit's free modes into those that follow a disturbance, and the rest."""
    modes, record = fit.sections.free_modes(), fit.setting.record
    slow = (modes.poles.imag == 0) & (modes.poles.real > 1 - 2 * resolution(record.longest))
    undriven = np.zeros(len(slow), dtype=bool)
    if slow.any() and not record.resting and fit.setting.criterion is not Criterion.PREDICTION:
        parts = [
            np.outer(lfilter([0, 1], [1, -pole], record.u @ row), column).real
            for pole, column, row in zip(*modes.pick(slow), strict=True)
        ]
        # Neighbouring modes can have large parts that cancel.
        *each, together = (
            _effect(fit, [part[span] for span in record.spans], 1)
            for part in (*parts, np.sum(parts, axis=0))
        )
        undriven[slow] = np.minimum(each, together) < _DRIVEN
    return modes.pick(undriven), modes.pick(~undriven)


def without_driven_drift(fit: Fit, kept: bool) -> Fit:
    """Cut the modes that follow a disturbance off from the inputs, at every vertex.

    Unless they are `kept` in the model, the slowest may become slow enough to follow a ramp.
    """
    drift, plant = _undriven_modes(fit)
    if len(drift.poles) == 0 or len(plant.poles) + fit.sections.pinned == 0:
        return fit
    held, D = fit.sections.pick(slice(fit.sections.pinned)), fit.sections.D
    ramp = np.where(
        drift.poles.real == drift.poles.real.max(), 1 - _RAMP / len(fit.errors), drift.poles
    )
    cuts = []
    for poles in (drift.poles,) if kept else (drift.poles, ramp):
        idle = Sections.of(Modes(poles, drift.outputs, 0 * drift.inputs), D)
        sections = replace(held.joined(idle.joined(Sections.of(plant, D))), idle=len(idle.a))
        cuts.append(first_fit(fit.setting, sections, fit.weights))
    cut = min(cuts, key=lambda each: each.cost)
    return cut if cut.cost < fit.cost + _DRIFT_COST else fit


def _effect(fit: Fit, runs: list[Array], degree: int) -> float:
    """Return the size of responses over that of the errors, less what an input's offset causes."""
    trends = [np.vander(np.linspace(-1, 1, len(run)), degree + 1) for run in runs]
    left = [run - V @ np.linalg.lstsq(V, run)[0] for run, V in zip(runs, trends, strict=True)]
    return float((np.vstack(left).std(axis=0) / (np.nanstd(fit.errors, axis=0) + 1e-300)).max())
