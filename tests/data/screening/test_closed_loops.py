"""Records of linear loops: good ones are left alone, and one without excitation is named."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter
from support import quietly

import cyclid as cy

s = control.tf("s")


def loop(plant, K, reference, load=0.0, noise=0.01, seed=0):
    """Return the measured output and the input."""
    sensed = noise * np.random.default_rng(seed).standard_normal(len(reference))
    error = control.forced_response(control.feedback(1, plant * K), U=reference - sensed).outputs
    error -= control.forced_response(control.feedback(plant, K), U=load + 0 * sensed).outputs
    return np.array(reference - error), np.array(control.forced_response(K, U=error).outputs)


def pi(Kp, Ki):
    return control.ss(control.tf([Kp, Ki - Kp], [1, -1], 1))


def wander(size, length, seed=5):
    return lfilter([size], [1, -0.99], np.random.default_rng(seed).standard_normal(length))


@pytest.mark.parametrize("seed", range(3))
def test_a_baseline_before_a_step_of_the_set_point_is_no_stop(seed):
    plant = control.ss(1 / (24 * s - 1)).sample(1) * control.ss(control.tf(1, [1, 0, 0, 0], 1))
    y, u = loop(plant, pi(3, 0.05), np.repeat([0, 1.0], [70, 500]), seed=seed)
    assert "stop" not in " ".join(quietly(cy.cycid, cy.iddata(y + 50, u + 30)).report.warnings)


def test_a_swept_rate_loop_in_gusts_is_linear():
    plant, k = control.ss(0.15 / (s * (20 * s + 1))).sample(1), np.arange(8000)
    sweep = 30 * np.sin(np.cumsum(np.geomspace(0.004, 0.6, len(k))))
    K = pi(0.25, 0.001) + control.ss(control.tf([1, -1], [1, -0.75], 1))
    y, u = loop(plant, K, sweep, wander(0.02, len(k)), noise=1)
    assert "nonlinearity" not in " ".join(quietly(cy.cycid, cy.iddata(y, u)).report.warnings)


def compressed(signal, band):
    """Keep a sample when it leaves the dead band, and the one before it; join them by lines."""
    kept, last = {0, len(signal) - 1}, 0
    for k, value in enumerate(signal):
        if abs(value - signal[last]) > band:
            kept, last = kept | {k - 1, k}, k
    return np.interp(np.arange(len(signal)), sorted(kept), signal[sorted(kept)])


@pytest.mark.parametrize(("step", "named"), [(0, True), (4, False)])
def test_compression_does_not_hide_a_constant_set_point(step, named):
    plant = control.ss(2 / ((15 * s + 1) * (4 * s + 1))).sample(1)
    reference = step * (np.arange(3000) // 250 % 2)
    signals = loop(plant, pi(0.8, 0.05), reference, wander(0.15, 3000), noise=0.04)
    P = quietly(cy.cycid, cy.iddata(*(compressed(each, 0.15) for each in signals)))
    assert ("constant set point" in " ".join(P.report.warnings)) == named
    assert (P.errorbound is None) == named
