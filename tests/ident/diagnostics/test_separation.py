"""Inputs that move almost together, on a distillation column whose condition number is 142."""

import control
import numpy as np
import pytest
from support import quietly

import cyclid as cy

GAIN = np.array([[87.8, -86.4], [108.2, -109.6]])
SAMPLES = 2000


def record(u, noise, logged=None, delay=0, pole=1 - 1 / 75, seed=0):
    plant = control.ss(pole * np.eye(2), GAIN / 75, np.eye(2), 0, 1)
    y = control.forced_response(plant, U=np.pad(u, ((delay, 0), (0, 0)))[: len(u)].T).outputs.T
    y = y + noise * np.random.default_rng(seed).standard_normal(y.shape)
    return cy.iddata(y, u if logged is None else logged, 1.0)


def together(difference=0.005, seed=0):
    return cy.idinput(SAMPLES, 2, hold=20, rng=seed) @ [[difference, -difference], [0.5, 0.5]]


def warns(model):
    said = model.warnings if isinstance(model, cy.ProcessModel) else model.report.warnings
    return "cannot be told apart" in " ".join(said)


def assert_both_directions(P):
    assert np.linalg.svd(P.dcgain())[1] == pytest.approx(np.linalg.svd(GAIN)[1], rel=0.03)


def test_a_second_record_along_the_weak_direction():
    first = record(0.01 * cy.idinput(SAMPLES, 2, hold=20, rng=1), 0.01, seed=1)
    P = quietly(cy.cycid, cy.merge(first, record(together(), 0.01)))
    assert not warns(P)
    assert_both_directions(P)


@pytest.mark.parametrize("delay", [0, 40])
def test_a_small_but_clean_difference(delay):
    P = quietly(cy.cycid, record(together(), 0.01, delay=delay))
    assert not warns(P)
    assert_both_directions(P)


@pytest.mark.parametrize(
    "identify",
    [cy.cycid, lambda data: cy.procest(data, "P1"), lambda data: cy.perid(data, 2, 3)],
    ids=["cycid", "procest", "perid"],
)
def test_the_noise_decides(identify):
    assert not warns(quietly(identify, record(together(), 0.01)))
    assert warns(quietly(identify, record(together(), 10)))


def test_an_integrating_plant():
    assert not warns(quietly(cy.cycid, record(together(), 0.01, pole=1)))


def test_missing_outputs():
    data = record(together(), 0.01)
    y = np.where(np.arange(SAMPLES)[:, None] % 50 == 7, np.nan, data.y)
    assert not warns(quietly(cy.cycid, cy.iddata(y, data.u, 1.0)))


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("sensors", [(0, 0.005), (0.005, 0.005), (0.002, 0.008)])
def test_two_sensors_on_one_signal(sensors, noise):
    u = together(0)
    logged = u + sensors * np.random.default_rng(3).standard_normal(u.shape)
    assert warns(quietly(cy.cycid, record(u, noise, logged)))


def test_a_late_copy_of_a_smooth_input():
    time = np.arange(SAMPLES)[:, None] - [0, 1]
    u = sum(np.sin(rate * time + rate**-1) for rate in (0.005, 0.011, 0.019, 0.03, 0.05))
    assert warns(quietly(cy.cycid, record(u, 0.01)))
