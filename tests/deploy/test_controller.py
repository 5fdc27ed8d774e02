"""`Controller` is the certified loop within its limits, and well behaved at them."""

import dataclasses
import pickle
import random

import control
import numpy as np
import pytest
from rig_designs import COUPLED, FILTERED, HEATER, NAMES, WEIGHTED, design, run

import cyclid as cy
from cyclid.statespace.matrices import Matrices

DYNAMIC = [name for name in NAMES if name not in ("P", "state feedback")]


@pytest.mark.parametrize("name", [name for name in NAMES if name not in WEIGHTED + FILTERED])
def test_within_its_limits_it_is_the_design(name):
    made = design(name)
    P = made.plant
    K = control.ss([], [], [], -made.K, 1) if name == "state feedback" else made.K
    errors = np.random.default_rng(0).standard_normal((200, P.noutputs))
    expected = P.u0 + control.forced_response(K, U=errors.T, squeeze=False).outputs.T
    controller = cy.Controller(made, limits=(-1e6, 1e6))
    found = [controller.step(P.y0 + error, P.y0) for error in errors]
    assert np.abs(found - expected).max() < 1e-8 * np.abs(expected).max()


@pytest.mark.parametrize("beyond", [1.3, 30])
@pytest.mark.parametrize("name", DYNAMIC)
def test_it_lets_go_and_settles_after_a_set_point_out_of_reach(name, beyond):
    P = design(name).plant
    gain = np.atleast_2d(P.dcgain())
    far, near = (P.y0 + gain @ (target - P.u0) for target in (100 * beyond, 60))
    y, u = run(cy.Controller(design(name), limits=(0, 100)), P, [far] * 400 + [near] * 500)
    assert u.min() >= 0 and u.max() == 100
    assert u[399].max() == pytest.approx(100, abs=0.01)
    # Without a clamp, a weighted set point first has to come back within reach.
    assert (u[400 : 450 if name in COUPLED else 403].min(axis=0) < 100).all()
    assert np.abs(y[-100:] - near).max() < 0.02 * np.abs(near - P.y0).max()


def test_the_units_of_the_states_do_not_matter():
    made = design("mixsyn, dead time")
    T = np.diag(np.geomspace(1e-9, 1e9, made.K.nstates))
    other = dataclasses.replace(made, K=control.ss(*Matrices.of(made.K).transform(T), 1))
    setpoints = [200] * 50 + [50] * 100
    first, second = (
        run(cy.Controller(each, limits=(0, 100)), made.plant, setpoints)[1]
        for each in (made, other)
    )
    assert second == pytest.approx(first, abs=1e-5)


def test_each_input_has_its_own_limits():
    made = design("PI, two loops")
    controller = cy.Controller(made, limits=([0, None], [45, 200]))
    y, u = run(controller, made.plant, [[70, 40]] * 600)
    assert u[-1, 0] == 45 and y[-1, 1] == pytest.approx(40, abs=0.01)
    assert controller.step([45, -1e4], [45, 40])[1] < -1000


@pytest.mark.parametrize("name", NAMES)
def test_reset_starts_without_a_bump(name):
    controller = cy.Controller(design(name), limits=(0, 100))
    y = design(name).plant.y0 + 7
    for _ in range(20):
        controller.step(y + 50, y)
    controller.reset(13)
    assert np.array([controller.step(y, y) for _ in range(50)]) == pytest.approx(13)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, None, 1.7e308, 9.9e37, -9.9e37, 1e12])
def test_a_bad_reading_holds_the_input_and_the_state(bad):
    hit, spared = (cy.Controller(design("PID"), limits=(0, 100)) for _ in range(2))
    assert hit.step(46, bad) == 40
    last = hit.step(45.1, 45)
    assert hit.step(45.1, bad) == hit.step(bad, 45) == last == spared.step(45.1, 45)
    assert hit.step(45.1, 45.05) == spared.step(45.1, 45.05) != last


def test_a_running_controller_pickles_and_returns_its_own_arrays():
    controller = cy.Controller(design("PI"))
    assert isinstance(controller.step(46, 45), float)
    controller.step([46], [45])[:] = 0
    copy = pickle.loads(pickle.dumps(controller))
    assert copy.step(46, np.nan) > 40 and copy.step(46, 45) == controller.step(46, 45)


def test_state_feedback_on_hidden_states_is_refused_by_name():
    for make in (cy.Controller, cy.ccode):
        with pytest.raises(cy.DataError, match="polyhinf is state feedback"):
            make(cy.polyhinf(cy.plants.third_order()))


def test_polyhinfsyn_gets_the_sign_that_its_plant_measures():
    w1 = cy.makeweight(100, 0.05, 0.5)
    named = cy.augw(HEATER, w1, 0.02)
    made = cy.polyhinfsyn(named, 1, 1)
    y, _ = run(cy.Controller(made), HEATER, [46] * 300)
    assert y[-1] == pytest.approx(46, abs=0.02)

    # The same matrices without augw's names do not say what they measure.
    bare = cy.polyhinfsyn(cy.polyss([(named.A, named.B, named.C, named.D)], u0=[0, 40]), 1, 1)
    with pytest.warns(cy.CyclidWarning, match="sign of the feedback"):
        cy.Controller(bare)
    as_error, as_output = (cy.Controller(bare, measures=each) for each in ("error", "output"))
    assert as_error.step(46, 45) == pytest.approx(40 + bare.K.D.item())
    assert as_output.step(46, 45) == pytest.approx(40 - bare.K.D.item())


@pytest.mark.parametrize(
    "limits", [100, (0, 50, 100), (100, 0), (0, np.nan), ("off", "on"), [(0, 100), (0, 50)], "01"]
)
def test_bad_limits_are_refused(limits):
    with pytest.raises(cy.DataError, match="limit"):
        cy.Controller(design("PI, two loops"), limits=limits)


def test_bad_arguments_are_refused():
    controller = cy.Controller(design("PI, two loops"))
    for call, message in [
        (lambda: cy.Controller(design("PI").K), "whole design"),
        (lambda: cy.Controller(design("PI"), measures="error"), "only for"),
        (lambda: controller.step(45, 45), "y has 1 values"),
        (lambda: controller.reset([1, np.nan]), "NaN"),
    ]:
        with pytest.raises(cy.DataError, match=message):
            call()


@pytest.mark.parametrize("heaters", [1, 2])
def test_on_the_heater_kit_simulator(heaters, monkeypatch):
    tclab = pytest.importorskip("tclab")
    monkeypatch.setattr("tclab.tclab.random", random.Random(0))
    lab = tclab.TCLabModel(synced=False)

    def sample(law):
        y = np.array([lab.T1, lab.T2][:heaters])
        u = law(y)
        for heater, power in zip((lab.Q1, lab.Q2), u, strict=False):
            heater(power)
        lab.update(lab.tlast + 5)
        return y, u

    test = 50 + 30 * cy.idinput(900, heaters, hold=20, rng=0)
    y = [sample(lambda _, u=u: u)[0] for u in test]
    P = cy.cycid(cy.iddata(y, test, 5))
    designs = [cy.polypid(P, "PI")]
    if heaters == 1:  # the others take many seconds for two, and are tried on known plants above
        designs += [cy.polypid(P, "PID"), cy.polymixsyn(P, cy.makeweight(100, 0.01, 0.5), 0.02)]
    near = np.array([45.0, 35.0][:heaters])
    for made in designs:
        step = cy.Controller(made, limits=(0, 100)).step
        y, u = zip(
            *(sample(lambda y, r=r, f=step: f(r, y)) for r in [150] * 200 + [near] * 400),
            strict=True,
        )
        assert min(u[199]) == 100 and max(np.min(u[200:203], axis=0)) < 50
        assert np.mean(y[-100:], axis=0) == pytest.approx(near, abs=0.3)
