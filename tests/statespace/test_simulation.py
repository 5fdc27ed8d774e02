"""`simulate` on long inputs, against python-control and a chain of first-order filters."""

import control
import numpy as np
import pytest
from random_plants import random_plant
from scipy.signal import lfilter

from cyclid.statespace.matrices import Matrices
from cyclid.statespace.simulation import simulate


@pytest.mark.parametrize("samples", [1999, 2000, 2013])
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (3, 2), (1, 3)])
def test_the_outputs_and_the_last_state_are_those_of_the_recursion(samples, inputs, outputs):
    plant, rng = random_plant(0, 4, inputs, outputs, feedthrough=True), np.random.default_rng(0)
    u, start = rng.standard_normal((samples + 1, inputs)), rng.standard_normal(4)
    expected = control.forced_response(plant, U=u.T, X0=start, squeeze=False)
    y, last = simulate(Matrices.of(plant), u[:-1], start)
    np.testing.assert_allclose(y, expected.y.T[:-1], atol=1e-12)
    np.testing.assert_allclose(last, expected.x[:, -1], atol=1e-12)


def test_a_companion_form_with_slow_poles_keeps_its_digits():
    model = control.ss(control.tf(0.01**5, np.poly([0.99] * 5), 1))
    y = u = np.ones((5000, 1))
    for _ in range(5):
        y = lfilter([0, 0.01], [1, -0.99], y, axis=0)
    np.testing.assert_allclose(simulate(Matrices.of(model), u)[0], y, atol=1e-4)
