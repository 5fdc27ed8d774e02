"""An `ErrorBound` and its operations, against dense grids."""

import pickle
from dataclasses import replace

import control
import numpy as np
import pytest

import cyclid as cy
from cyclid.models.errorbound import ErrorBound
from cyclid.statespace.blocks import static
from cyclid.statespace.envelope import count_integrators
from cyclid.statespace.matrices import Matrices

DENSE = np.r_[np.geomspace(1e-6, 0.01, 500), np.linspace(0.01, np.pi, 20_000)]
z = control.tf([1, 0], [1], 1)
LAG, RINGING = 0.1 / (z - 0.9), 0.01 / (z**2 - 1.9 * z + 0.998)


def matrices(system):
    return Matrices.of(control.ss(system))


def flat(radii, dt=1.0, integrators=None):
    radii = np.atleast_2d(radii).astype(float)
    counts = np.array(integrators or [0] * len(radii))
    return ErrorBound(0.95, dt, "it is flat", np.array([0, np.pi]), np.stack([radii] * 2), counts)


def size(system, angles=DENSE):
    return np.abs(system(np.exp(1j * angles)))


def test_radius_is_in_the_records_units_and_keeps_the_shape():
    bound = flat([[3, 4]], dt=0.1, integrators=[1])
    omega = np.array([[1.0, 5.0], [-5.0, 20 * np.pi + 1]])
    expected = 5 / (2 * np.sin(np.array([[0.1, 0.5], [0.5, 0.1]]) / 2))
    np.testing.assert_allclose(bound.radius(omega), expected)
    assert bound.radius(1.0).shape == () and bound.radius([]).shape == (0,)
    assert pickle.loads(pickle.dumps(bound)).radius(1.0) == bound.radius(1.0)
    assert repr(bound) == "<ErrorBound: 1 by 2, 95% confidence>" and "it is flat" in str(bound)


@pytest.mark.parametrize("omega", [1j, np.nan, "fast"])
def test_bad_frequencies_are_refused(omega):
    with pytest.raises(cy.DataError, match="omega"):
        flat(1).radius(omega)


@pytest.mark.parametrize(
    ("system", "count"),
    [(LAG, 0), (LAG / (z - 1), 1), (LAG / (z - 1) ** 2, 2), (1 / (z - 0.99999), 0), (0 * LAG, 0)],
)
def test_integrators_are_counted(system, count):
    assert count_integrators(matrices(system).response).tolist() == [count]


@pytest.mark.parametrize(
    ("old", "new"),
    [(LAG, RINGING), (LAG * z**-60, LAG), (LAG / (z - 1), 1.2 * LAG / (z - 1) / z)],
)
def test_a_new_centre_adds_its_distance_also_between_grid_points(old, new):
    own = flat(0.01, integrators=[int(np.isclose(old.poles(), 1).sum())])
    radius = own._recentred(matrices(old), matrices(new)).radius(DENSE)
    needed = own.radius(DENSE) + np.abs(old(np.exp(1j * DENSE)) - new(np.exp(1j * DENSE)))
    assert np.all(radius >= needed * (1 - 1e-4)) and np.median(radius / needed) < 1.05


def test_centres_with_other_unstable_poles_get_no_bound():
    assert "integrators" in flat(1)._recentred(matrices(LAG), matrices(LAG / (z - 1)))
    assert "unstable" in flat(1)._recentred(matrices(LAG), matrices(1 / (z - 2)))


def test_a_union_holds_both_with_their_sides():
    first, second = flat(0.5)._between(matrices(RINGING), None), flat(0.01, integrators=[1])
    radius = first._union(second).radius(DENSE)
    needed = np.maximum(0.5 * size(RINGING), 0.01 * size(1 / (z - 1)))
    assert np.all(radius >= needed * (1 - 1e-4)) and np.all(radius < 1.1 * needed)


def test_picking_channels_leaves_no_sides():
    bound = flat([[1, 2], [3, 4]], integrators=[0, 1])
    picked = bound._between(static(np.array([[0, -2.0]])), static(np.array([[1.0], [0]])))
    assert picked._left is None and picked._right is None
    np.testing.assert_allclose(picked.radius(DENSE), 6 * size(1 / (z - 1)), rtol=1e-6)
    assert bound._between(static(np.zeros((0, 2))), None)._channels(DENSE).shape[1:] == (0, 2)
    summed = bound._between(None, static(np.ones((2, 1))))
    assert summed.radius(np.pi) == pytest.approx(np.hypot(3, 3.5))


def test_the_joint_limit_follows_its_rows_and_ends_where_the_radii_are_made_anew():
    bound = replace(flat([[1, 2], [3, 4]]), _joint=np.array([[1.1, 1.2], [1.3, 1.4]]))
    middle = np.array([np.pi / 2])
    picked = bound._between(static(np.array([[0, -2.0], [0, 0], [5, 0]])), None)
    np.testing.assert_allclose(picked._joint_at(middle), [[1.3, 1, 1.2]])
    both = bound._append(flat([[1, 1, 1]]))
    np.testing.assert_allclose(both._joint_at(middle), [[1.2, 1.3, np.sqrt(3)]])
    lags = [Matrices.of(control.ss(gain * LAG) * np.eye(2)) for gain in (1, 2)]
    for kept in (bound._between(*lags), bound._at_confidence(0.99)):
        np.testing.assert_array_equal(kept._joint, bound._joint)
    for made in (bound._recentred(*lags), bound._union(bound), bound._decimated(2)):
        assert made._joint is None
    del vars(bound)["_joint"]  # as in a pickle from before there was one
    assert pickle.loads(pickle.dumps(bound))._joint_at(middle) is None


def test_bounds_side_by_side_share_their_risk():
    first, second = flat(1)._between(matrices(LAG), None), flat([[0.2, 0.3]])
    both = first._append(second)
    channels = both._channels(DENSE)
    np.testing.assert_allclose(channels[:, 0, 0], size(LAG))
    np.testing.assert_allclose(channels[7], [[channels[7, 0, 0], 0, 0], [0, 0.2, 0.3]])
    assert both.confidence == pytest.approx(0.9) and first._append(first).confidence == 0.95


@pytest.mark.parametrize("error", [RINGING, LAG / (z - 1)])
def test_a_slower_sample_time_holds_the_aliased_error(error):
    A, B, C, D = own = matrices(error)
    slow = control.ss(A @ A @ A, (A @ A + A + np.eye(len(A))) @ B, C, D, 3)
    bound = flat(1)._between(own, None)._decimated(3)
    ratio = bound.radius(DENSE[::10] / 3) / size(slow, DENSE[::10])
    assert bound.dt == 3 and ratio.min() > 1 - 1e-4 and ratio[0] < 1.05


def test_the_summary_names_the_band_in_any_units():
    # |LAG| falls to 0.03 / 0.3 at 1.11 radians a sample.
    line = flat(0.03, dt=0.1)._summary(matrices(LAG))
    assert line == "known to within 30% from 0 to 11 rad/s (95% confidence)"
    assert "at no frequency" in flat(1)._summary(matrices(LAG))
    pair = matrices(LAG * np.array([[1, 0.1]]))
    units = np.array([1e-6, 1.0])
    assert flat([0.03, 0.02])._summary(pair) == flat([0.03, 0.02] / units)._summary(
        pair.rescale(units, np.ones(1))
    )
