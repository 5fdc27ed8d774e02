"""Dead time, stability, drift and feedthrough are read from the record as an expert would."""

import control
import numpy as np
import pytest
from random_plants import random_plant
from scipy.signal import lfilter
from support import quietly, response_error

import cyclid as cy

s = control.tf("s")
PLANT = control.tf([0.02, 0.015], [1, -1.6, 0.66], 1)


def delay(samples):
    return control.ss(control.tf(1, [1] + [0] * samples, 1))


def record(plant, seed=0, samples=2000, hold=4, noise=0.05, disturbance=0.0):
    """Return an offset record that starts in mid-run. Noise and disturbance are relative."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], (samples + 200, plant.ninputs)), hold, axis=0)
    u = u[: samples + 200]
    y = cy.simdata(plant, u).y[200:]
    size = min(y.std(), 10 * np.diff(y, axis=0).std())
    y = y + size * (noise * rng.standard_normal(y.shape) + np.reshape(disturbance, (-1, 1)))
    return cy.iddata(y + 20, u[200:] + 5)


def under_feedback(plant, gain, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    r = np.repeat(rng.choice([-1.0, 1.0], 1000), 3)
    v = lfilter([1], [1, -0.7], noise * rng.standard_normal(3000))
    u = cy.simdata(control.feedback(1, gain * plant), r - gain * v).y[:, 0]
    y = cy.simdata(control.feedback(plant, gain), r - gain * v).y[:, 0] + v
    return cy.iddata(y, u)


@pytest.mark.parametrize("samples", [12, 100])
@pytest.mark.parametrize("lags", [PLANT, control.tf(0.09, [1, 0.06, 0.09]).sample(1)])
def test_a_dead_time_is_found_and_not_estimated_by_the_phases(lags, samples):
    plant = control.ss(lags) * delay(samples)
    P = cy.cycid(record(plant))
    assert (P.report.delay, P.nstates, P.report.order) == ((samples,), samples + 2, samples + 2)
    assert response_error(P, plant) < 0.02
    assert not np.ptp(P.vertex_matrices.A[:, 2:], axis=0).any()


def test_each_input_has_its_own_dead_time():
    slow = control.ss(control.tf(0.1, [1, -0.9], 1)) * delay(45)
    plant = np.ones((1, 2)) * control.append(control.ss(PLANT), slow)
    P = cy.cycid(record(plant))
    assert P.report.delay == (0, 45)
    assert response_error(P, plant) < 0.02


@pytest.mark.parametrize("identify", [cy.cycid, cy.n4sid, cy.ssest, cy.polycover])
def test_a_given_dead_time(identify):
    plant = control.ss(PLANT) * delay(30)
    P = identify(record(plant, hold=1, noise=0.01), 2, delay=30)
    assert P.nstates == 32
    assert response_error(P, plant) < 0.02


def test_a_given_order_gets_further_states_only_if_it_cannot_do_without():
    assert quietly(cy.cycid, record(control.ss(PLANT) * delay(2)), 3).nstates == 3
    late = record(control.ss(PLANT) * delay(40))
    with pytest.warns(cy.CyclidWarning, match=r"dead time of \[40\] samples"):
        assert cy.cycid(late, 2).nstates == 42
    assert quietly(cy.cycid, late, 2, delay=0).nstates == 2


def test_the_subspace_method_finds_a_dead_time_too():
    plant = control.ss(PLANT) * delay(40)
    assert response_error(cy.n4sid(record(plant, hold=1, noise=0.01)), plant) < 0.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delay": -1}, "delay, in samples, must be a whole number"),
        ({"delay": 2.5}, "delay, in samples, must be a whole number"),
        ({"delay": [1, 2]}, "2 values for 1 input"),
        ({"delay": 10**9}, "over half the record"),
        ({"stable": "yes"}, "True, False"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cy.DataError, match=message):
        cy.cycid(record(PLANT, samples=200), **arguments)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_walk_is_not_taken_for_the_plant(seed):
    walk = np.cumsum(0.08 * np.random.default_rng(100 + seed).standard_normal(2000))
    P = quietly(cy.cycid, record(PLANT, seed, disturbance=walk))
    assert all("explains little" in each for each in P.report.warnings)  # the walk may be most of y
    assert response_error(P, PLANT) < 0.1
    assert max(np.abs(vertex.poles()).max() for vertex in P.vertices) < 1


def test_a_driven_slow_state_that_follows_a_random_walk_does_not_win():
    u = cy.idinput(2000, hold=4, rng=0)
    walk = np.cumsum(0.03 * np.random.default_rng(6).standard_normal((2000, 1)), axis=0)
    with pytest.warns(cy.CyclidWarning, match="explains little"):  # the walk is most of the output
        P = cy.cycid(cy.iddata(cy.simdata(PLANT, u, output_noise=0.02, rng=1).y + walk, u))
    assert response_error(P, PLANT) < 0.1


@pytest.mark.parametrize("shape", [lambda t: 3 * t, lambda t: 3 * np.exp(-3 * t)])
def test_a_trend_does_not_change_the_gain(shape):
    P = cy.cycid(record(PLANT, disturbance=shape(np.linspace(0, 1, 2000))))
    for model in P.vertices:
        assert model.dcgain() == pytest.approx(PLANT.dcgain(), rel=0.05)


@pytest.mark.parametrize(("plant", "count"), [(0.1 / s / (5 * s + 1), 1), (0.01 / s**2, 2)])
def test_integrators_are_exact_all_over_the_set(plant, count):
    plant = control.ss(plant.sample(1))
    P = cy.cycid(record(plant, samples=1000, hold=5, noise=0.001 if count == 2 else 0.05))
    for model in (P, *P.vertices, *P.rsample(3, rng=0)):
        assert (np.abs(model.poles() - 1) < 1e-7).sum() == count
    assert response_error(P, plant) < 0.02
    assert P.u0 == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("poles", [(1.005,), (1.03, 0.5), (1.2, 0.5)])
def test_an_unstable_plant_keeps_its_pole(poles):
    plant = control.tf(np.poly([0.1] * (len(poles) - 1)), np.poly(poles), 1)
    P = cy.cycid(under_feedback(plant, 0.6 if len(poles) > 1 else 0.1))
    assert np.abs(P.poles()).max() - 1 == pytest.approx(poles[0] - 1, rel=0.2)
    assert "LQG controller" in P.errorbound.assumptions


def test_an_unstable_plant_with_missing_samples():
    data = under_feedback(control.tf([1, -0.1], np.poly([1.1, 0.5]), 1), 0.6)
    y = np.where(np.random.default_rng(0).random(data.y.shape) < 0.03, np.nan, data.y)
    assert np.abs(cy.cycid(cy.iddata(y, data.u)).poles()).max() == pytest.approx(1.1, abs=0.01)


@pytest.mark.parametrize("identify", [cy.cycid, cy.n4sid, cy.ssest])
def test_stability_can_be_demanded_or_left_free(identify):
    data = under_feedback(control.tf([1, -0.1], np.poly([1.05, 0.5]), 1), 0.6)
    stable, free = (quietly(identify, data, 2, stable=flag) for flag in (True, False))
    assert max(np.abs(vertex.poles()).max() for vertex in stable.vertices) < 1
    assert np.abs(free.poles()).max() == pytest.approx(1.05, abs=0.01)


def test_a_structure_with_fifteen_light_modes():
    plant = control.ss([], [], [], 0, 1)
    for k, omega in enumerate(np.linspace(0.2, 2.8, 15)):
        plant += control.ss(((-1) ** k * omega**2 / (s**2 + 0.02 * omega * s + omega**2)).sample(1))
    P = cy.cycid(record(plant, samples=5000, hold=1, noise=0.02))
    assert 30 <= P.nstates <= 32
    assert response_error(P, plant) < 0.03


@pytest.mark.parametrize("seed", range(2))
def test_modes_of_equal_weight_are_found_though_a_few_gain_little(seed):
    rng, plant = np.random.default_rng(seed), control.ss([], [], [], 0, 1)
    for omega in rng.uniform(0.3, 2.8, 10):
        plant += control.ss((omega**2 / (s**2 + 0.03 * omega * s + omega**2)).sample(1))
    assert response_error(cy.cycid(record(plant, samples=4000, hold=1, noise=0.03)), plant) < 0.05


def test_a_feedthrough_that_gains_next_to_nothing_is_left_out():
    faint, clear = (record(PLANT + gain, hold=1, samples=6000) for gain in (0.0007, 0.02))
    assert not cy.cycid(faint).D.any()
    P = cy.cycid(clear)
    assert P.D[0, 0] == pytest.approx(0.02, rel=0.05)
    assert "reads y before it writes u" in " ".join(str(P.report).split())


def test_the_report_shows_the_candidates():
    data = record(random_plant(0, 3, 1, 1, weakest=0.2), hold=1)
    report = cy.cycid(data).report
    (winner,) = (row for row in report.candidates if row.chosen)
    assert winner.order == 3
    # The noise is 5% of the output, so no model can do better than about 95% on new samples.
    assert winner.fit == pytest.approx(95, abs=0.4)
    assert max(row.fit for row in report.candidates if row.order < 3) < 90
    assert "subspace" in {row.method for row in report.candidates}
    assert f"* {winner.fit:5.1f}%  order 3" in str(report)
    drawn = {(x, y) for line in report.plot().axes[0, 0].lines for x, y in line.get_xydata()}
    assert (3, winner.fit) in drawn


def test_narrowed_vertices_are_reported_and_stable():
    P = quietly(cy.cycid, record(PLANT, noise=0.2, hold=20), 6, method="pem")
    assert P.report.narrowing[0] > 1
    assert f"factor of up to {P.report.narrowing[0]:.3g}" in " ".join(str(P.report).split())
    assert max(np.abs(vertex.poles()).max() for vertex in P.vertices) < 1
    assert cy.cycid(record(PLANT), 2, method="pem").report.narrowing == ()
