"""`polypid` against brute force, dense grids and plants that are known."""

import pickle
import re

import control
import numpy as np
import pytest
from rig_designs import HEATER, PAIR, Z, design, s, sampled, true_peaks, two_by_two
from scipy.signal import lfilter

import cyclid as cy

PLANTS = {
    "lags": sampled(1 / (8 * s + 1) ** 3),
    "negative gain": sampled(-3e-4 / (20 * s + 1), 4, dt=0.5),
    "long delay": sampled(2 / (5 * s + 1), 60),
    "integrator": sampled(0.1 / (s * (4 * s + 1)), 3),
    "resonance": sampled(1 / ((10 * s + 1) * (4 * s**2 + 0.04 * s + 1))),
    "inverse response": sampled((1 - 15 * s) / (10 * s + 1) ** 2),
    "unstable": sampled(1 / (40 * s - 1), 1),
}


def is_beaten(P, made, factor):
    """Tell whether any gains on a grid meet the limits with `factor` times the main gain."""
    dt, G, step = P.dt, P(Z[::2]), Z[::2] - 1
    if "I" in made.kind:
        Kp, Ki = made.Kp * np.geomspace(0.1, 5, 150), factor * made.Ki
    else:
        Kp, Ki = made.Kp * np.geomspace(factor, 3, 30), 0.0
    for Kd in made.Kd * np.geomspace(0.4, 2.5, 40) if made.Kd else [0.0]:
        # The filter is the design's, or as much longer as its rule asks.
        Tf = np.maximum(max(made.Tf, dt), Kd / Kp / 10)[:, None]
        K = Kp[:, None] + Ki * dt / step + Kd / (Tf + dt / step)
        S = 1 / (1 + G * K)
        peaks = np.abs([S, 1 - S, K * S]).max(axis=2).T
        for index in np.flatnonzero((peaks <= made.limits).all(axis=1)):
            z = control.tf([1, -1], 1, dt)
            controller = Kp[index] + (Ki * dt / z if Ki else 0) + Kd * z / (Tf[index, 0] * z + dt)
            if np.abs(control.feedback(P.nominal, control.ss(controller)).poles()).max() < 1:
                return True
    return False


@pytest.mark.parametrize("kind", ["P", "PI", "PD", "PID"])
@pytest.mark.parametrize("name", PLANTS)
def test_the_limits_hold_and_brute_force_is_no_better(name, kind):
    P = PLANTS[name]
    made = cy.polypid(P, kind)
    peaks = true_peaks(P.nominal, made.K)
    assert made.kind == kind and made.gamma == made.peaks[0]
    assert (peaks <= made.peaks).all() and peaks == pytest.approx(made.peaks, rel=0.01)
    assert 1.58 < max(made.peaks[:2]) <= 1.6
    assert not is_beaten(P, made, 1.02)
    assert "I" not in kind or is_beaten(P, made, 0.93)


def test_the_gains_are_matlabs_parallel_form():
    P = PLANTS["negative gain"]
    made, z = cy.polypid(P, "pid", Tf=2.0), 0.3 + 0.8j
    Kp, Ki, Kd, Tf = made.Kp, made.Ki, made.Kd, made.Tf
    assert Tf == 2.0 and max(Kp, Ki, Kd) < 0 and made.K.dt == 0.5
    assert made.K(z) == pytest.approx(Kp + Ki * 0.5 / (z - 1) + Kd / (Tf + 0.5 / (z - 1)))
    assert (made.Ti, made.Td) == pytest.approx((Kp / Ki, Kd / Kp))
    for text in (f"Ti = {made.Ti:.5g}", f"Kd = {Kd:.5g}", "at least 2.6", "at least 36 degrees"):
        assert text in repr(made)
    gain, phase, *_ = control.stability_margins(
        control.frd(P.nominal * made.K, np.geomspace(1e-3, 6, 2000), smooth=True)
    )
    assert gain > 2.66 and phase > 36.4


@pytest.mark.parametrize("name", ["unstable", "integrator", "lags"])
def test_the_printed_gain_margin_holds_both_ways(name):
    P = PLANTS[name]
    made = cy.polypid(P, "PID", Ms=1.5, Mt=4)
    words = re.search(r"least (\S+) upwards and (\S+) downwards", " ".join(repr(made).split()))
    for factor in np.geomspace(1 / float(words[2]), float(words[1]), 9):
        assert np.abs(control.feedback(P.nominal * factor, made.K).poles()).max() < 1


def test_each_limit_binds_when_it_is_the_tightest():
    for index, options in enumerate([{"Ms": 1.2, "Mt": np.inf}, {"Mt": 1.02}, {"Mks": 3}]):
        made = cy.polypid(HEATER, "PID", **options)
        peak = true_peaks(HEATER.nominal, made.K)[index]
        assert 0.99 * made.limits[index] < peak <= made.limits[index]
        assert design("PID").Ki > made.Ki > 0.99 * cy.polypid(HEATER, "PI", **options).Ki


def test_it_holds_between_the_vertices_of_a_wide_set():
    """The damping is least half-way between these two resonances."""
    pair = [([[0.9, 0.25 * a], [-0.25 / a, 0.9]], [[0], [0.3]], [[1, 0]], 0) for a in (0.6, 1.6)]
    P = cy.polyss([*pair, pair[0], pair[0]], dt=1)
    made = cy.polypid(P)
    worst = max(true_peaks(P.at([w, 1 - w, 0, 0]), made.K)[0] for w in np.linspace(0, 1, 15))
    assert 1.4 < worst <= made.gamma <= 1.6


def test_two_loops_do_not_depend_on_the_units_of_the_inputs():
    made, scale = design("PI, two loops"), np.array([1e3, -1e-2])
    assert (true_peaks(PAIR.nominal, made.K)[:2] <= 1.6).all() and made.gamma > 1.55
    assert np.array_equal(made.K.D, np.diag(made.Kp))
    assert cy.polypid(PAIR * np.diag(scale)).Ki * scale == pytest.approx(made.Ki, rel=0.01)


@pytest.fixture(scope="module")
def identified():
    """A slow input and coloured noise, on more lags than the record shows."""
    plant, rng = sampled(1 / ((20 * s + 1) * (3 * s + 1) ** 3), 2).nominal, np.random.default_rng(1)
    u = cy.idinput(1500, hold=25, rng=0)
    noise = 0.02 * lfilter([1], [1, -0.8], rng.standard_normal(u.shape), axis=0)
    return plant, cy.cycid(cy.iddata(cy.simdata(plant, u).y + noise + 20, u + 5))


def test_from_a_record_it_holds_on_the_plant(identified):
    plant, P = identified
    made, bolder = cy.polypid(P), cy.polypid(P, errorbound=False)
    assert (made.info.covers, bolder.info.covers) == ("plant", "polytope")
    assert (true_peaks(plant, made.K) <= made.peaks).all()
    assert 0.6 * cy.polypid(plant).Ki < made.Ki < bolder.Ki
    assert "95% confidence" in " ".join(repr(made).split())


def test_the_other_calls_take_it(identified, tmp_path):
    plant, P = identified
    made = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(cy.polypid(P, "PID")))))
    cy.save(tmp_path / "pid.mat", made)
    loaded = cy.load(tmp_path / "pid.mat")
    assert repr(loaded) == repr(made) and cy.ccode(loaded) == cy.ccode(made)
    K, CL, gamma, _ = made
    assert isinstance(made, cy.PIDDesign) and "Kd = " in repr(made)
    assert cy.polystab(P, controller=K).on_plant
    assert cy.polynorm(P, controller=K, loop="S").on_plant == pytest.approx(gamma, rel=0.01)
    assert cy.polycheck(made, plant).norm == pytest.approx(true_peaks(plant, K)[0], rel=1e-3)
    assert max(control.linfnorm(vertex)[0] for vertex in CL.vertices) <= gamma


@pytest.mark.parametrize(
    ("P", "options", "message"),
    [
        (HEATER, {"Mks": 1}, r"Mks=1 is in the way.* 1\.6\d"),  # KS is 1 / 0.6 at rest
        (HEATER, {"Mt": 0.9}, "Mt=0.9 is in the way"),
        (sampled(1 / (10 * s - 1), 2), {"Ms": 3, "Mt": 1.2}, "Mt=1.2 is in the way"),
        (sampled(1 / (10 * s - 1), 2), {"Ms": 1.1, "Mt": 5}, "Ms=1.1 is in the way"),
        (sampled(1 / (10 * s - 1), 2), {"Ms": 1.8, "Mt": 1.9}, "Ms=1.8 and Mt=1.9 are in"),
        (sampled(1 / s**2), {}, "No PI controller was found that stabilises"),
        (cy.polyss([(0.9, b, 1, 0) for b in (-0.1, 0.3)]), {}, "sign of their DC gain"),
        (two_by_two([[(0.2, 9), (1, 5)], [(1, 7), (0.3, 6)]]), {}, r"P\[:, \[1, 0\]\]"),
        (cy.polyss([(0.9, 0, 1, 0)]), {}, "zero or singular"),
        (sampled(s / (10 * s + 1) ** 2), {}, "if that gain is zero"),
    ],
)
def test_the_error_says_what_is_in_the_way(P, options, message):
    with pytest.raises(cy.InfeasibleError, match=message):
        cy.polypid(P, **options)


def test_an_error_bound_in_the_way_is_named():
    P = cy.ucover(HEATER, -0.2 * HEATER.nominal)
    with pytest.raises(cy.InfeasibleError, match="error bound is in the way"):
        cy.polypid(P)
    assert cy.polypid(P, errorbound=False).Ki == pytest.approx(design("PI").Ki)


@pytest.mark.parametrize(
    ("P", "options", "message"),
    [
        (HEATER, {"kind": "I"}, "kind must be"),
        (HEATER, {"Ms": 1}, "above 1"),
        (HEATER, {"Ms": np.nan}, "Ms must"),
        (HEATER, {"Mks": -1}, "Mks must"),
        (HEATER, {"Tf": 2}, "PD or PID"),
        (HEATER, {"kind": "PID", "Tf": 0.5}, "half the sample"),
        (HEATER, {"b": 0.5}, 'kind is "PI"'),
        (HEATER, {"kind": "PD2"}, "kind must be"),
        (HEATER, {"kind": "PI2", "c": 1}, "weights the derivative"),
        (HEATER, {"kind": "PI2", "b": -0.1}, "zero or positive"),
        (HEATER, {"kind": "PID2", "c": np.nan}, "c holds NaN"),
        (PAIR, {"kind": "PI2", "b": [1, 1, 1]}, "one per loop"),
        (PAIR[0, :], {}, "pairs each input"),
        (1 / (s + 1), {}, "continuous"),
        (control.tf([1, -0.5], [1, -0.9], 1), {}, "Nothing limits"),
        (control.ss([], [], [], 2, 1), {"kind": "P"}, "Nothing limits"),
    ],
)
def test_bad_arguments_are_refused(P, options, message):
    with pytest.raises(cy.DataError, match=message):
        cy.polypid(P, **options)
