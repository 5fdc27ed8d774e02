"""The bound from a record, against the plant that made the record."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import cyclid as cy
from cyclid.ident.bound import estimate, term_selection
from cyclid.ident.bound import regression as posterior
from cyclid.ident.bound.estimate import estimate_bound
from cyclid.ident.preparation import prepare
from cyclid.ident.record import PreparedRecord
from cyclid.statespace.matrices import Matrices

OMEGA = np.r_[np.geomspace(1e-5, 0.1, 300), np.linspace(0.1, np.pi, 4000)]
TIME = np.arange(1500)
s = control.tf("s")
SUM = control.ss(1, 1, 1, 0, 1)


def sampled(*lags, delay=0, plus=0):
    plant = control.ss(1 / np.prod([1 + lag * s for lag in lags]) + plus).sample(1)
    return plant * control.ss(control.tf(1, [1] + [0] * delay, 1))


#: The model has a lag too few.
PLANT, MODEL = sampled(20, 5, 2, delay=3), sampled(21, 6, delay=4)


def prbs(rng, length=1500, hold=10, inputs=1):
    return np.repeat(rng.choice([-1.0, 1.0], (length, inputs)), hold, axis=0)[:length]


def output(plant, u):
    return control.forced_response(plant, U=u.T, squeeze=False).outputs.T


def record(plant, u, rng, noise=0.05, skip=0, spoil=lambda y: y):
    y = output(plant, u)[skip:]
    return cy.iddata(spoil(y + noise * rng.standard_normal(y.shape)) + 20, u[skip:] + 5)


def bound_of(data, model=MODEL, feedback=False, **keywords):
    return estimate_bound(PreparedRecord(data, feedback=feedback), Matrices.of(model), **keywords)


def response(system, omega=OMEGA):
    return Matrices.of(system).response(np.atleast_1d(omega))


def worst(bound, plant=PLANT, model=MODEL):
    """Return the largest share of the radius that the true error takes, in any channel."""
    return np.max(np.abs(response(plant) - response(model)) / bound._channels(OMEGA))


def share(bound, omega, plant=PLANT):
    return bound.radius(omega) / np.abs(response(plant, omega)).item()


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def test_the_confidence_is_met_at_all_frequencies_at_once():
    # The true error is far larger than the noise's, so the radius has no slack to hide in.
    plant, model, missed = sampled(6, 2, delay=1), sampled(6) * 0.5, 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        coloured = lfilter([0.03], [1, -0.8], rng.standard_normal((400, 1)), axis=0)
        data = record(plant, prbs(rng, 450, 3), rng, skip=50, spoil=coloured.__add__)
        missed += worst(bound_of(data, model), plant, model) > 1
    assert missed <= 4


def test_a_higher_confidence_is_wider_and_a_record_always_gets_the_same_bound(rng):
    data = record(PLANT, prbs(rng, 500), rng)
    low, usual, again, high = (
        bound_of(data, confidence=level).radius(OMEGA) for level in (0.5, 0.95, 0.95, 0.9999)
    )
    assert np.all(low < usual) and np.all(usual < high) and np.array_equal(usual, again)


def gaps(missing):
    return lambda y: np.where(missing[:, None], np.nan, y)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: y,
        lambda y: y + TIME[:, None] / 300,
        lambda y: y + 0.5 * np.sin(0.9 * TIME[:, None]),
        lambda y: y + 0.01 * np.random.default_rng(1).standard_normal(y.shape).cumsum(axis=0),
        gaps(np.random.default_rng(1).random(1500) < 0.05),
        gaps(TIME % 5 > 0),
        gaps(abs(TIME - 700) < 200),
    ],
    ids=["plain", "trend", "hum", "random walk", "dropouts", "slow output", "long gap"],
)
def test_untidy_records_get_a_bound_that_holds_and_is_of_use(rng, spoil):
    bound = bound_of(record(PLANT, prbs(rng, 1700), rng, skip=200, spoil=spoil))
    assert worst(bound) < 1 and share(bound, 0.06) < 0.2 and share(bound, 0) < 0.4


def test_merged_experiments_add_up(rng):
    parts = [record(PLANT, prbs(rng, 400), rng, skip=100) for _ in range(5)]
    parts[1] = cy.iddata(parts[1].y + 100, parts[1].u)
    one, merged = bound_of(parts[0], PLANT), bound_of(cy.merge(*parts), PLANT)
    assert merged.radius(0.03) < 0.6 * one.radius(0.03)
    assert worst(bound_of(cy.merge(*parts))) < 1


@pytest.mark.parametrize(
    ("plant", "model", "length", "hold", "noise"),
    [
        (sampled(600, 40, 3), sampled(600, 43), 6000, 200, 0.03),
        (sampled(10, 2, delay=100), sampled(10, delay=102), 2000, 8, 0.05),
        (sampled(5, delay=100), sampled(50, 50), 2000, 4, 0.05),
        (sampled(10, delay=10), sampled(10, delay=40), 2000, 4, 0.05),
        (PLANT * SUM, MODEL * SUM, 1500, 15, 1),
        (PLANT * SUM * SUM, MODEL * SUM * SUM, 1500, 15, 10),
        (sampled(3, 1), sampled(4), 60, 2, 0.03),
    ],
    ids=["slow", "dead time", "delay missed", "delay too long", "sum", "double sum", "short"],
)
def test_hard_plants_are_inside_and_not_by_far(rng, plant, model, length, hold, noise):
    bound = bound_of(record(plant, prbs(rng, length + 200, hold), rng, noise, skip=200), model)
    assert worst(bound, plant, model) < 1 and share(bound, 1e-4, plant) < 0.5
    assert bound._integrators.tolist() == [np.isclose(plant.poles(), 1).sum()]


@pytest.mark.parametrize("frequency", [None, 0.81, 0.8], ids=["missed", "misplaced", "known"])
def test_a_light_resonance_is_inside(rng, frequency):
    def ringing(w):
        return sampled(20, plus=0 if w is None else 0.3 * w**2 / (s**2 + 0.01 * w * s + w**2))

    plant, model = ringing(0.8), ringing(frequency)
    bound = bound_of(record(plant, rng.standard_normal((2000, 1)), rng, skip=300), model)
    error = np.abs(response(plant, 0.8) - response(model, 0.8)).item()
    assert worst(bound, plant, model) < 1.01 and bound.radius(0.8) < error + 3  # the peak is 30
    assert bound.radius(0) < 0.6


@pytest.mark.parametrize("noise", [0.03, 0])
@pytest.mark.parametrize("skip", [0, 500])
def test_one_sine_tells_of_one_frequency(rng, noise, skip):
    bound = bound_of(record(PLANT, np.sin(0.06 * TIME)[:, None], rng, noise, skip))
    assert worst(bound) < 1 and share(bound, 0.06) < 0.25
    assert share(bound, 0) > 0.5 and share(bound, 0.3) > 1


def test_one_step_tells_of_low_frequencies(rng):
    bound = bound_of(record(PLANT, 1.0 * (TIME[:300, None] >= 30), rng, 0.02))
    assert worst(bound) < 1 and share(bound, 0) < 0.5 and share(bound, 0.5) > 1


def test_a_noise_free_record_gives_the_true_error(rng):
    bound = bound_of(record(PLANT, prbs(rng, 800, 2), rng, 0, skip=100))
    error = np.abs(response(PLANT) - response(MODEL)).ravel()
    assert worst(bound) < 1 and np.max(bound.radius(OMEGA) - error) < 2e-3


def test_channels_keep_their_own_sizes_in_any_units(rng):
    into, out = np.kron([[1], [1]], np.eye(2)), np.kron(np.eye(2), [1, 1])
    plant = out * control.append(sampled(8, 2), 0 * sampled(3), sampled(4), sampled(6) * SUM) * into
    data, model = record(plant, prbs(rng, 600, 4, 2), rng), 0.9 * plant
    bound = bound_of(data, model)
    assert worst(bound, plant, model) < 1 and bound._integrators.tolist() == [0, 1]
    assert bound._channels(np.array([0.1]))[0, 0, 1] < 0.05
    inputs, outputs = np.array([1e-6, 1e3]), np.array([1e5, 1e-4])
    scaled = estimate_bound(
        PreparedRecord(cy.iddata(data.y * outputs, data.u * inputs)),
        Matrices.of(model).rescale(inputs, outputs),
    )
    expected = bound._channels(OMEGA) * outputs[:, None] / inputs
    np.testing.assert_allclose(scaled._channels(OMEGA), expected, rtol=0.01)


def in_a_loop(reference, rng):
    noise = lfilter([0.02], [1, -0.9], rng.standard_normal((1500, 1)), axis=0)
    u = output(
        control.feedback(control.ss(control.tf([1, -0.96], [1, -1], 1)), PLANT), reference - noise
    )
    return cy.iddata(output(PLANT, u) + noise, u)


def stepped_in_turn(rng, colour=0.0):
    """Return four lags behind dead times, a model without those, and a step test."""

    def matrix(channels):
        return np.kron(np.eye(2), [1, 1]) * control.append(*channels) * np.tile(np.eye(2), (2, 1))

    entries = (1, 40, 4), (-0.6, 55, 9), (0.5, 35, 14), (1, 45, 6)
    plant = matrix(gain * sampled(lag, delay=delay) for gain, lag, delay in entries)
    model = matrix(gain * sampled(lag, delay) for gain, lag, delay in entries)
    u = np.repeat([[0.0, 0], [1, 0], [0, 0], [0, 1], [0, 0]], 220, axis=0)[180:]
    slow = lfilter([colour], [1, -0.9], rng.standard_normal(u.shape), axis=0)
    data = record(plant, u, rng, 0.01, spoil=lambda y: y + slow)
    return plant, model, prepare(data)


@pytest.mark.parametrize("seed", range(3))
def test_dead_times_that_the_model_lacks_are_inside_up_to_the_nyquist_frequency(seed):
    plant, model, data = stepped_in_turn(np.random.default_rng(seed))
    bound = estimate_bound(data, Matrices.of(model))
    assert worst(bound, plant, model) < 1
    assert np.all(bound._channels(np.array([np.pi])) < 3 * np.abs(response(plant, np.pi)))


@pytest.mark.parametrize("seed", [6, 14])  # records with such a line
def test_a_line_that_only_shortens_the_noise_model_is_no_resonance(seed):
    plant, _, data = stepped_in_turn(np.random.default_rng(seed), colour=0.003)
    radii = estimate_bound(data, Matrices.of(plant))._channels(np.geomspace(0.02, np.pi, 500))
    assert np.all(radii < 2 * np.minimum.accumulate(radii))


@pytest.mark.parametrize("copied", [0, 0.9])
def test_the_joint_limit_holds_and_allows_for_inputs_that_move_together(copied):
    plant, missed = sampled(6, 2, delay=1) * np.array([[1, -0.5]]), 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        u = prbs(rng, 400, 3, inputs=2)
        u[:, 1] = copied * u[:, 0] + (1 - copied) * u[:, 1]
        # The model is off by half, so that the radii have no slack to hide in.
        bound = bound_of(record(plant, u, rng, 0.02), 0.5 * plant)
        shares = np.abs(response(0.5 * plant)) / bound._channels(OMEGA)
        joint = bound._joint_at(OMEGA)
        missed += shares.max() > 1 or np.any(np.linalg.norm(shares, axis=2) > joint)
    assert missed <= 2
    limits = bound_of(record(plant, u, rng, 0.02), plant)._joint_at(np.geomspace(0.01, 0.5, 50))
    assert (np.median(limits) > 1.3) == bool(copied)


def test_a_loop_with_a_moving_reference_gets_a_bound(rng):
    bound = bound_of(in_a_loop(prbs(rng, hold=40), rng), feedback=True)
    assert worst(bound) < 1 and share(bound, 0.06) < 0.25


def test_records_that_set_no_bound_say_why(rng):
    good = record(PLANT, prbs(rng, 200), rng)
    assert "reference" in estimate_bound(prepare(in_a_loop(0, rng)), Matrices.of(MODEL))
    assert "feedthrough" in bound_of(good, MODEL + 1, feedback=True)
    hidden = control.ss(np.diag([1.1, 0.5]), [[1], [1]], [[0, 1]], 0, 1)
    assert "no controller can move" in bound_of(good, hidden)
    assert "fewer experiments" in bound_of(cy.merge(*[good] * 200))
    assert "Record for longer" in bound_of(good[:25])
    assert "never moves" in bound_of(cy.iddata(good.y, 0 * good.u + 0.1))
    assert "never moves" in bound_of(cy.iddata(0 * good.y + 0.1, good.u))


def test_the_lines_between_the_grid_points_lie_above_the_estimate(rng, monkeypatch):
    curves, envelope = [], estimate.upper_envelope
    monkeypatch.setattr(
        estimate,
        "upper_envelope",
        lambda curve, *rest: curves.append(curve) or envelope(curve, *rest),
    )
    plant = sampled(10, 2, delay=30)
    bound = bound_of(record(plant, prbs(rng, hold=5), rng), sampled(10, delay=32))
    # The denser grid also raises the band's quantile a little.
    assert np.max(curves[0](OMEGA) / bound._channels(OMEGA)) < 1.01


def test_a_long_record_goes_through_in_blocks(rng, monkeypatch):
    data = record(PLANT * SUM, prbs(rng, 6000), rng, 1, spoil=gaps(np.arange(6000) % 7 == 0))
    whole = bound_of(data, MODEL * SUM)
    monkeypatch.setattr(posterior, "_ROWS", 1)
    np.testing.assert_allclose(bound_of(data, MODEL * SUM)._radii, whole._radii, rtol=0.03)
    monkeypatch.setattr(term_selection, "_PILOT", 1500)
    piloted = bound_of(data, MODEL * SUM)
    assert worst(piloted, PLANT * SUM, MODEL * SUM) < 1
    assert np.median(piloted._radii / whole._radii) == pytest.approx(1, abs=0.2)


def test_the_roll_off_narrows_the_high_frequencies_alone(monkeypatch):
    plant = control.ss(1 / ((40 * s + 1) * (15 * s + 1) * (5 * s + 1))).sample(1)
    data = cy.simdata(plant, cy.idinput(800, hold=20, rng=0), output_noise=0.03, rng=1)
    low, high = cy.ucover(plant, data).errorbound.radius([1e-4, 2])
    monkeypatch.setattr("cyclid.ident.bound.term_selection._TermSearch.roll_off", lambda _: None)
    without = cy.ucover(plant, data).errorbound.radius([1e-4, 2])
    assert low > 0.999 * without[0] and high < 0.7 * without[1]


def test_no_roll_off_is_claimed_above_a_band_limited_input(monkeypatch):
    plant = control.ss(1 / ((40 * s + 1) * (15 * s + 1) * (5 * s + 1))).sample(1)
    u = cy.idinput(800, kind="multisine", band=(0.01, 0.2), rng=0)
    data = cy.simdata(plant, u, output_noise=0.01, rng=1)
    radius = cy.ucover(plant, data).errorbound.radius(2)
    monkeypatch.setattr("cyclid.ident.bound.term_selection._is_broadband", lambda _: True)
    assert radius > 1.5 * cy.ucover(plant, data).errorbound.radius(2)
