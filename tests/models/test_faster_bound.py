"""`d2d` to a shorter sample time: the bound against the continuous plant behind the record."""

import control
import numpy as np
import pytest
from rig_designs import s, sampled, true_peaks
from support import quietly

import cyclid as cy

#: Each with a dead time in the new samples, of which five make one of the record's.
PLANTS = {
    "one lag": (1 / (30 * s + 1), 0),
    "a lag shorter than a sample": (2 / ((60 * s + 1) * (2 * s + 1)), 3),
    "dead time": (-1 / ((50 * s + 1) * (15 * s + 1)), 17),
    "integrator": (0.01 / (s * (12 * s + 1)), 2),
    "ringing": (1 / ((40 * s + 1) * (25 * s**2 + s + 1)), 1),
}


def logged(plant, late=0):
    """Return the model of every fifth sample. The input is logged `late` samples late."""
    u = np.roll(np.repeat(cy.idinput(600, hold=4, rng=0), 5), -late)
    y = control.forced_response(plant, U=u).outputs[::5]
    y = y + 0.002 * np.random.default_rng(1).standard_normal(len(y))
    return quietly(cy.cycid, cy.iddata(y, u[::5], 5.0), feedthrough=False)


def excess(P, plant):
    omega = np.geomspace(1e-4, np.pi, 700)
    error = np.abs(plant(np.exp(1j * omega)) - P.nominal(np.exp(1j * omega)))
    return (error / P.errorbound.radius(omega)).max()


@pytest.mark.parametrize("name", PLANTS)
def test_the_bound_holds_the_plant_and_a_pi_is_useful(name):
    plant = sampled(*PLANTS[name]).nominal
    P = logged(plant)
    fast = cy.d2d(P, 1.0, held=True)
    assert fast.exact and excess(fast, plant) < 1 and "1 / frequency" in fast.errorbound.assumptions
    made = cy.polypid(fast)
    assert made.info.covers == "plant" and (true_peaks(plant, made.K) <= made.peaks).all()
    assert abs(made.Ki) > 0.5 * abs(cy.polypid(P).Ki)


def test_a_move_that_was_logged_late_is_allowed_for_by_default():
    plant = sampled(1 / ((50 * s + 1) * (15 * s + 1)), 9).nominal
    P = logged(plant, late=4)
    assert excess(cy.d2d(P, 1.0), plant) < 1 < excess(cy.d2d(P, 1.0, held=True), plant)


def test_a_pole_on_the_negative_axis_is_no_dead_end():
    plant = sampled(1 / (30 * s + 1)).nominal
    spurious = control.ss(-0.4, 0.002, 1, 0, 5.0)
    data = cy.simdata(cy.d2d(plant, 5.0), cy.idinput(600, hold=3, rng=0), output_noise=0.01, rng=1)
    fast = cy.d2d(quietly(cy.ucover, cy.d2d(plant, 5.0) + spurious, data), 1.0)
    assert excess(fast, plant) < 1 and cy.polypid(fast).info.covers == "plant"
