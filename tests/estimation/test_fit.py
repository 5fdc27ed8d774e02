"""FIT and the least-squares initial state against their definitions."""

import control
import numpy as np
import pytest
from random_plants import random_plant
from scipy.signal import lfilter

from cyclid.estimation.fit import fit_percent, run_from_best_state
from cyclid.statespace.dead_time import with_delays
from cyclid.statespace.matrices import Matrices


def test_fit_of_measured_missing_constant_and_overflowing_outputs():
    y = np.array([[1, 1, 5, 1], [3, np.nan, 5, 3], [5, 5, 5, 5]])
    yhat = np.array([[1, 1, 5, 1], [3, 99, 5, np.inf], [6, 7, 4, 5]])
    expected = [100 * (1 - 1 / 8**0.5), 100 * (1 - 2 / 8**0.5), np.nan, -np.inf]
    np.testing.assert_allclose(fit_percent(y, yhat), expected)


@pytest.mark.parametrize("lost", [0, 0.2])
def test_the_initial_state_is_that_of_the_full_regression(lost):
    plant, rng, weights = random_plant(0, 3, 1, 2), np.random.default_rng(0), np.array([1, 5.0])
    plant = control.ss(0.99 * plant.A / np.abs(plant.poles()).max(), plant.B, plant.C, 0, 1)
    u, y = rng.standard_normal((300, 1)), rng.standard_normal((300, 2))
    y[rng.random(y.shape) < lost] = np.nan
    free = np.array([plant.C @ np.linalg.matrix_power(plant.A, k) for k in range(300)])
    forced, kept = control.forced_response(plant, U=u.T).y.T, ~np.isnan(y)
    regressors, target = (free * weights[:, None])[kept], ((y - forced) * weights)[kept]
    expected = np.linalg.lstsq(regressors, target, rcond=None)[0]
    response, state = run_from_best_state(Matrices.of(plant).pick(None), u, y, weights)
    np.testing.assert_allclose(state, expected, rtol=1e-8)
    np.testing.assert_allclose(response, forced + free @ expected, atol=1e-8)


@pytest.mark.parametrize("samples", [30, 900])
def test_the_best_response_behind_dead_times_is_that_of_the_full_regression(samples):
    core, rng = Matrices.of(random_plant(0, 3, 2, 2, feedthrough=True)), np.random.default_rng(0)
    model = with_delays(core.pick(None), (40, 7), 100)
    A, _, C, _ = model.pick(0)
    u, y = rng.standard_normal((2, samples, 2))
    y[::17] = np.nan
    free = np.array([C @ np.linalg.matrix_power(A, k) for k in range(samples)])
    forced = control.forced_response(control.ss(*model.pick(0), 1), U=u.T).y.T
    kept = ~np.isnan(y)
    expected = forced + free @ np.linalg.lstsq(free[kept], (y - forced)[kept])[0]
    response = run_from_best_state(model, u, y, np.ones(2))[0]
    np.testing.assert_allclose(response[kept], expected[kept], atol=1e-7)


@pytest.mark.parametrize(("order", "pole"), [(3, 0.999), (5, 0.99), (6, 0.97)])
def test_a_companion_form_with_slow_poles_finds_its_initial_state(order, pole):
    model = control.ss(control.tf((1 - pole) ** order, np.poly([pole] * order), 1))
    y = u = np.repeat(np.random.default_rng(0).standard_normal((20, 1)), 1000, axis=0)
    for _ in range(order):
        y = lfilter([0, 1 - pole], [1, -pole], y, axis=0)
    phases = Matrices.of(model).pick(None)
    response, state = run_from_best_state(phases, u[2100:], y[2100:], np.ones(1))
    np.testing.assert_allclose(response, y[2100:], atol=1e-4)
    again = control.forced_response(model, U=u[2100:, 0], X0=state).outputs
    np.testing.assert_allclose(again, y[2100:, 0], atol=1e-4)
