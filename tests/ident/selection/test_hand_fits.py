"""The choice is no worse than a fit by hand, and adds nothing that the plant lacks."""

import control
import numpy as np
import pytest
from support import public_record, quietly

import cyclid as cy

s = control.tf("s")


def test_two_lags_and_a_dead_time_are_found_from_one_unsettled_step():
    plant = control.ss(3 / ((300 * s + 1) * (220 * s + 1))).sample(1)
    u = np.repeat([0.0, 1], [15, 685])
    late = cy.simdata(plant, np.r_[np.zeros(40), u[:-40]], output_noise=0.003, rng=0)
    P, z = quietly(cy.cycid, cy.iddata(late.y, u)), np.exp(0.01j)
    assert P.nominal(z) == pytest.approx(plant(z) / z**40, rel=0.1)


def test_a_pulse_without_noise_is_fitted():
    plant = control.ss(2 / ((70 * s + 1) * (9 * s + 1))).sample(1)
    u = np.repeat([0.0, 1, 0], [30, 120, 350])
    y = cy.simdata(plant, np.r_[np.zeros(6), u[:-6]]).y
    assert quietly(cy.cycid, cy.iddata(y + 50, u + 30)).report.fit > 99


def test_a_slow_sensor_leaves_no_mode_between_its_readings():
    plant = control.ss(1 / ((40 * s + 1) * (12 * s + 1))).sample(1)
    data = cy.simdata(plant, np.repeat([0.0, 1], [100, 600]), output_noise=0.001, rng=0)
    P = quietly(cy.cycid, cy.iddata(np.repeat(data.y[::4], 4), data.u))
    z = np.exp(1j * np.linspace(0.5, np.pi, 500))
    assert P.report.block == 5 and np.abs(P.nominal(z)).max() < 0.05


def test_the_winner_has_the_lowest_score_and_the_report_shows_it():
    report = cy.cycid(cy.simdata(cy.plants.third_order(), 800, output_noise=0.05, rng=0)).report
    pairs = list(zip(report.scores, report.candidates, strict=True))
    assert min(pairs, key=lambda pair: pair[0])[1].chosen
    assert f"score {min(score for score, row in pairs if row.order == 1):+.3f}" in str(report)


def test_the_cascaded_tanks_are_simulated_well():
    with np.load(public_record("more_logs.npz")) as logs:
        data, check = (cy.iddata(*logs[f"tanks_{run}"].T[::-1]) for run in (1, 2))
    assert cy.compare(check, quietly(cy.cycid, data), offset=True).fit > 65


@pytest.mark.parametrize("shape", [lambda t: 3 * t, lambda t: np.exp(-3 * t)])
def test_the_input_reaches_every_state_of_a_drifting_record(shape):
    plant = control.ss(0.9, 0.1, 1, 0, 1)
    data = cy.simdata(plant, cy.idinput(2000, hold=5, rng=0), output_noise=0.02, rng=1)
    P = quietly(cy.cycid, cy.iddata(data.y[:, 0] + shape(np.linspace(0, 1, 2000)), data.u))
    assert P.poles() == pytest.approx([0.9], abs=0.01)
    assert quietly(cy.polyhinf, P).gamma < 20
