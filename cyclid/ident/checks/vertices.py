"""Vertices that stray far from the centre, judged on the input's spectrum (Welch, 1967)."""

from __future__ import annotations

import statistics

import numpy as np

from ...arguments import Array
from ...models.matrices import Matrices, spectral_radius
from ...models.unit_circle import ON_CIRCLE, resolution
from ..problem import Problem

#: Responses are compared over the slowest time constant, within these powers of 2.
_DOUBLINGS = 6, 13
_SEGMENTS, _DAMPED = 8, 0.95
#: Deviations from the centre's response, as shares of its size.
#: A wide one calls for refining; a wild one, far beyond the others or large, for a warning.
WIDE_DEVIATION, _WILD_DEVIATIONS = 0.18, (0.25, 0.5)


def vertex_deviations(problem: Problem, vertices: Matrices) -> Array:
    """Return how far each vertex's response to the record's input is from the centre's.

    The vertices are in the record's units. One that diverges where the centre does not gets inf.
    Where the centre is unstable or very slow, all the responses are damped alike.
    """
    record = problem.record
    scaled = vertices.rescale(*np.split(1 / record.scale, [record.ninputs])).block()
    centre = scaled.sum(axis=0, keepdims=True) / len(scaled)
    A, B, C, D = Matrices.split(np.concatenate([scaled, centre]), vertices.order)
    radii = spectral_radius(A)
    # An unstable plant is judged on its first few samples, and an integrator on part of the record.
    stable, slowest = radii[-1] < 1 + ON_CIRCLE, 1 - 2 * resolution(len(record))
    radius = min(radii[-1], max(slowest, _DAMPED) if stable else _DAMPED)
    power, columns, memory = A * (radius / (radii[-1] or 1)), B, 1 / (1 - radius)
    doublings = min(max(int(memory).bit_length(), _DOUBLINGS[0]), _DOUBLINGS[1])
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            columns, power = np.concatenate([columns, power @ columns], axis=2), power @ power
        impulse = np.concatenate([D, C @ columns[..., : -D.shape[2]]], axis=2)
        impulse[:-1] -= impulse[-1]
        responses = np.fft.rfft(impulse.reshape(-1, 2**doublings, D.shape[2]), axis=1)
        responses = responses.swapaxes(0, 1)  # frequency, model and output, input
        spectrum = _input_spectrum(record.u, 2**doublings)
        energies = np.einsum("fri,fij,frj->r", responses, spectrum, responses.conj()).real
        sizes = np.sqrt(np.abs(energies)).reshape(len(A), -1).sum(axis=1)
        deviations = sizes[:-1] / (sizes[-1] + 1e-150)
    diverges = (radii[:-1] > 1 + resolution(len(record))) & stable
    return np.where(diverges | np.isnan(deviations), np.inf, deviations)


def _input_spectrum(u: Array, points: int) -> Array:
    """Return Welch's estimate (frequency, m, m), up to scale, from segments all over the record."""
    length = min(points, len(u))
    starts = np.arange(_SEGMENTS) * (len(u) - length) // (_SEGMENTS - 1)
    time = np.arange(length)[:, None]
    hann = np.sin(np.pi / length * (time + 0.5)) ** 2
    spectra = np.fft.rfft(u[time + starts] * hann[..., None], points, axis=0)
    return np.einsum("fsi,fsj->fij", spectra, spectra.conj())


def check_vertices(deviations: Array, tamest_settings: bool) -> list[str]:
    """Return a warning that names the wild vertices, if any."""
    typical = statistics.median(deviations.tolist())
    least, most = _WILD_DEVIATIONS
    wild = np.flatnonzero(deviations > min(max(6 * typical, least), most))
    if len(wild) == 0:
        return []
    worst = deviations[wild].max()
    effect = "diverges" if worst > 100 else f"is {worst:.0%} off the centre's"
    remedy = "Lower the order or the period, or record for longer."
    if not tamest_settings:
        remedy = f'Use method="auto" and basis="aligned". Failing that: {remedy.lower()}'
    return [
        f"Wild vertex {', '.join(map(str, wild[:20]))} (of {len(deviations)}): the worst one's "
        f"response {effect}, so a design may be infeasible or timid. {remedy}"
    ]
