"""`observer` on plants that are known."""

import control
import numpy as np
import pytest
from rig_designs import HEATER, PAIR, design, output_weighted, run, s, sampled, true_peaks

import cyclid as cy

PLANTS = {
    "lags": HEATER,
    "integrator": sampled(0.1 / (s * (4 * s + 1)), 1),
    "unstable": sampled(1 / (40 * s - 1), 1),
    "inverse response": sampled((1 - 10 * s) / (10 * s + 1) ** 3),
    "two inputs, one output": PAIR[0, :],
    "two loops": PAIR,
}


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize("name", PLANTS)
def test_the_loop_has_the_poles_of_the_state_feedback_and_its_certified_peaks(name, integral):
    P = PLANTS[name]
    gain = output_weighted(P, 0.3)
    made = cy.observer(gain, integral=integral)
    poles = control.feedback(P.nominal, made.K).poles()
    for pole in np.linalg.eigvals(P.A + P.B @ gain.K):  # the separation principle
        assert np.abs(poles - pole).min() < 0.01
    assert true_peaks(P.nominal, made.K) == pytest.approx(made.peaks, rel=0.01)
    assert max(made.peaks[:2]) < 1.61 and made.peaks[1] > 0.1


@pytest.mark.parametrize("name", PLANTS)
def test_integral_action_reaches_the_set_point_of_a_plant_that_differs(name):
    P = PLANTS[name]
    made = cy.observer(output_weighted(P, 0.3), integral=True)
    other = cy.polyss([1.15 * P.nominal], u0=P.u0 + 1, y0=P.y0)
    y = run(cy.Controller(made), other, [P.y0 + 2] * 1200)[0]
    assert y[-1] == pytest.approx(P.y0 + 2, abs=1e-3)


def test_the_papers_gain_holds_on_the_papers_plant():
    plant = cy.plants.third_order()
    data = cy.simdata(plant, 2000, process_noise=0.05, output_noise=0.025, rng=0)
    made = cy.observer(cy.polyhinf(cy.cycid(data, 3, 6)))
    assert made.info.covers == "plant" and (true_peaks(plant, made.K) <= made.peaks).all()


def test_a_plant_with_feedthrough_gets_no_algebraic_loop():
    P = cy.polyss([(0.9, 0.1, 1, 0.05)], dt=1)
    made = cy.observer(cy.polyh2(P, None, [[1], [0]], [0, 0.5]), integral=True)
    assert not made.K.D.any() and true_peaks(P.nominal, made.K)[0] <= made.gamma < 1.61


def test_limits_are_kept_or_the_error_names_ones_that_can_be():
    gain = output_weighted(PLANTS["unstable"], 0.3)
    assert cy.observer(gain, integral=True, Ms=1.5, Mks=5).peaks[2] <= 5
    with pytest.raises(cy.InfeasibleError, match=r"peaks of 1\.[2-5]\d* for S and T"):
        cy.observer(gain, Ms=1.05)


def test_a_doubtful_dc_gain_gets_no_integral_action():
    P = cy.ucover(HEATER, -0.2 * HEATER.nominal)
    with pytest.raises(cy.InfeasibleError, match="DC gain"):
        cy.observer(output_weighted(P, 1), integral=True)


def test_bad_arguments_are_refused():
    with pytest.raises(cy.DataError, match="polyhinf or polyh2"):
        cy.observer(design("PI"))
    with pytest.raises(cy.DataError, match="cannot hold 2 outputs"):
        cy.observer(design("state feedback"), integral=True)
    with pytest.raises(cy.DataError, match="True or False"):
        cy.observer(design("state feedback"), integral="yes")
    with pytest.raises(cy.DataError, match="Add an observer"):
        cy.Controller(output_weighted(HEATER, 1))
