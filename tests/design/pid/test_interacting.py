"""Several loops: full gains, scales and limits, on plants that are known."""

import re

import control
import numpy as np
import pytest
import scipy.optimize
from rig_designs import HEATER, PAIR, design, run, s, sampled, true_peaks, two_by_two
from support import quietly

import cyclid as cy


def joined(rows, dt=1):
    """Return a plant from rows of (continuous channel, dead time in samples)."""
    parts = [sampled(channel, delay, dt).nominal for row in rows for channel, delay in row]
    size = len(rows)
    plant = np.kron(np.eye(size), np.ones(size)) * control.append(*parts)
    return cy.polyss([plant * np.tile(np.eye(size), (size, 1))])


def wood_berry(dt):
    rows = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    return joined([[(k / (t * s + 1), round(L / dt)) for k, t, L in row] for row in rows], dt)


def cost(P, made):
    return np.linalg.norm(
        np.linalg.inv(P.dcgain() @ (made.Ki if made.Ki.ndim == 2 else np.diag(made.Ki))), 2
    )


def words(made):
    return " ".join(str(made).split())


COLUMN = wood_berry(1)
#: Its two inputs have nearly opposite effects: the condition number is 140.
ILL = two_by_two([[(87.8, 75), (-86.4, 75)], [(108.2, 75), (-109.6, 75)]]) * control.tf(
    1, [1, 0], 1
)
CROSSED = two_by_two([[(0.2, 9), (1, 5)], [(1, 7), (0.3, 6)]])
PLANTS = {
    "column": COLUMN,
    "crossed": CROSSED,
    "level and temperature": joined(
        [[(0.05 / s, 1), (1e-3 / (s + 0.1), 1)], [(1 / (9 * s + 1), 2), (-1 / (12 * s + 1), 2)]]
    ),
    "unstable": joined(
        [
            [(1 / (40 * s - 1), 1), (0.3 / (9 * s + 1), 1)],
            [(0.5 / (8 * s + 1), 1), (1 / (5 * s + 1), 1)],
        ]
    ),
}


@pytest.mark.parametrize("kind", ["P", "PI", "PID"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_full_controller_keeps_its_limits(name, kind):
    P = PLANTS[name]
    made, z = cy.polypid(P, kind, Mks=50, structure="full"), 0.3 + 0.8j
    peaks = true_peaks(P.nominal, made.K)
    assert (peaks <= made.peaks).all() and (peaks / made.limits).max() == pytest.approx(1, abs=0.02)
    derivative = made.Kd / (made.Tf + 1 / (z - 1))
    assert made.kind == kind and made.K(z) == pytest.approx(
        made.Kp + made.Ki / (z - 1) + derivative
    )


def test_a_plant_that_a_matrix_decouples_gets_that_matrix():
    alone = cy.polypid(ILL[0, 0] * (1 / 87.8))
    made = cy.polypid(ILL, structure="full")
    assert 1 / cost(ILL, made) >= 0.99 * alone.Ki
    assert cost(COLUMN, cy.polypid(COLUMN, structure="full")) < 0.7 * cost(
        COLUMN, cy.polypid(COLUMN)
    )


def test_the_wood_berry_column_comes_near_the_published_optimum():
    """Boyd, Hast and Åström (2016) are reported to reach 2.25, in continuous time."""
    P = wood_berry(0.1)
    made = cy.polypid(P, "PID", Ms=1.4, Mks=0.738, Tf=0.3, structure="full")
    assert cost(P, made) < 1.1 * 2.25 and (true_peaks(P.nominal, made.K) <= made.limits).all()


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_with_scales_the_units_do_not_matter(structure):
    inputs, outputs = np.array([1e3, -0.1]), np.array([0.01, 70])
    other = np.diag(outputs) * COLUMN * np.diag(inputs)
    first = cy.polypid(COLUMN, structure=structure, scale=[1, 1])
    second = cy.polypid(other, structure=structure, scale=outputs)
    K = np.diag(inputs) * second.K * np.diag(outputs)
    assert K(np.exp(0.05j)) == pytest.approx(first.K(np.exp(0.05j)), rel=0.05, abs=2e-3)
    assert true_peaks(COLUMN.nominal, K)[:2] == pytest.approx(second.peaks[:2], rel=0.01)
    assert cy.certify(other, second).gamma == pytest.approx(second.gamma, rel=1e-3)
    assert "in units of 0.01, 70" in words(second) and "it holds" in quietly(cy.ccode, second)


def test_units_that_decide_the_result_are_named_and_the_remedy_works():
    uneven = np.diag([1, 300]) * COLUMN
    try:
        with pytest.warns(cy.CyclidWarning, match='units decide the gains.*scale="auto"'):
            slow = cy.polypid(uneven).Ki
    except cy.InfeasibleError as error:
        assert 'scale="auto"' in str(error)
        slow = np.zeros(2)
    assert abs(cy.polypid(uneven, scale="auto").Ki.prod()) > 4 * abs(slow.prod())


def test_a_peak_that_a_refusal_names_can_be_met():
    P = sampled(1 / (10 * s - 1), 2)
    with pytest.raises(cy.InfeasibleError) as caught:
        cy.polypid(P, Ms=1.2)
    least = float(re.search(r"controller is ([\d.]+)\. Raise Ms", str(caught.value))[1])
    assert cy.polypid(P, Ms=1.03 * least).gamma <= 1.03 * least


def test_the_channels_are_printed_and_a_poor_pairing_is_named():
    text = words(cy.polypid(COLUMN))
    assert "u[0] to y[1]: gain 6.6, dead time 7, relative gain -1.01" in text
    assert 'structure="full" may allow' in text and "interact" not in words(design("PI, two loops"))
    assert "slope 0.05, dead time 1" in words(
        cy.polypid(PLANTS["level and temperature"], scale="auto")
    )
    with pytest.raises(cy.InfeasibleError, match='structure="full"'):
        cy.polypid(CROSSED)


def test_the_advised_test_along_the_weak_direction_works():
    plant = two_by_two([[(1, 12), (0.9, 12)], [(0.9, 12), (1, 12)]]).nominal
    apart = np.repeat([[0, 0], [1, 0], [0, 0], [0, 1], [0, 0]], [20, 80, 80, 80, 80], axis=0)
    data = cy.simdata(plant, apart, output_noise=0.15, rng=0)
    with pytest.raises(cy.InfeasibleError, match="weak direction") as caught:
        quietly(cy.polypid, quietly(cy.cycid, data), structure="full")
    move = np.array(re.findall(r"\] by ([-\d.]+)", str(caught.value)), float)
    assert move[0] == pytest.approx(-move[1], rel=0.2)
    new = cy.simdata(
        plant, np.outer(np.repeat([0, 8, 0], [20, 150, 150]), move), output_noise=0.15, rng=1
    )
    made = quietly(cy.polypid, quietly(cy.cycid, cy.merge(data, new)), structure="full")
    assert made.info.covers == "plant" and true_peaks(plant, made.K)[0] <= made.gamma


@pytest.mark.parametrize("kind", ["PI", "PI2"])
@pytest.mark.parametrize(("P", "scale"), [(COLUMN, [1, 2]), (ILL, [1, 1])], ids=["column", "ill"])
def test_at_a_limit_the_outputs_come_as_near_as_they_can_and_then_let_go(P, scale, kind):
    made, gain = cy.polypid(P, kind, structure="full", scale=scale), P.dcgain()
    far, near = gain @ [3, 0.5], gain @ [-0.4, 0.7]
    y, u = run(quietly(cy.Controller, made, limits=(-1, 1)), P, [far] * 700 + [near] * 700)
    best = scipy.optimize.lsq_linear(gain / np.c_[scale], far / scale, (-1, 1)).x
    assert np.abs(u).max() == 1 and u[699] == pytest.approx(best, abs=0.01)
    assert y[-1] == pytest.approx(near, rel=1e-3)


def test_typed_matrices_are_certified_as_the_design_was():
    made = design("PI, full")
    assert cy.certify(PAIR, Kp=made.Kp, Ki=made.Ki).peaks == pytest.approx(made.peaks, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"structure": "dense"}, {"scale": [1]}, {"scale": [1, 0]}, {"scale": "record"}]
)
def test_bad_arguments_are_refused(options):
    with pytest.raises(cy.DataError, match=f"{next(iter(options))} must be"):
        cy.polypid(PAIR, **options)


def test_too_many_full_loops_are_refused():
    with pytest.raises(cy.DataError, match="up to 6 loops"):
        cy.polypid(control.append(*[HEATER.nominal] * 7), structure="full")


def test_relative_gains_are_the_ratio_of_open_to_closed_gains():
    G = COLUMN(np.exp(0.2j))
    closed = G[0, 0] - G[0, 1] * G[1, 0] / G[1, 1]
    assert cy.rga(COLUMN, [0, 0.2])[0, 0] == pytest.approx([2.0094, G[0, 0] / closed], rel=1e-4)
    assert cy.rga(np.diag([1e-9, 1e9]) * COLUMN) == pytest.approx(cy.rga(COLUMN))
    assert cy.rga(PLANTS["level and temperature"]) == pytest.approx(np.eye(2), abs=1e-3)
    assert cy.rga(HEATER) == pytest.approx(1) and cy.rga(PAIR[0, :]).sum() == pytest.approx(1)
    with pytest.raises(cy.DataError, match="singular"):
        cy.rga(two_by_two([[(1, 5), (2, 6)], [(2, 7), (4, 8)]]))
