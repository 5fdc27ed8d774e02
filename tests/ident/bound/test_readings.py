"""Step tests with a second reading: drift, ringing, a plant in motion, and an unstable plant."""

import control
import numpy as np
import pytest
from support import quietly

import cyclid as cy
from cyclid.ident.bound.estimate import _confidences
from cyclid.ident.record import Reading

s = control.tf("s")
ANGLES = np.r_[np.geomspace(1e-5, 0.1, 1000), np.linspace(0.1001, np.pi, 6000)]
Z = np.exp(1j * ANGLES)
STEP = np.repeat([0.0, 1], [50, 650])
RAMP = np.linspace(0, 1, len(STEP))


def sampled(*factors, delay=0):
    plant = control.series(*map(control.ss, factors)).sample(1)
    return plant * control.ss(control.tf(1, [1] + [0] * delay, 1))


def mode(frequency, damping):
    return 1 / ((s / frequency) ** 2 + 2 * damping * s / frequency + 1)


VALVE = sampled(1 / (35 * s + 1), 1 / (6 * s + 1), delay=3)


def log(plant, u=STEP, extra=0.0, noise=0.01, seed=0):
    y = control.forced_response(plant, U=u).outputs + extra
    return cy.iddata(20 + y + noise * np.random.default_rng(seed).standard_normal(len(u)), 30 + u)


def assert_safe(plant, design):
    assert design.info.covers == "plant"
    assert np.abs(control.feedback(plant, design.K).poles()).max() < 1
    assert np.abs(1 / (1 + plant(Z) * design.K(Z))).max() <= 1.02 * design.limits[0]


@pytest.mark.parametrize("identify", [cy.cycid, cy.procest])
@pytest.mark.parametrize("slope", [-0.7, -0.25, 0.4])
def test_a_steady_drift_is_no_slow_mode(identify, slope):
    P = quietly(identify, log(VALVE, extra=slope * RAMP))
    assert P.dcgain() == pytest.approx(1, rel=0.1)
    design = quietly(cy.polypid, P)
    assert_safe(VALVE, design)
    assert design.Ki > cy.polypid(VALVE).Ki / 4


def test_the_readings_are_reported_and_saved(tmp_path):
    report = cy.cycid(log(VALVE, extra=0.4 * RAMP)).report
    names, probabilities = zip(*report.readings, strict=True)
    assert names[0] == "at rest, with a steady drift" and sum(probabilities) == pytest.approx(1)
    assert f"start         {names[0]} ({probabilities[0]:.0%})" in str(report)
    cy.save(tmp_path / "P.mat", P := cy.cycid(log(VALVE)))
    assert cy.load(tmp_path / "P.mat").report.readings == P.report.readings


def test_a_rival_reading_widens_the_bound():
    # With two samples of baseline, a drift of 5% cannot be told from a slow creep.
    u = np.repeat([0.0, 1], [2, 698])
    P = quietly(cy.cycid, log(VALVE, u, -0.05 * RAMP))
    assert (np.abs(VALVE(Z) - P.nominal(Z)) <= P.errorbound.radius(ANGLES)).all()


@pytest.mark.parametrize("probabilities", [[1], [0.99, 0.01], [0.9, 0.07, 0.03], [0.4, 0.3, 0.3]])
def test_the_readings_share_the_chance_of_a_miss(probabilities):
    covered = _confidences([Reading(None, None, each) for each in probabilities], 0.95)
    held = sum(reading.probability * confidence for reading, confidence in covered)
    assert held == pytest.approx(0.95)
    assert len(covered) == sum(each > 0.025 for each in probabilities)


def test_what_one_step_cannot_show_is_an_assumption():
    assumed = cy.cycid(log(VALVE, np.repeat([0.0, 1], [300, 400]))).errorbound.assumptions
    assert "no load or disturbance changed" in assumed and "did not drift" in assumed
    rich = cy.cycid(log(VALVE, cy.idinput(700, hold=8, rng=0).ravel()))
    assert "load" not in rich.errorbound.assumptions


def test_a_long_rest_is_no_motion():
    wander = 0.004 * np.sin(np.arange(2000) / 150)
    P = quietly(cy.cycid, log(VALVE, np.repeat([0.0, 1], [1500, 500]), wander, noise=0.002))
    assert P.report.start == "rest"


def test_a_start_in_doubt_names_the_argument_that_settles_it():
    def outcome(size, **keywords):
        data = log(VALVE, extra=size * np.exp(-np.arange(len(STEP)) / 35))
        return quietly(cy.cycid, data, **keywords).report

    def at_rest(report):
        return sum(odds for name, odds in report.readings if name != "in motion")

    low, high = 0.0, 0.3  # sizes of a transient that is surely absent, and surely there
    for _ in range(10):
        report = outcome(size := (low + high) / 2)
        if 0.3 < at_rest(report) < 0.7:
            break
        low, high = (size, high) if at_rest(report) > 0.5 else (low, size)
    assert 'initial_state="rest"' in " ".join(report.warnings)
    assert not outcome(size, initial_state="estimate").warnings


@pytest.mark.parametrize(("frequency", "damping"), [(0.2, 0.01), (0.7, 0.008)])
@pytest.mark.parametrize("order", [None, 1])
def test_ringing_is_in_the_bound_even_if_the_model_lacks_it(frequency, damping, order):
    plant = sampled(1 / (90 * s + 1), mode(frequency, damping))
    P = quietly(cy.cycid, log(plant, noise=1 / (90 * frequency) / 5), order)
    assert abs(plant(z := np.exp(1j * frequency)) - P.nominal(z)) < P.errorbound.radius(frequency)
    assert_safe(plant, quietly(cy.polypid, P))


def test_averaging_a_fast_log_does_not_hide_its_ringing():
    plant, u = sampled(1 / (1500 * s + 1), mode(0.3, 0.005)), np.repeat([0.0, 1], [1000, 11_000])
    P = quietly(cy.cycid, log(plant, u, noise=1 / (1500 * 0.3) / 5))
    assert_safe(plant, quietly(cy.polypid, P))


def test_ringing_that_the_bound_would_miss_withholds_it(monkeypatch):
    monkeypatch.setattr("cyclid.ident.bound.term_selection._MAX_TRIALS", 0)
    monkeypatch.setattr("cyclid.ident.bound.estimate.model_suspects", lambda *_: ())
    plant = sampled(1 / (90 * s + 1), mode(0.4, 0.01))
    P = quietly(cy.cycid, log(plant, noise=0.005), 1)
    assert P.errorbound is None and "rings at 0.4" in " ".join(str(P.report).split())


def under_pi(plant, Kp, Ki, reference, noise=0.01):
    K = control.ss(control.tf([Kp, Ki - Kp], [1, -1], 1))
    error = reference - noise * np.random.default_rng(0).standard_normal(len(reference))
    error = control.forced_response(control.feedback(1, plant * K), U=error).outputs
    return cy.iddata(20 + reference - error, 30 + control.forced_response(K, U=error).outputs)


def test_a_square_set_point_does_not_hide_an_unstable_pole():
    plant = sampled(1 / (25 * s - 1), delay=1)
    P = quietly(cy.cycid, under_pi(plant, 3.5, 0.05, np.arange(1000) // 125 % 2))
    assert np.abs(P.poles()).max() == pytest.approx(np.exp(1 / 25), abs=0.003)
    assert_safe(plant, cy.polypid(P, "PI", Ms=2.5))


def test_a_record_under_feedback_is_never_answered_with_an_open_loop_test():
    P = quietly(cy.cycid, under_pi(VALVE, 1.5, 0.04, STEP[:150], noise=0.25))
    try:
        text = str(quietly(cy.polypid, P))
    except cy.InfeasibleError as refusal:
        text = str(refusal)
    advice = " ".join(text.split()).partition("would help most:")[2]
    assert "under stabilising feedback" in advice and "the set point" in advice


@pytest.mark.parametrize(("frequency", "noise"), [(0.09, 0.03), (0.15, 0.02), (0.4, 0.025)])
def test_ringing_near_the_noise_is_in_the_bound_of_a_log_in_motion(frequency, noise):
    plant, k = sampled(1 / (70 * s + 1), mode(frequency, 0.01)), np.arange(800)
    data = log(plant, 1.0 * (k > 150), 0.35 * np.exp(-k / 70), noise)
    P, z = quietly(cy.cycid, data, 1), np.exp(1j * frequency)
    # The peak's height rests on a damping that is hard to read. A missed mode leaves a tenth of it.
    assert P.errorbound.radius(frequency) > 0.8 * abs(plant(z) - P.nominal(z))
