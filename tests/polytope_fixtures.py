"""Polytopes and independent measurements that the tests of analysis and design share."""

from dataclasses import replace

import control
import numpy as np
import pytest
from support import public_record

import cyclid as cy
from cyclid.models.errorbound import DeferredBound


@pytest.fixture(scope="session")
def scatter():
    """Return a function that draws a polytope about a plant, with all four matrices uncertain."""

    def draw(plant, count, size, rng=0):
        rng = np.random.default_rng(rng)
        parts = plant.A, plant.B, plant.C, plant.D
        vertices = [[M + size * rng.standard_normal(M.shape) for M in parts] for _ in range(count)]
        return cy.polyss(vertices, dt=plant.dt)

    return draw


@pytest.fixture(scope="session")
def points():
    """Return a function that lists a polytope's vertices and some inner models."""

    def models(P, count=25):
        weights = np.random.default_rng(1).dirichlet(np.full(P.nvertices, 0.5), count)
        return [*P.vertices, *map(P.at, weights)]

    return models


@pytest.fixture(scope="session")
def peak():
    """Return the H-infinity norm on a dense grid, which owes nothing to SLICOT or the LMIs."""
    angles = np.concatenate([[0], np.geomspace(1e-6, 0.1, 150), np.linspace(0.1, np.pi, 500)])

    def norm(sys):
        if np.abs(np.linalg.eigvals(sys.A)).max() >= 1:
            return np.inf
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(sys.nstates) - sys.A
        gains = sys.C @ np.linalg.solve(shifted, sys.B[None]) + sys.D
        return np.linalg.norm(gains, 2, axis=(1, 2)).max()

    return norm


@pytest.fixture(params=["chemical plant", "ammonia reactor"])
def benchmark_plant(request):
    name, n, outputs = {
        "chemical plant": ("slicot_BD02109.dat", 5, slice(None)),
        "ammonia reactor": ("slicot_BD02111.dat", 9, [0, 4]),
    }[request.param]
    numbers = np.array(public_record(name).read_text().replace("D", "E").split(), dtype=float)
    A, B = numbers[: n * n].reshape(n, n), numbers[n * n :].reshape(n, -1)
    return control.ss(A, B, np.eye(n)[outputs], 0, 1)


@pytest.fixture(scope="session")
def bounded():
    """Return a function that gives a set an error bound: radii at angles, linear in between."""

    def attach(P, radii, angles=(0, np.pi), integrators=0, joint=None):
        P = P if isinstance(P, cy.PolytopicSS) else cy.polyss([P])
        radii = np.asarray(radii, float)
        radii = radii.reshape(-1, 1, 1) if radii.ndim < 2 else radii
        radii = np.broadcast_to(radii, (len(angles), *P.D.shape)).copy()
        rows = np.full(P.noutputs, integrators)
        bound = cy.ErrorBound(0.95, P.dt, "the plant is linear", np.array(angles), radii, rows)
        if joint is not None:
            bound = replace(bound, _joint=np.full(radii.shape[:2], joint))
        return cy.PolytopicSS(P.vertex_matrices, P.dt, _bound=DeferredBound(bound))

    return attach


@pytest.fixture(scope="session")
def delay():
    """Return a function that makes a shift register."""
    return lambda count: control.ss(np.eye(count, k=-1), np.eye(count, 1), np.eye(count)[-1:], 0, 1)
