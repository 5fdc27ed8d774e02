"""Output-feedback designs against an error bound."""

import pickle

import control
import numpy as np
import pytest
from random_plants import random_plant

import cyclid as cy

W1 = cy.makeweight(100, 0.05, 0.5, dt=1)
LAGS = cy.polyss([(0.9, gain, 1, 0) for gain in (0.095, 0.105)], dt=1)
Z = np.exp(1j * np.geomspace(1e-5, np.pi, 3000))


def worst_within(G, K, radius, w1=W1, w2=0.02):
    """Return the closed form of the worst [w1 S; w2 K S] over a disc of plants."""
    S = 1 / (1 + G * K(Z))
    return (np.hypot(abs(w1(Z) * S), abs(w2 * K(Z) * S)) / (1 - radius * abs(K(Z) * S))).max()


@pytest.fixture(scope="module")
def design(bounded):
    return cy.polymixsyn(bounded(LAGS, 0.3), W1, 0.02)


def test_gamma_is_the_worst_case_within_the_bound(design, delay):
    K, _, gamma, info = design
    assert gamma == pytest.approx(worst_within(LAGS(Z), K, 0.3), rel=1e-3)
    assert (info.covers, info.confidence) == ("plant", 0.95)
    assert info.lower <= info.polytope_gamma < gamma < 1
    assert abs(K.poles()).max() < 1
    plants = [LAGS.nominal + 0.3 * sign * delay(k) for k in (1, 3, 10) for sign in (1, -1)]
    assert max(cy.polycheck(design, G).norm for G in plants) <= gamma
    alone = cy.polymixsyn(design.plant, W1, 0.02, errorbound=False)
    assert (alone.info.covers, alone.info.polytope_gamma) == ("polytope", alone.gamma)
    assert "The error bound was left out on request." in alone.info.coverage()
    assert alone.gamma < gamma


def test_the_design_stands_a_bound_that_the_polytopes_design_does_not(bounded):
    P, w1 = bounded(LAGS, 0.3), cy.makeweight(100, 0.4, 0.5, dt=1)
    assert cy.polystab(P, controller=cy.polymixsyn(P, w1, 0.02).K).on_plant is True
    alone = cy.polymixsyn(P, w1, 0.02, errorbound=False)
    assert cy.polystab(P, controller=alone.K).on_plant is False


def test_the_printed_design_names_the_band_that_limits_it(bounded):
    angles = (0, 0.04, 0.05, 0.1, 0.12, np.pi)
    info = cy.polymixsyn(bounded(LAGS, (0.01, 0.01, 0.5, 0.5, 0.01, 0.01), angles), W1, 0.02).info
    assert 0.04 < info.band[0] < info.band[1] < 0.12
    advice = info.coverage().split("idinput(..., ")[1].replace(", dt=data.dt).", "")
    assert eval(f"cy.idinput(2000, {advice})").std() > 0
    assert cy.polymixsyn(bounded(LAGS, 1e-4), W1, 0.02).info.band is None


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_augw_poses_the_same_problem(design):
    G = cy.augw(design.plant, W1, 0.02)
    theirs = control.augw(LAGS.vertices[1], W1, control.ss([], [], [], 0.02, 1))
    np.testing.assert_allclose(G.vertices[1](0.3 + 1j), theirs(0.3 + 1j), atol=1e-12)
    other = cy.polyhinfsyn(G, 1, 1)
    assert (other.info.covers, other.gamma) == ("plant", pytest.approx(design.gamma))


def test_the_units_do_not_matter(design):
    assert cy.polymixsyn(1e7 * design.plant * 1e-3, W1, 200).gamma == pytest.approx(
        design.gamma, 0.01
    )


def test_a_bound_that_allows_no_design_falls_back_on_the_polytope(bounded):
    with pytest.warns(cy.CyclidWarning, match="polytope alone, allows for half"):
        design = cy.polymixsyn(bounded(LAGS, (1.2, 0.1, 0.1), (0, 0.02, np.pi)), W1, 0.02)
    assert design.info.covers == "polytope"
    assert max(cy.polycheck(design, G).norm for G in LAGS.vertices) <= design.gamma < 1
    with pytest.warns(cy.CyclidWarning, match="allows for none"):
        hopeless = cy.polymixsyn(bounded(LAGS, 50), W1, 0.02)
    assert hopeless.gamma == pytest.approx(cy.polymixsyn(LAGS, W1, 0.02).gamma)


def test_weights_that_ask_for_no_feedback_are_not_put_down_to_the_bound(bounded):
    design = cy.polymixsyn(bounded(LAGS, 0.3), None, 0.1, 1)
    assert (design.info.covers, design.gamma) == ("plant", pytest.approx(0, abs=0.01))


def test_an_integrating_plant(bounded):
    tank = control.ss(1, 0.1, 1, 0, 1)
    K, _, gamma, info = cy.polymixsyn(bounded(tank, 0.02, integrators=1), W1, 0.02)
    assert gamma == pytest.approx(worst_within(tank(Z), K, 0.02 / abs(Z - 1)), rel=1e-3)
    assert info.covers == "plant"
    assert gamma < 1


def test_a_long_dead_time_gets_a_short_stable_controller(bounded, delay):
    w1 = cy.makeweight(100, 0.005, 0.5, dt=1)
    K, CL, gamma, _ = cy.polymixsyn(bounded(LAGS * delay(100), 0.1), w1, 0.02)
    assert gamma == pytest.approx(worst_within(LAGS(Z) * Z**-100, K, 0.1, w1), rel=1e-3)
    assert max(abs(CL.poles()).max(), abs(K.poles()).max(), gamma, K.nstates / 7) < 1


def test_two_loops(bounded, delay, scatter):
    plant = control.append(LAGS.nominal, LAGS.nominal) * np.array([[1, 0.4], [-0.3, 1]])
    P = bounded(scatter(plant, 3, 0.001), 0.05)
    design = cy.polymixsyn(P, W1, 0.02)
    errors = [control.append(delay(k), delay(2)) * np.full((2, 2), -0.05) for k in (1, 5)]
    plants = [*P.vertices, *(P.nominal + error for error in errors)]
    assert max(cy.polycheck(design, G).norm for G in plants) <= design.gamma < 0.9


@pytest.mark.filterwarnings("ignore:The residuals show")
def test_gamma_holds_on_a_plant_of_higher_order_than_the_model():
    plant = control.ss(control.tf(1, np.poly([-0.05, -0.5, -0.7]) / 0.0175)).sample(1)
    u = cy.idinput(1500, hold=15, rng=0)
    P = cy.cycid(cy.simdata(plant, u, output_noise=0.08, rng=0), 1, delay=0)
    design = cy.polymixsyn(P, W1, 0.02)
    assert cy.polycheck(design, plant).norm <= design.gamma
    alone = cy.polymixsyn(P, W1, 0.02, errorbound=False)
    assert cy.polycheck(alone, plant).norm > alone.gamma
    assert repr(pickle.loads(pickle.dumps(design))) == repr(design)


def test_polyreduce_certifies_the_smaller_controller(design):
    least, first = cy.polyreduce(design), cy.polyreduce(design, 1)
    assert least.K.nstates < design.K.nstates
    assert least.gamma <= 1.05 * design.gamma
    assert first.K.nstates == 1
    for each in (least, first):
        assert each.gamma == pytest.approx(worst_within(LAGS(Z), each.K, 0.3), rel=1e-3)
        assert (each.info.covers, each.K.input_labels) == ("plant", design.K.input_labels)
        assert each.CL.nstates == 2 + each.K.nstates
    assert cy.polyreduce(design, 20) is design


def test_bad_arguments_are_named():
    with pytest.raises(cy.DataError, match="w1 is a polytope"):
        cy.polymixsyn(LAGS, LAGS, 0.1)
    with pytest.raises(cy.DataError, match=r"w2\[1\] is a polytope"):
        cy.polymixsyn(random_plant(0, 2, 2, 2), W1, [W1, LAGS])
    with pytest.raises(cy.DataError, match="errorbound must be True or False"):
        cy.polymixsyn(LAGS, W1, 0.1, errorbound="no")
