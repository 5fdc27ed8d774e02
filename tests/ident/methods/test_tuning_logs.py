"""One step or pulse, as people log it: how it starts, integrators, fast logs and ripple."""

import control
import numpy as np
import pytest
from support import public_record, quietly

import cyclid as cy

s = control.tf("s")
Z = np.exp(1j * np.geomspace(1e-6, np.pi, 3000))


def sampled(plant, dt=1.0, delay=0):
    return control.ss(plant).sample(dt) * control.ss(control.tf(1, [1] + [0] * delay, dt))


HEATER = sampled(1.5 / ((60 * s + 1) * (10 * s + 1)), delay=4)
STEP = np.r_[np.zeros(20), np.ones(380)]


def log(plant, u, noise=0.01, skip=0):
    y = control.forced_response(plant, U=u).outputs[skip:]
    y = 20 + y + noise * np.random.default_rng(0).standard_normal(len(y))
    return cy.iddata(y, 30 + u[skip:], plant.dt)


def peak(plant, design):
    assert np.abs(control.feedback(plant, design.K).poles()).max() < 1
    return np.abs(1 / (1 + plant(Z) * design.K(Z))).max()


@pytest.mark.parametrize("identify", [cy.cycid, cy.ssest, cy.procest])
def test_one_step_gives_a_useful_certified_pi(identify):
    P = identify(log(HEATER, STEP))
    design = cy.polypid(P)
    assert design.info.covers == "plant" and "at rest" in P.errorbound.assumptions
    assert peak(HEATER, design) <= 1.6
    assert design.Ki > cy.polypid(HEATER).Ki / 3


def test_a_log_that_begins_in_motion_is_not_taken_for_rest():
    P = cy.cycid(log(HEATER, np.r_[np.ones(150), np.zeros(100), np.ones(350)], skip=160))
    assert P.report.start == "estimate" and "at rest" not in P.errorbound.assumptions
    assert (np.abs(HEATER(Z) - P.nominal(Z)) <= P.errorbound.radius(np.angle(Z))).all()


@pytest.mark.parametrize("start", [25, 61, 128])
def test_a_stretch_cut_from_a_few_moves_is_not_taken_for_rest(start):
    u = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 30), 10)
    P = quietly(cy.cycid, log(sampled(1.5 / ((24 * s + 1) * (4 * s + 1))), u, 0.005, skip=start))
    assert P.report.start == "estimate" and P.dcgain() == pytest.approx(1.5, rel=0.03)


def test_a_sine_that_is_under_way_is_not_taken_for_rest():
    data = log(HEATER, 1 + np.sin(np.arange(900) / 48))
    assert quietly(cy.cycid, data, 1).report.start == "estimate"


@pytest.mark.parametrize("identify", [cy.cycid, cy.n4sid, cy.ssest, cy.polycover])
def test_a_log_that_begins_with_its_step_needs_the_input_before_it(identify):
    data = log(sampled(1.5 / (40 * s + 1)), np.ones(300))
    with pytest.raises(cy.DataError, match="u0=0"):
        identify(data, 1)
    P = quietly(identify, data, 1, u0=30)
    assert P.dcgain() == pytest.approx(1.5, rel=0.03)
    assert (P.u0, P.y0, P.report.start) == (30, pytest.approx(20, abs=0.03), "rest")


def test_the_start_can_be_set_and_is_saved(tmp_path):
    data = log(HEATER, STEP)
    assert quietly(cy.cycid, data, initial_state="estimate").report.start == "estimate"
    cy.save(tmp_path / "P.mat", cy.cycid(data, initial_state="rest"))
    assert "start         at rest" in str(cy.load(tmp_path / "P.mat").report)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"u0": [0, 1]}, "2 values for 1 input"),
        ({"u0": np.nan}, "u0"),
        ({"initial_state": "zero"}, "initial_state"),
        ({"integrators": -1}, "integrators"),
        ({"integrators": 1, "stable": True}, "not stable"),
        ({"integrators": 2, "order": 1}, "cannot hold 2"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(cy.DataError, match=message):
        cy.cycid(log(HEATER, STEP), **keywords)


@pytest.mark.parametrize("integrators", ["auto", 0, 1])
def test_a_tank_gets_a_design_whether_its_pole_is_read_as_one_or_nearly_one(integrators):
    tank = sampled(0.02 / (s * (8 * s + 1)), delay=2)
    pulse = np.r_[np.zeros(20), np.ones(80), np.zeros(140)]
    P = quietly(cy.cycid, log(tank, pulse), integrators=integrators)
    if integrators != "auto":
        assert np.sum(np.abs(P.poles() - 1) < 1e-9) == integrators
    design = cy.polypid(P)
    assert design.info.covers == "plant" and peak(tank, design) <= 1.6
    assert design.Ki > cy.polypid(tank).Ki / 4


def test_a_fast_log_with_a_long_dead_time_keeps_its_sample_time():
    k = np.arange(30_000)
    y = 4 * -np.expm1(-np.maximum(k - 6500, 0) / 3000)
    y += 0.05 * np.random.default_rng(0).standard_normal(len(k))
    P = cy.cycid(cy.iddata(y, 2.0 * (k >= 5000), 0.01))
    assert P.dt == 0.01 and P.report.block > 10 and P.nstates < 20
    assert P.report.delay[0] == pytest.approx(1500, abs=100)
    pole = np.exp(-1 / 3000)
    plant = 2 * (1 - pole) / (Z - pole) * Z**-1500
    assert np.max(np.abs(plant - P.nominal(Z)) / P.errorbound.radius(np.angle(Z) / 0.01)) <= 1
    assert np.abs(1 / (1 + plant * cy.polypid(P).K(Z))).max() <= 1.6


def test_the_ripple_of_slow_pwm_is_no_resonance():
    duty = np.repeat(np.r_[np.zeros(3), np.full(37, 0.4)], 20)
    relay = 1.0 * (np.arange(len(duty)) % 20 < 20 * duty)
    records = [cy.iddata(log(HEATER, relay, noise).y, duty) for noise in (0.002, 0.005, 0.01)]
    models = [quietly(cy.cycid, data) for data in records]
    assert max(np.abs(P.poles()).max() for P in models) < 0.99
    shares = [cy.polypid(P).Ki / cy.polypid(HEATER).Ki for P in models]
    assert min(shares) > 1 / 3 and np.median(shares) > 1 / 2


def test_the_tail_of_an_unused_buffer_is_cut_off():
    data = log(HEATER, cy.idinput(1000, hold=20, rng=0).ravel())
    padded = cy.iddata(*(np.pad(signal[:, 0], (0, 9000)) for signal in (data.y, data.u)))
    with pytest.warns(cy.CyclidWarning, match="unused buffer, at samples 1000-9999"):
        assert cy.cycid(padded).dcgain() == pytest.approx(1.5, rel=0.02)


def test_a_measured_boiler_gets_a_gain_of_the_right_sign():
    u, y = np.load(public_record("tuning_logs.npz"))["espresso"].T
    design = cy.polypid(cy.cycid(cy.iddata(y, u, 0.0917)))
    assert design.info.covers == "plant" and design.Kp > 0 and design.Ki > 0
