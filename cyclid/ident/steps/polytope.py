"""Step 5: the polytope, in the user's units and basis, with its report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arguments import Array
from ...data.iddata import IdData
from ...errors import warn
from ...estimation.fit import fit_percent
from ...estimation.noise_model import growth_rate
from ...models.basis import canonical_vertices
from ...models.matrices import Matrices
from ...models.polytopic import PolytopicSS
from ...validation.response import fitted_response
from ..checks.vertices import check_vertices, vertex_deviations
from ..problem import Problem
from ..refinement.predictor import Predictor
from ..report import Report, Scores
from .operating_point import operating_point


@dataclass(frozen=True)
class Estimate:
    """What a method found, in the record's units."""

    vertices: Matrices
    u0: Array
    y0: Array
    method: str
    basis: str
    criterion: str = ""
    warnings: Sequence[str] = field(default_factory=tuple)


def estimate_of(
    problem: Problem,
    vertices: Matrices,
    centre: Predictor,
    method: str,
    basis: str,
    warnings: Sequence[str],
    criterion: str = "",
) -> Estimate:
    """Finish time-invariant vertices of the scaled record that lie around `centre`."""
    record = problem.record
    u0, y0 = operating_point(problem, centre)
    physical = record.physical(vertices)
    if basis != "aligned":
        physical = canonical_vertices(physical, basis)
    if len(vertices.A) > 1:
        warnings = [
            *warnings,
            *check_vertices(vertex_deviations(problem, physical), basis == "aligned"),
        ]
    return Estimate(physical, u0, y0, method, basis, criterion, warnings)


def polytope(problem: Problem, estimate: Estimate, *, phased: bool = False) -> PolytopicSS:
    """Issue the warnings, and return the polytope of an estimate."""
    keywords = model_keywords(problem, estimate)
    return PolytopicSS(estimate.vertices, problem.data.dt, phased=phased, **keywords)


def model_keywords(
    problem: Problem, estimate: Estimate, *, periodic: bool = False
) -> dict[str, Any]:
    """Issue the warnings; return a model's report, names and operating point."""
    data, messages = problem.data, (*problem.warnings, *estimate.warnings)
    for message in messages:
        warn(message)
    report = Report(
        order=problem.order,
        period=len(estimate.vertices.A),
        horizon=problem.horizon,
        method=estimate.method,
        criterion=estimate.criterion,
        basis=estimate.basis,
        feedthrough=bool(estimate.vertices.D.any()),
        nsamples=len(data),
        singular_values=problem.projection.correlations[-1].copy(),
        warnings=messages,
        _score=lambda: _scores(data, estimate, periodic),
    )
    names = {"inputs": data.input_labels, "outputs": data.output_labels}
    return {"report": report, "u0": estimate.u0, "y0": estimate.y0, **names}


def _scores(data: IdData, estimate: Estimate, periodic: bool) -> Scores:
    """Simulate the record with the centre and each vertex, or with the periodic model."""
    u, y, vertices = data.u - estimate.u0, data.y - estimate.y0, estimate.vertices
    centre = vertices if periodic else vertices.mean()
    # A plant that grows this much was recorded under feedback, and simulation would only diverge.
    steps = 1 if growth_rate(centre.A if periodic else centre.A[None]) > 1 + 7 / len(y) else None
    response, start = fitted_response(centre, u, y, steps)
    count = len(vertices.A)
    if periodic:
        fits = [fit_percent(y[k::count], response[k::count]) for k in range(count)]
    else:
        fits = [
            fit_percent(y, fitted_response(vertices.pick(k), u, y, steps)[0]) for k in range(count)
        ]
    kind = "simulation" if steps is None else "1-step prediction"
    return Scores(fit_percent(y, response), np.array(fits), start, kind)
