import pickle
import tracemalloc

import control
import numpy as np
import pytest
from random_plants import random_plant
from support import change_basis

import cyclid as cy

PLANT = cy.plants.third_order()


def noisy(length=3000):
    return cy.simdata(PLANT, length, process_noise=0.1, output_noise=0.05, rng=0)


@pytest.mark.parametrize("length", [7, 100, 1013])
def test_recovers_the_initial_state_and_honours_the_operating_point(length):
    plant = random_plant(length, 3, 2, 2, feedthrough=True)
    P = cy.polyss([plant], u0=[3, -4], y0=[1e5, 2])
    u, x0 = np.random.default_rng(0).normal(size=(length, 2)), [5, -2, 1]
    y = control.forced_response(plant, U=u.T, X0=x0).outputs.T
    result = cy.compare(cy.iddata(y + P.y0, u + P.u0), P)
    np.testing.assert_allclose(result.initial_states[0], x0, atol=1e-7)
    np.testing.assert_allclose(result.outputs[0], y + P.y0, atol=1e-8)
    assert result.kind == "simulation"


def test_forced_response_reproduces_the_fit_and_no_other_state_does_better():
    data = noisy()[1000:1300]
    result = cy.compare(data, PLANT)

    def fit_from(x0):
        return cy.fitscore(data.y, control.forced_response(PLANT, U=data.u.T, X0=x0).outputs)

    x0 = result.initial_states[0]
    np.testing.assert_allclose(fit_from(x0), result.fit[0])
    for nudge in 0.01 * np.vstack([np.eye(3), -np.eye(3)]):
        assert np.sum((100 - fit_from(x0 + nudge)) ** 2) > np.sum((100 - result.fit[0]) ** 2)


@pytest.mark.parametrize("steps", [None, 1, 4])
def test_the_form_of_the_model_and_the_units_do_not_matter(steps):
    data = noisy(600)[100:]
    turned = change_basis(PLANT, np.random.default_rng(0))
    fit = cy.compare(data, PLANT, turned, control.tf(PLANT), cy.cycss(PLANT, 3), steps=steps).fit
    np.testing.assert_allclose(fit, fit[[0, 0, 0, 0]], atol=0.1)
    units, T = np.array([1e-6, 1e6]), np.diag([1e-6, 1, 1e6])
    scaled = control.similarity_transform(np.diag(units) * PLANT, T)
    other = cy.compare(cy.iddata(data.y * units, data.u), scaled, steps=steps).fit
    np.testing.assert_allclose(other[0], fit[0], atol=1e-4)


def kalman_errors(plant, data, process_noise, output_noise, steps):
    """Return the optimal predictor's errors, from the true noise levels."""
    A, B, C = plant.A, plant.B, plant.C
    Q, R = process_noise**2 * np.eye(len(A)), output_noise**2 * np.eye(len(C))
    L = control.dlqe(A, np.eye(len(A)), C, Q, R)[0]
    observer = control.ss(A - L @ C, np.hstack([B, L]), np.eye(len(A)), 0, 1)
    x = control.forced_response(observer, U=np.hstack([data.u, data.y]).T).outputs.T
    for _ in range(steps - 1):
        x = np.roll(x @ A.T + data.u @ B.T, 1, axis=0)
    return (data.y - x @ C.T)[steps:]


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("pole", [None, 1.0, 1.2])
def test_prediction_is_as_good_as_the_kalman_filter_and_no_better(closed_loop, pole, steps):
    plant, data = (PLANT, noisy()) if pole is None else closed_loop(pole)
    noise = (0.1, 0.05) if pole is None else (0.05, 0.1)
    result = cy.compare(data, plant, steps=steps)
    best = kalman_errors(plant, data, *noise, steps).std(axis=0)
    np.testing.assert_allclose((data.y - result.outputs[0]).std(axis=0), best, rtol=0.03)
    assert result.kind == f"{steps}-step prediction" and result.kind in repr(result)


@pytest.mark.parametrize("steps", [None, 1, 3])
def test_a_periodic_plant_runs_phase_by_phase(steps):
    phases = [(0.9, 1, 1, 0), (-1.3, 2, 0.5, 1), (0.4, -1, 2, 0)]
    plant, shifted = cy.cycss(phases), cy.cycss(phases[1:] + phases[:1])
    data = cy.simdata(plant, 603, output_noise=0.01, rng=0)[3:]
    assert cy.compare(data, plant, steps=steps).fit.min() > 99
    assert cy.compare(data[1:], shifted, steps=steps).fit.min() > 99
    assert cy.compare(data, shifted, steps=steps).fit.max() < 50


def test_a_horizon_beyond_the_record_is_a_simulation():
    data = cy.simdata(PLANT, 300, output_noise=0.05, rng=0)
    fits = [cy.compare(data, PLANT, steps=steps).fit for steps in (None, np.inf, 10**9)]
    np.testing.assert_allclose(fits, [fits[0]] * 3, atol=0.01)


@pytest.mark.parametrize("pole", [1.2, 3, 1e200])
def test_a_diverging_simulation_warns_and_points_to_steps(closed_loop, pole):
    _, data = closed_loop(1.2)
    with pytest.warns(cy.CyclidWarning, match="steps=1"):
        assert cy.compare(data, control.ss(pole, 1, 1, 0, 1)).fit < -1e6


def test_prediction_ignores_an_unstable_state_that_no_output_shows():
    model = control.ss(np.diag([0.5, 2]), [[1], [1]], [[1, 0]], 0, 1)
    data = cy.simdata(control.ss(0.5, 1, 1, 0, 1), 2000, rng=0)
    assert cy.compare(data, model, steps=1).fit > 99.999


def test_a_missing_operating_point_is_named():
    data = cy.simdata(cy.polyss([PLANT], y0=[500, 0]), 3000, rng=0)
    with pytest.warns(cy.CyclidWarning, match="operating point"):
        cy.compare(data, PLANT)


@pytest.mark.parametrize("steps", [None, 2])
def test_a_static_gain_and_a_list_of_models(steps):
    data = cy.iddata([2, 4, -2, 0], [1, 2, -1, 0])
    result = cy.compare(data, [control.tf(2, 1), control.ss([], [], [], 2)], steps=steps)
    np.testing.assert_allclose(result.fit, [[100], [100]])


def test_the_result_pickles_and_shows_names_as_text():
    data = noisy(50)
    result = cy.compare(cy.iddata(data.y, data.u, outputs=["<b>", "y"]), PLANT)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "&lt;b&gt;" in result._repr_html_()


def test_memory_stays_a_small_multiple_of_the_record():
    plant = random_plant(0, 12, 2, 2, weakest=0)
    data = cy.simdata(plant, 200_000, rng=0)[1:]
    tracemalloc.start()
    fit = cy.compare(data, plant).fit
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.min() > 99.9999 and peak < 6 * (data.y.nbytes + data.u.nbytes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: cy.compare(d), "nothing to compare"),
        (lambda d: cy.compare(PLANT, d), "record comes first"),
        (lambda d: cy.compare(d, PLANT, 5), "steps=5"),
        (lambda d: cy.compare(d, PLANT, steps=0), "steps must be"),
        (lambda d: cy.compare(d.y, PLANT), "IdData"),
        (lambda d: cy.compare(d, control.ss(-1, 1, 1, 0)), "continuous"),
        (lambda d: cy.compare(d[::2], PLANT), "different sample times"),
        (lambda d: cy.compare(d, PLANT, cy.plants.fourth_order()), "Model 1 has 2 input"),
        (lambda d: cy.compare(d[:1], PLANT), "longer record"),
        (lambda d: cy.compare(cy.iddata(d.y, d.u, outputs=["y[1]", "y[0]"]), PLANT), "order"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cy.DataError, match=message):
        call(noisy(50))


def test_an_offset_is_fitted_with_the_initial_state():
    data = cy.simdata(PLANT, 400, rng=0)
    first, second = (cy.iddata(data.y + c, data.u)[100:] for c in ([5, -2], [1, 7]))
    result = cy.compare(first, PLANT, offset=True)
    np.testing.assert_allclose(result.offsets, [[5, -2]], atol=1e-8)
    np.testing.assert_allclose(result.outputs[0], first.y, atol=1e-8)
    np.testing.assert_allclose(result.initial_states, cy.compare(data[100:], PLANT).initial_states)
    both = cy.compare(cy.merge(first, second), PLANT, offset=True)
    np.testing.assert_allclose(both.offsets, [[[5, -2], [1, 7]]], atol=1e-8)
    assert cy.compare(data, PLANT).offsets is None
    with pytest.raises(cy.DataError, match="True or False"):
        cy.compare(data, PLANT, offset=5.0)


def test_a_prediction_with_an_offset_is_as_good_as_on_a_level_record():
    data = noisy()
    shifted = cy.compare(cy.iddata(data.y + 50, data.u), PLANT, steps=3, offset=True)
    np.testing.assert_allclose(shifted.fit, cy.compare(data, PLANT, steps=3).fit, atol=0.5)
    np.testing.assert_allclose(shifted.offsets - cy.compare(data, PLANT, offset=True).offsets, 50)
