import control
import numpy as np
import pytest
import slycot
from random_plants import random_plant

import cyclid as cy

PI = control.tf([0.3, -0.25], [1, -1], 1)
LAG = control.ss([[0.8, 0.1], [0, 0.5]], [[0], [1]], [[1, 0]], 0.05, 1)


def swapping(gain):
    """Two nilpotent vertices, whose midpoint has the poles +-gain / 2."""
    B, C = [[1], [0]], [[1, 0]]
    return cy.polyss([([[0, gain], [0, 0]], B, C, 0), ([[0, 0], [gain, 0]], B, C, 0)])


def check_against_slicot(plant):
    sizes = plant.nstates, plant.ninputs, plant.noutputs
    A, B, C, D = (np.array(M) for M in (plant.A, plant.B, plant.C, plant.D))
    peak = slycot.ab13dd("D", "I", "S", "D", *sizes, A, np.eye(len(A)), B, C, D)[0]
    for norm, truth in (("inf", peak), (2, slycot.ab13bd("D", "H", *sizes, A, B, C, D))):
        worst = cy.polynorm(plant, norm)
        assert worst.lower == pytest.approx(truth, rel=1e-7)
        assert truth <= worst.upper <= 1.001 * truth


@pytest.mark.parametrize("seed", range(4))
def test_one_vertex_has_slicots_norms(seed):
    check_against_slicot(random_plant(seed, feedthrough=seed % 2))


def test_benchmark_plants_have_slicots_norms(benchmark_plant):
    check_against_slicot(benchmark_plant)


def test_an_unstable_midpoint_is_found():
    P = swapping(2.01)
    verdict = cy.polystab(P)
    assert verdict.stable is False
    assert not verdict
    assert max(abs(P.at(verdict.weights).poles())) > 1
    worst = cy.polynorm(P)
    assert worst.lower == worst.upper == np.inf


def test_a_narrow_unstable_region_off_the_centre_is_found():
    # The squared poles are (1 - t)(0.6 + 2.63 t) at weight t, above 1 only near t = 0.39.
    B, C = [[1], [0]], [[1, 0]]
    P = cy.polyss([([[0, 1], [0.6, 0]], B, C, 0), ([[0, 0], [3.266, 0]], B, C, 0)])
    assert max(abs(P.poles())) < 1
    assert max(abs(P.at(cy.polystab(P).weights).poles())) >= 1


def test_the_vertex_form_proves_what_the_common_form_cannot():
    P = swapping(1.5)  # switching between the vertices is unstable, so no common matrix exists
    assert cy.polystab(P, lyapunov="common").stable is None
    assert cy.polynorm(P, lyapunov="common").upper == np.inf
    verdict = cy.polystab(P)
    assert verdict.stable is True
    for share in np.linspace(0, 1, 11):
        weights = [share, 1 - share]
        A, X = P.at(weights).A, np.tensordot(weights, verdict.info.lyapunov, 1)
        assert np.linalg.eigvalsh(X)[0] > 0 > np.linalg.eigvalsh(A.T @ X @ A - X)[-1]


def test_the_worst_case_can_lie_inside():
    worst = cy.polynorm(swapping(1.5))
    assert worst.lower == pytest.approx(1 / (1 - 0.75**2), rel=1e-5)
    np.testing.assert_allclose(worst.weights, 0.5, atol=0.01)
    assert worst.lower <= worst.upper < np.inf


@pytest.mark.parametrize("pole", [1.0, -1.0, 1.5])
@pytest.mark.parametrize("norm", ["inf", 2, np.inf])
def test_an_unstable_system_has_an_infinite_norm(pole, norm):
    worst = cy.polynorm(control.ss(pole, 1, 1, 0, 1), norm)
    assert worst.lower == worst.upper == np.inf


def test_uncertain_b_times_uncertain_c_is_not_judged_by_the_vertices():
    P = cy.polyss([(0, 1, 0, 0), (0, 0, 1, 0)])  # the gain t (1 - t) is zero at both
    assert cy.polystab(P, controller=4.1).stable is False
    worst = cy.polynorm(P, controller=1.0)
    assert worst.lower == pytest.approx(1 / 3, rel=1e-5)
    assert worst.upper >= 1 / 3
    for call in (cy.polystab, cy.polynorm, cy.polyhinf):
        with pytest.raises(cy.DataError, match="controller argument"):
            call(P.feedback(1.0))


def test_a_singular_algebraic_loop_inside_is_not_certified():
    P = cy.polyss([(0.5, 1, 0.01, -0.3), (0.5, 1, 0.01, -2.2)])
    assert all(cy.polystab(vertex, controller=1.0) for vertex in P.vertices)
    assert cy.polystab(P, controller=1.0).stable is False


@pytest.mark.parametrize("form", ["common", "vertex"])
@pytest.mark.parametrize("loop", [None, "S", "KS", "T"])
def test_a_pi_loop_with_uncertain_feedthrough(loop, form, scatter, points, peak):
    P, K = scatter(LAG, 3, 0.01), control.ss(PI)
    unit = control.ss([], [], [], 1, 1)
    close = {
        None: lambda G: G.feedback(K),
        "S": lambda G: unit.feedback(G * K),
        "KS": lambda G: K.feedback(G),
        "T": lambda G: (G * K).feedback(),
    }[loop]
    for norm, measure in (("inf", peak), (2, lambda sys: control.norm(sys, 2))):
        worst = cy.polynorm(P, norm, controller=PI, loop=loop, lyapunov=form)
        assert worst.lower == pytest.approx(measure(close(P.at(worst.weights))), rel=1e-3)
        assert max(measure(close(model)) for model in points(P, 10)) <= worst.upper
        assert worst.upper <= worst.lower * (1.02 if form == "vertex" else 1.3)


@pytest.mark.parametrize("form", ["common", "vertex"])
def test_the_certificate_can_be_checked_in_the_callers_coordinates(form, scatter):
    P = scatter(LAG, 3, 0.02) * 1000
    K = control.ss(PI) * 0.001
    worst = cy.polynorm(P, controller=K, lyapunov=form)
    info = worst.info
    assert info.form == form
    for weights in np.random.default_rng(0).dirichlet(np.ones(3), 10):
        loop, X = P.at(weights).feedback(K), np.tensordot(weights, info.lyapunov, 1)
        step, output = np.hstack([loop.A, loop.B]), np.hstack([loop.C, loop.D])
        supply = np.pad(X, (0, 1)) + np.diag([0, 0, 0, worst.upper**2])
        np.linalg.cholesky(supply - step.T @ X @ step - output.T @ output)
    for lifted, X in zip(info.lifted, info.lyapunov, strict=True):
        step, output, tie = lifted[:3], lifted[3:4], info.slack @ lifted[4:]
        supply = np.zeros_like(tie)
        supply[:3, :3], supply[3, 3] = X, worst.upper**2
        np.linalg.cholesky(supply - step.T @ X @ step - output.T @ output + tie + tie.T)


def test_a_smaller_controller_closes_the_last_channels(scatter, peak):
    G = scatter(random_plant(0, 3, 2, 2), 3, 0.01)
    worst = cy.polynorm(G, controller=[[0.3]])
    lower_loop = G.at(worst.weights).lft(control.ss([], [], [], -0.3, 1))
    assert worst.lower == pytest.approx(peak(lower_loop), rel=1e-3)


def test_static_gains():
    P = cy.polyss([control.ss([], [], [], gain, 1) for gain in (1, -2)])
    assert cy.polystab(P).stable is True
    assert cy.polynorm(P).upper == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("call", [cy.polystab, cy.polynorm])
def test_a_verdict_says_what_it_covers(call, scatter, bounded):
    def text(P):
        return " ".join(repr(call(P)).split())

    P = scatter(LAG, 3, 0.01)
    assert "one model" in text(P.nominal)
    assert "3 vertices, and no other plant. The set was not identified" in text(P)
    assert "95% confidence" in text(bounded(P, 0.1))
    assert "It assumes that the plant is linear." in text(bounded(P, 0.1))


@pytest.mark.parametrize("gains", [[-1], [-3, 1], [-1, 2], [-2.3, 0.4]])
def test_a_singular_static_loop_gets_no_certificate(gains):
    P = cy.polyss([control.ss([], [], [], gain, 1) for gain in gains])
    assert not cy.polystab(P, controller=1)
    assert cy.polynorm(P, controller=1).upper == np.inf
    assert cy.polynorm(P, 2, controller=1).upper == np.inf


def test_a_well_posed_loop_in_unlike_units_is_not_singular():
    plant, gain = random_plant(0, 2, 2, 2, feedthrough=True), 0.05 * np.array([[1, 2], [-1, 1]])
    scale = np.diag([1e9, 1e-9])
    scaled = cy.polynorm(plant * scale, controller=np.linalg.inv(scale) @ gain, loop="S")
    assert scaled.upper == pytest.approx(cy.polynorm(plant, controller=gain, loop="S").upper, 1e-3)
