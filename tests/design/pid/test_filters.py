"""`polypid` with a fixed filter, and with notches that it tunes."""

import dataclasses
import re

import control
import numpy as np
import pytest
from rig_designs import (
    DECOUPLER,
    HEATER,
    LOW_PASS,
    PAIR,
    RESONANT,
    design,
    notch,
    s,
    sampled,
    true_peaks,
)
from scipy.signal import chirp
from support import quietly

import cyclid as cy


def mode(frequency, damping):
    return (s / frequency) ** 2 + 2 * damping * s / frequency + 1


TWO_MODES = sampled(
    0.1 / (s + 0.002) * mode(0.3, 0.02) / mode(0.4, 0.02) * mode(0.9, 0.02) / mode(1.2, 0.02), 2
)


@pytest.mark.parametrize(("P", "filter"), [(HEATER, LOW_PASS), (HEATER, -2), (PAIR, DECOUPLER)])
def test_a_filter_is_part_of_k_and_the_gains_are_those_for_the_filtered_plant(P, filter):
    made, alone = cy.polypid(P, filter=filter), cy.polypid(P * filter)
    z = np.exp(0.2j)
    assert made.Ki == pytest.approx(alone.Ki, rel=0.01)
    assert made.K(z) == pytest.approx((made.filter * alone.K)(z), rel=0.02)
    assert true_peaks(P.nominal, made.K) == pytest.approx(made.peaks, rel=0.01)


def test_a_filter_that_was_put_into_the_plant_is_said_to_be_missing_from_the_header():
    P = cy.ucover(HEATER, 1.05 * HEATER.nominal)
    assert "not in K" in " ".join(cy.ccode(cy.polypid(P * LOW_PASS)).replace("*", "").split())
    assert "not in K" not in " ".join(str(cy.polypid(2 * P * control.tf(1, [1, 0], 1))).split())


def test_mks_limits_what_leaves_the_filter():
    made = cy.polypid(HEATER, "PID", Mks=5, filter=10 / (2 * s + 1))
    assert 4.9 < true_peaks(HEATER.nominal, made.K)[2] <= 5


def test_a_tuned_notch_does_as_well_as_the_best_of_several_fixed_ones():
    made, frequency = cy.polypid(RESONANT, notches=1), np.sqrt(0.3)
    fixed = [notch(frequency, width, 0.018 / width, 1) for width in (0.1, 0.3, 0.7)]
    assert made.Ki > 0.99 * max(cy.polypid(RESONANT, filter=each).Ki for each in fixed)
    assert made.Ki > 2 * cy.polypid(RESONANT).Ki
    assert made.notches[0].frequency == pytest.approx(frequency, rel=0.1)
    assert true_peaks(RESONANT.nominal, made.K) == pytest.approx(made.peaks, rel=0.01)


def test_the_printed_notch_and_gains_make_up_k():
    P = sampled(100 / ((s + 2) * mode(400, 0.02)), 1, dt=0.001)
    made, z = cy.polypid(P, notches=1), np.exp(0.35j)
    printed = re.search(r"notch at (\S+) rad.* width (\S+), depth (\S+)", str(made)).groups()
    pi = made.Kp + made.Ki * P.dt / (z - 1)
    assert made.K(z) == pytest.approx(pi * notch(*map(float, printed), P.dt)(z), rel=1e-3)


def test_only_notches_that_pay_are_kept():
    none, one, both = (cy.polypid(TWO_MODES, notches=count) for count in (0, 1, 4))
    assert len(one.notches) <= 1 and len(both.notches) == 2 and both.Ki > 2 * one.Ki >= 2 * none.Ki
    plain = cy.polypid(HEATER, notches=2)
    assert plain.notches == () and plain.Ki == design("PI").Ki


def test_a_resonance_is_named_only_where_it_limits_the_gains():
    named = re.search(r"resonance at (\S+) rad.*notches=1", str(cy.polypid(RESONANT)), re.S)
    assert float(named[1]) == pytest.approx(np.sqrt(0.3), rel=0.02)
    faint = sampled(1 / ((30 * s + 1) * (10 * s + 1) * mode(2, 0.05)), 3)
    assert "resonance" not in str(cy.polypid(faint)) + str(design("PID, notch"))


def test_a_position_axis_under_a_chirp_gets_a_pid():
    """The chirp begins at its peak, and has no power below a hundredth of the resonance."""
    plant = sampled(4e-4 / (s * (s + 0.003) * mode(0.25, 0.03)), 1).nominal
    time, rng = np.arange(6000), np.random.default_rng(0)
    soft = control.ss(0.1 + 12 * s / (20 * s + 1)).sample(1, "bilinear")
    noise = 1e-3 * rng.standard_normal(len(time))
    drive = (
        chirp(time, 1e-3, time[-1], 0.4, "logarithmic")
        - control.forced_response(soft, U=noise).outputs
    )
    u = control.forced_response(control.feedback(1, soft * plant), U=drive).outputs
    P = quietly(cy.cycid, cy.iddata(control.forced_response(plant, U=u).outputs + noise, u, 1))
    made, best = (cy.polypid(each, "PID", Mks=100, notches=1) for each in (P, plant))
    assert made.info.covers == "plant" and made.Ki > 0.7 * best.Ki
    assert (true_peaks(plant, made.K) <= made.peaks).all()


def test_a_header_does_not_vouch_for_a_notch_that_was_taken_out():
    with pytest.warns(cy.CyclidWarning, match="not confirmed"):
        assert "NOT CERTIFIED" in cy.ccode(dataclasses.replace(design("PID, notch"), notches=()))


@pytest.mark.parametrize(
    ("P", "options", "message"),
    [
        (HEATER, {"filter": 1 / s}, "not stable"),
        (HEATER, {"filter": s / (s + 1)}, "zero or singular DC gain"),
        (HEATER, {"filter": control.tf(1, [1, 0], 2)}, "different sample times"),
        (HEATER, {"filter": np.eye(2)}, "filter has 2 inputs"),
        (HEATER, {"filter": "notch"}, "real numbers"),
        (PAIR, {"filter": np.ones((2, 2))}, "zero or singular DC gain"),
        (HEATER, {"notches": -1}, "whole number"),
        (HEATER, {"notches": 5}, "over the limit"),
    ],
)
def test_bad_arguments_are_refused(P, options, message):
    with pytest.raises(cy.DataError, match=message):
        cy.polypid(P, **options)
