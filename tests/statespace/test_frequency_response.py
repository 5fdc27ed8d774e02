"""`Matrices.response` against closed forms, and against a dense solve at each frequency."""

from functools import reduce

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from random_plants import random_plant

from cyclid.statespace import blocks
from cyclid.statespace.frequency_response import Response
from cyclid.statespace.matrices import Matrices

ANGLES = np.geomspace(1e-4, np.pi, 300)


def solved(model, angles):
    A, B, C, D = model
    return np.array(
        [C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in np.exp(1j * angles)]
    )


def delay(samples):
    line = np.eye(samples + 1, k=-1)
    return Matrices(line[1:, 1:], line[1:, :1], np.eye(1, samples, samples - 1), np.zeros((1, 1)))


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (3, 2), (1, 3)])
def test_a_stack_in_any_units(inputs, outputs):
    models = [Matrices.of(random_plant(k, 5, inputs, outputs, feedthrough=True)) for k in range(4)]
    units = np.diag([1e-9, 1, 1e9, 1e4, 1e-12])
    found = Matrices.stack(model.transform(units) for model in models).response(ANGLES)
    np.testing.assert_allclose(found, [solved(model, ANGLES) for model in models], atol=1e-11)


def test_a_long_dead_time_open_and_closed():
    plant, angles = Matrices.of(random_plant(0, 4, 1, 1)), np.linspace(0, np.pi, 3000)
    late = blocks.product(plant, delay(150))
    expected = solved(plant, angles) * np.exp(-150j * angles)[:, None, None]
    np.testing.assert_allclose(late.response(angles), expected, rtol=1e-10)
    closed = late._replace(A=late.A - 0.1 * late.B @ late.C)
    np.testing.assert_allclose(closed.response(angles), expected / (1 + 0.1 * expected), rtol=1e-9)


@pytest.mark.parametrize("dt", [0.1, 1e-3])
def test_a_high_order_sampled_fast(dt):
    A = scipy.linalg.companion(np.poly([-0.5] * 4 + [-0.1 + 1j, -0.1 - 1j, -2]))
    model = Matrices.of(control.ss(A, np.eye(7, 1), np.eye(1, 7, 6), 0).sample(dt))
    expected = solved(model, ANGLES)
    np.testing.assert_allclose(model.response(ANGLES), expected, atol=1e-9 * abs(expected).max())


def test_rounding_errors_and_idle_states_do_no_harm():
    A = scipy.linalg.block_diag(np.eye(3, k=-1), [[0.5, 1e9], [-1e-10, 0.3]], 0.2)
    A[0, :3], A[1, 3], A[5, 2] = [3e-19, 4e-20, -4e-22], 1e7, 1e12
    model = Matrices(A, np.eye(6, 1), np.eye(1, 6, 2), np.zeros((1, 1)))
    np.testing.assert_allclose(model.response(ANGLES).ravel(), np.exp(-3j * ANGLES), rtol=1e-10)


@pytest.mark.parametrize(("pole", "angle"), [(1, 0), (-1, np.pi)])
def test_a_pole_on_the_circle_spares_the_other_channels(pole, angle):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    model = Matrices(np.diag([pole, 0.5]), np.eye(2), np.eye(2), np.zeros((2, 2))).transform(turn)
    gains = model.response(np.array([angle, 1.0]))
    assert 1e8 < abs(gains[0, 0, 0]) < np.inf
    np.testing.assert_allclose(gains[0, 1], [0, 1 / (pole - 0.5)], atol=1e-5)
    np.testing.assert_allclose(gains[1], solved(model, np.ones(1))[0], atol=1e-13)


def test_empty_and_undefined_models():
    assert blocks.static(np.eye(2)).response(ANGLES[:3]).tolist() == [np.eye(2).tolist()] * 3
    assert delay(2).response(np.zeros(0)).shape == (0, 1, 1)
    both = Matrices.stack([delay(2), delay(2)._replace(A=np.full((2, 2), np.nan))])
    assert np.isnan(both.response(ANGLES[:1])).ravel().tolist() == [False, True]


@pytest.mark.parametrize("lengths", [(90,), (3, 70), (60, 45)])
def test_a_loop_around_delay_lines_needs_no_schur_form(lengths, monkeypatch):
    rng, plant = np.random.default_rng(0), Matrices.of(random_plant(1, 4, len(lengths), 2))
    late = blocks.product(plant, reduce(blocks.append, map(delay, lengths)))
    A = late.A - 0.1 * late.B @ rng.standard_normal((len(lengths), 2)) @ late.C
    # A ring of copies, a state that copies itself, and a tap in the middle of a line.
    A = scipy.linalg.block_diag(A, np.roll(np.eye(2), 1, axis=0), 1.0)
    B, C = np.pad(late.B, ((0, 3), (0, 0))), np.pad(late.C, ((0, 0), (0, 3)), constant_values=1)
    C[0, 30] = 2
    order = rng.permutation(len(A))
    closed = Matrices(A[order][:, order], B[order], C[:, order], rng.random(late.D.shape))
    monkeypatch.setattr("cyclid.statespace.frequency_response.zgees", None)
    response = Response(closed)
    np.testing.assert_allclose(response(ANGLES[:-1]), solved(closed, ANGLES[:-1]), atol=1e-10)
    assert np.sum(response.poles**5) == pytest.approx(np.trace(np.linalg.matrix_power(A, 5)))


@pytest.mark.parametrize("denominator", [[1, -1], [1, -2, 1], [1, -3, 3, -1]])
def test_integrators_behind_a_delay_line_are_finite_at_zero(denominator):
    core = Matrices(*scipy.signal.tf2ss(1, denominator))
    found = Response(blocks.product(core, delay(80)))(np.array([0, 0.1]))[:, 0, 0]
    assert 1e7 < abs(found[0]) < np.inf
    assert found[1] == pytest.approx(np.exp(-8j) / np.polyval(denominator, np.exp(0.1j)))


@pytest.mark.parametrize("seed", range(5))
def test_a_loop_around_a_delay_line_in_any_units(seed):
    plant = Matrices.of(random_plant(seed, 5, 1, 2))
    late = blocks.product(plant, delay(60))
    closed = late._replace(A=late.A - 0.1 * late.B @ late.C[:1])
    driven = np.count_nonzero(closed.A, axis=1) > 1
    driven[np.flatnonzero(closed.B)] = False
    units = np.diag(2.0 ** (driven * np.random.default_rng(seed).integers(-60, 60, closed.order)))
    found = Response(closed.transform(units))(ANGLES)
    np.testing.assert_allclose(found, solved(closed, ANGLES), atol=1e-13)
