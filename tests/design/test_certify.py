"""`certify` against dense grids on plants that are known."""

import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from rig_designs import COOLER, HEATER, PAIR, design, run, s, sampled, true_peaks

import cyclid as cy

LEAD_LAG = 0.15 * (25 * s + 1) * (5 * s + 1) / (s * (2 * s + 1))


@pytest.fixture(scope="module")
def identified():
    u = 10 * cy.idinput(800, hold=20, rng=0)
    return cy.cycid(cy.simdata(HEATER.nominal, u, output_noise=0.2, rng=1))


def words(made):
    return " ".join(str(made).split())


@pytest.mark.parametrize(
    ("P", "K"),
    [
        (HEATER, LEAD_LAG),
        (HEATER, 3),
        (HEATER, control.tf([2, -1.9], [1, -1], True)),
        (PAIR, [[2, -1], [-1, 3]]),
        (PAIR[:, 0], [[2, 0.5]]),
    ],
)
def test_the_peaks_are_those_of_the_loop(P, K):
    made = cy.certify(P, K)
    peaks = true_peaks(P.nominal, made.K)
    assert made.gamma == made.peaks[0] and made.method == "certify"
    assert (peaks <= made.peaks).all() and peaks == pytest.approx(made.peaks, rel=0.01)
    assert cy.polycheck(made, P.nominal).norm == pytest.approx(peaks[0], rel=1e-3)


def test_a_continuous_controller_is_sampled_by_tustins_rule():
    z = np.exp(0.3j)
    assert cy.certify(HEATER, LEAD_LAG).K(z) == pytest.approx(LEAD_LAG(2 * (z - 1) / (z + 1)))


def test_from_a_record_the_peaks_hold_on_the_plant(identified):
    made, bolder = (cy.certify(identified, LEAD_LAG, errorbound=each) for each in (True, False))
    assert (made.info.covers, bolder.info.covers) == ("plant", "polytope")
    assert (
        true_peaks(HEATER.nominal, made.K) <= made.peaks
    ).all() and bolder.gamma < made.gamma < 2
    assert "phase margin" in words(made) and "95% confidence" in words(made)


def test_typed_gains_are_matlabs_pid_in_either_form():
    P, z = sampled(1 / (9 * s + 1) ** 2, dt=0.5), 0.3 + 0.8j
    standard = cy.certify(P, Kp=2, Ti=16, Td=3, Tf=0.7)
    parallel = cy.certify(P, Kp=2, Ki=0.125, Kd=6, Tf=0.7)
    expected = 2 + 0.125 * 0.5 / (z - 1) + 6 / (0.7 + 0.5 / (z - 1))
    assert standard.K(z) == pytest.approx(expected) and parallel.peaks == standard.peaks
    assert (standard.kind, standard.Ti, standard.Td) == ("PID", 16, 3)
    unfiltered = cy.certify(P, Kp=2, Td=3, Ti=np.inf)
    assert unfiltered.kind == "PD" and unfiltered.K(z) == pytest.approx(2 + 6 * (1 - 1 / z) / 0.5)


@pytest.mark.parametrize(
    "gains", [{"Ki": 0.02}, {"Ki": [0.02, 0]}, {"Kp": [2, 3], "Ki": [0.1, 0], "Kd": [0, 1]}]
)
def test_terms_may_be_absent_in_any_loop(gains):
    made = cy.certify(PAIR, **gains)
    assert true_peaks(PAIR.nominal, made.K) == pytest.approx(made.peaks, rel=0.01)
    y = run(cy.Controller(made, limits=(0, 100)), PAIR, [PAIR.y0 + 1] * 900)[0]
    assert y[-1, 0] == pytest.approx(PAIR.y0[0] + 1, abs=0.01) and "nan" not in words(made)


@pytest.mark.parametrize("name", ["weighted PID, low-pass", "PID, notch", "mixsyn"])
def test_an_earlier_design_is_certified_for_another_plant(name):
    earlier = design(name)
    made = cy.certify(0.9 * earlier.plant, earlier)
    assert type(made) is type(earlier) and made.K(0.5j) == pytest.approx(earlier.K(0.5j))
    assert true_peaks(0.9 * earlier.plant.nominal, earlier.K) == pytest.approx(made.peaks, rel=0.01)


WIDE = cy.polyss([(0.9, b, 1, 0) for b in (0.1, 0.5)], dt=1)
FAILURES = {
    "too high": (lambda: cy.certify(HEATER, Kp=40, Ti=5), "unstable on the model"),
    "wrong sign": (lambda: cy.certify(COOLER, Kp=2, Ti=30), "needs negative gains"),
    "at a vertex": (lambda: cy.certify(WIDE, 5), "unstable at 1 of the 2 vertices"),
    "within the bound": (
        lambda: cy.certify(cy.ucover(HEATER, 2.5 * HEATER.nominal), Kp=8, Ti=30),
        "record cannot rule out",
    ),
}


@pytest.mark.parametrize("cause", FAILURES)
def test_without_a_certificate_it_says_why_everywhere(cause, tmp_path):
    make, why = FAILURES[cause]
    cy.save(tmp_path / "k.mat", pickle.loads(pickle.dumps(make())))
    made = cy.load(tmp_path / "k.mat")
    assert made.gamma == np.inf and np.isinf(made.peaks).all() and made.info.covers == "nothing"
    assert why in words(made) and "NOT CERTIFIED" in words(made) and "margin" not in words(made)
    assert "NOT CERTIFIED" in made.plot().figure.get_suptitle()
    plt.close("all")
    for dtype in ("float", "double"):
        with pytest.warns(cy.CyclidWarning, match=why):
            header = cy.ccode(made, dtype=dtype)
        assert "NOT CERTIFIED" in header and "it holds" not in header


def test_an_unstable_loop_is_drawn_as_it_runs_away():
    made = cy.certify(HEATER, Kp=40, Ti=5)
    drawn = made.plot().axes[0, 0].lines[0].get_ydata()
    plt.close("all")
    with pytest.warns(cy.CyclidWarning, match="no certificate"):
        controller = cy.Controller(made)
    y = run(controller, HEATER, [HEATER.y0 + 1] * len(drawn))[0] - HEATER.y0
    assert np.abs(y).max() > 10 and drawn == pytest.approx(y[:, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("P", "K", "options", "message"),
    [
        (HEATER, None, {}, "either a controller"),
        (HEATER, 2, {"Kp": 2}, "either a controller"),
        (HEATER, 2, {"filter": 2}, "go with the gains"),
        (HEATER, np.eye(2), {}, "K has 2 inputs and 2 outputs"),
        (PAIR, LEAD_LAG, {}, "K has 1 inputs"),
        (HEATER, control.tf(1, [1, -1], 0.5), {}, "different sample times"),
        (sampled(1 / (s + 1), dt=2), "PI", {}, "different sample times"),
        (HEATER, 1 + s, {}, "Add a fast pole"),
        (HEATER, np.nan, {}, "NaN"),
        (control.ss(0.5, 1, 1, 2, 1), -0.5, {}, "algebraic loop"),
        (HEATER, None, {"Ti": 5}, "Give Kp"),
        (HEATER, None, {"Kp": 1, "Ki": 1, "Ti": 5}, "no Ki"),
        (HEATER, None, {"Kp": 1, "Ti": 0}, "Ti must be positive"),
        (HEATER, None, {"Kp": 1, "Ti": np.nan}, "Ti must be positive"),
        (HEATER, None, {"Kp": 1, "Td": 3, "Tf": 0.3}, "half the sample time"),
        (HEATER, None, {"Kp": 1e200, "Ti": 1e-200}, "Check the units"),
        (HEATER, None, {"Kp": [1, 2]}, "one per loop"),
        (HEATER, None, {"Kp": 1, "b": 0.5}, "need integral action"),
        (PAIR[0, :], None, {"Kp": 1}, "pairs each input"),
    ],
)
def test_bad_arguments_are_refused(P, K, options, message):
    with pytest.raises(cy.DataError, match=message):
        cy.certify(P, design(K) if isinstance(K, str) else K, **options)


def test_it_is_not_reduced_for_the_peak_of_s_alone():
    with pytest.raises(cy.DataError, match="no weights"):
        cy.polyreduce(design("lead and lag"))
