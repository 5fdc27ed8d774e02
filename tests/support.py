"""Plants, records and comparisons that several test files use."""

import os
import warnings
from pathlib import Path

import control
import numpy as np
import pytest

import cyclid as cy

ROOT = Path(__file__).resolve().parents[1]
RECORDS = Path(os.environ.get("CYCLID_RECORDS", ROOT.parent / "shared" / "data"))


def public_record(name):
    """Return the path of a public record, or skip the test."""
    path = RECORDS / name
    if not path.exists():
        pytest.skip(f"the public record {name} is absent; CYCLID_RECORDS names its folder")
    return path


def markov(sys, count=20):
    """Return D, CB, CAB, ... as (count + 1, q, m)."""
    powers = (np.linalg.matrix_power(sys.A, k) for k in range(count))
    return np.array([sys.D, *(sys.C @ power @ sys.B for power in powers)])


def change_basis(sys, rng):
    T = np.linalg.qr(rng.standard_normal(sys.A.shape))[0] * rng.uniform(0.3, 3, sys.nstates)
    return control.ss(
        np.linalg.solve(T, sys.A @ T), np.linalg.solve(T, sys.B), sys.C @ T, sys.D, sys.dt
    )


def with_offsets(data, u0, y0):
    return cy.iddata(data.y + y0, data.u + u0, data.dt)


def response_error(model, plant):
    """Return the largest error of the frequency response, relative to the plant's peak."""
    z = np.exp(1j * np.linspace(0.01, np.pi, 200))
    return np.abs(model(z) - plant(z)).max() / np.abs(plant(z)).max()


def quietly(function, *args, **kwargs):
    """Call a function whose warnings are beside the test's point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cy.CyclidWarning)
        return function(*args, **kwargs)
