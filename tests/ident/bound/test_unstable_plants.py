"""Plants that can only be logged under feedback: their model, their bound and their designs."""

import pickle
import re

import control
import numpy as np
import pytest
from lab_records import loop_record
from support import quietly

import cyclid as cy
from cyclid.statespace.matrices import Matrices

s = control.tf("s")
ANGLES = np.geomspace(1e-4, np.pi, 2000)
Z = np.exp(1j * ANGLES)
PLANT = control.ss(1 / ((40 * s - 1) * (40 * s + 1) * (s + 1))).sample(1)


@pytest.fixture(scope="module", params=["set point", "test signal"])
def signal(request):
    return request.param


@pytest.fixture(scope="module")
def data(signal):
    return loop_record(np.random.default_rng(0), PLANT, 40, signal, "white")


@pytest.fixture(scope="module")
def P(data):
    return quietly(cy.cycid, data)


@pytest.fixture(scope="module")
def design(P):
    return cy.polypid(P, "PID", Ms=2.2)


def peak(response, K):
    return np.abs(1 / (1 + response * K(Z))).max()


def test_the_plant_is_inside_and_the_design_holds_on_it(P, design, signal):
    # The weak test signal shows the growth rate only to within half: see the last test.
    near = pytest.approx(np.exp(1 / 40), abs=0.003 if signal == "set point" else 0.5 / 40)
    assert not P.D.any() and np.abs(P.poles()).max() == near
    assert (np.abs(PLANT(Z) - P.nominal(Z)) <= P.errorbound.radius(ANGLES)).all()
    assert design.info.covers == "plant" and cy.polycheck(design, PLANT).stable
    assert peak(PLANT(Z), design.K) <= design.gamma <= 2.2


def test_the_certified_peak_is_the_worst_on_the_edge_of_the_bound(P, design):
    left, right, inner = (side[:, 0, 0] for side in P.errorbound._evaluate(ANGLES)[1])
    errors = (
        P.errorbound._evaluate(ANGLES)[0][:, 0, 0] * np.exp(1j * np.linspace(0, 6.28, 360))[:, None]
    )
    worst = peak(P.nominal(Z) + left * right * errors / (1 - inner * errors), design.K)
    certified = cy.polynorm(P, controller=design.K, loop="S").on_plant
    assert worst <= certified < 1.02 * max(worst, design.info.polytope_gamma)


def test_the_sides_give_the_plant_whose_innovations_are_that_error(P):
    # With e = E v for a constant E, the observer's own equations are the plant.
    (A, L, C, _), (_, B, minus_F, _), E = P.errorbound._left, P.errorbound._right, 1e-3
    plant = Matrices(A + E * L @ minus_F, B + E * L, C + E * minus_F, np.array([[E]]))
    left, right, inner = P.errorbound._evaluate(ANGLES)[1]
    expected = Matrices.of(P).response(ANGLES) + left * right * E / (1 - inner * E)
    np.testing.assert_allclose(plant.response(ANGLES), expected, rtol=1e-6)


def test_the_verdicts_and_the_other_design_cover_the_plant(P, design):
    assert cy.polystab(P, controller=design.K).on_plant is True
    assert cy.polystab(P, controller=0.1 * design.K).on_plant is False
    mixed = quietly(cy.polymixsyn, P, cy.makeweight(20, 0.01, 0.3), 0.01)
    assert mixed.info.covers == "plant" and cy.polycheck(mixed, PLANT).norm <= mixed.gamma


def test_it_is_saved_pickled_and_plotted(P, design, tmp_path):
    cy.save(tmp_path / "design.mat", design)
    for copy in (cy.load(tmp_path / "design.mat"), pickle.loads(pickle.dumps(design))):
        np.testing.assert_array_equal(
            copy.plant.errorbound.radius(ANGLES), P.errorbound.radius(ANGLES)
        )
    for plot in (design.plot(), cy.polybode(P), P.errorbound.plot()):
        assert all(np.isfinite(axes.get_ylim()).all() for axes in plot.figure.axes)


def test_a_refusal_gives_a_call_that_works(P):
    with pytest.raises(cy.InfeasibleError) as refusal:
        cy.polypid(P, "PI")
    kind, Ms = re.search(r'polypid\(P, "(\w+)", Ms=([\d.]+)\)', str(refusal.value)).groups()
    assert cy.polypid(P, kind, Ms=float(Ms)).info.covers == "plant"


def with_second_output(seed, signal):
    data = loop_record(np.random.default_rng(seed), PLANT, 40, signal, "white")
    rng, lag = np.random.default_rng(seed + 1), control.ss(1 / (5 * s + 1)).sample(1)
    second = control.forced_response(lag, U=data.u[:, 0] - 5).outputs
    y = np.c_[data.y, second + 0.01 * rng.standard_normal(len(second))]
    return cy.iddata(y, data.u), lag


def test_a_record_that_supports_both_readings_gets_no_bound_until_stable_is_given():
    data, _ = with_second_output(0, "test signal")
    P = quietly(cy.cycid, data)
    assert P.errorbound is None and "stable=False" in P.report.warnings[0]
    settled = quietly(cy.cycid, data, stable=False)
    assert np.abs(settled.poles()).max() > 1 and settled.errorbound is not None


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_one_input_and_two_outputs(seed):
    data, lag = with_second_output(seed, "set point")
    P = quietly(cy.cycid, data)
    assert np.abs(P.poles()).max() == pytest.approx(np.exp(1 / 40), abs=0.003)
    errors = np.linalg.norm([PLANT(Z), lag(Z)] - P.nominal(Z)[:, 0], axis=0)
    assert (errors <= P.errorbound.radius(ANGLES)).all()
    K = cy.polypid(PLANT, "PD", Ms=3, Mks=30).K * np.array([[1, 0]])
    assert cy.polystab(P, controller=K).on_plant is True
    assert cy.polystab(P, controller=0.01 * K).on_plant is False


def levitator(heights, wait=0):
    """Log a magnet under a PID, from its stop at a gap of 17. Its pole is sqrt(2 g / gap)."""
    rng, dt, log = np.random.default_rng(0), 0.004, []
    gap, speed, integral, last = 17.0 if wait else heights[0], 0.0, 0.0, heights[0]
    for k, height in enumerate(np.repeat(heights, 700)):
        y = gap + 0.01 * rng.standard_normal()
        integral += 15 * dt * (y - height) * (k >= wait)
        u = 4 + 1.5 * (y - height) + integral + 0.03 * (y - last) / dt + rng.uniform(-0.3, 0.3)
        u, last = np.clip(u, 0, 12) * (k >= wait), y
        log.append((y, u))
        for _ in range(4):
            speed += dt / 4 * 9810 * (1 - ((u + 4) / 8 * 14 / gap) ** 2)
            gap, speed = (gap + dt / 4 * speed, speed) if gap + dt / 4 * speed < 17 else (17, 0)
    return cy.iddata(*np.transpose(log), dt)


def test_a_long_wait_on_the_stop_is_cut_out():
    P = quietly(cy.cycid, levitator([14, 14, 13.5, 14.5], wait=500))
    assert "as on a stop, at samples 0-5" in P.report.warnings[0]
    assert np.log(np.abs(P.poles()).max()) / P.dt == pytest.approx((2 * 9810 / 14) ** 0.5, rel=0.05)


def test_stretches_at_heights_far_apart_are_named():
    with pytest.warns(cy.CyclidWarning) as caught:
        cy.cycid(levitator([14, 13, 12, 11, 10]))
    assert any(
        "0% and from 80% to 100% of the record disagree" in str(each.message) for each in caught
    )
    assert not any(
        "disagree" in each for each in quietly(cy.cycid, levitator([14] * 5)).report.warnings
    )


def test_a_weak_test_signal_still_shows_the_instability():
    draws = [
        loop_record(np.random.default_rng(seed), PLANT, 40, "test signal", "white")
        for seed in range(6)
    ]
    poles = [40 * np.log(np.abs(quietly(cy.cycid, data).poles()).max()) for data in draws]
    np.testing.assert_allclose(poles, 1, atol=0.5)
