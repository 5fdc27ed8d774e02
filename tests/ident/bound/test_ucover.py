"""`ucover`, against the responses of what it was given."""

import pickle

import control
import numpy as np
import pytest
from support import public_record, quietly

import cyclid as cy

OMEGA = np.r_[np.geomspace(1e-4, 1, 200), np.linspace(1, 10 * np.pi, 3000)]
LAG = control.ss(0.9, 0.1, 1, 0, 0.1)
DELAY = control.ss(control.tf(1, [1, 0, 0, 0], 0.1))


def distance(P, system):
    z = np.exp(0.1j * OMEGA)
    return np.abs(P.nominal(z) - system(z))


def record(plant, seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], 200), 4)
    y = control.forced_response(plant, U=u).outputs + 0.02 * rng.standard_normal(800)
    return cy.iddata(y + seed, u - seed, 0.1)


@pytest.mark.parametrize("factor", [1, control.ss(1, 1, 1, 0, 0.1)], ids=["stable", "integrating"])
def test_models_of_any_order_are_covered_and_no_more(factor):
    others = [1.3 * LAG * factor, control.tf(LAG * DELAY) * factor]
    P = cy.ucover(LAG * factor, others)
    needed = np.max([distance(P, other) for other in others], axis=0)
    radius = P.errorbound.radius(OMEGA)
    assert np.all(radius > 0.9999 * needed) and np.quantile(radius / needed, 0.95) < 1.05


def test_a_set_made_by_hand_keeps_its_vertices_and_covers_anothers():
    own = cy.polyss([(0.8, 0.2, 1, 0), (0.9, 0.1, 1, 0)], dt=0.1, u0=2, y0=3)
    other = cy.polyss([(0.9, 2, 0.01, 0), (0.9, 0.01, 2, 0)])  # largest halfway along its edge
    P = pickle.loads(pickle.dumps(cy.ucover(own, other)))
    assert np.array_equal(P.vertex_matrices, own.vertex_matrices) and (P.u0, P.y0) == (2, 3)
    assert own.errorbound is None and P.errorbound.dt == 0.1
    assert P.errorbound.radius(0) == pytest.approx(10.1 - 1, rel=1e-3)


def test_other_days_are_covered_as_records_or_as_models():
    days = [LAG, 1.4 * LAG * DELAY]
    records = [record(plant, seed) for seed, plant in enumerate(days)]
    first, second = (cy.ucover(plant, data) for plant, data in zip(days, records, strict=True))
    assert np.any(distance(first, days[1]) > 3 * first.errorbound.radius(OMEGA))
    for other in (records[1], second):
        P = cy.ucover(first, other)
        radius = P.errorbound.radius(OMEGA)
        assert np.all(radius >= distance(P, days[1])) and radius[0] < 0.5
        assert np.all(radius >= 0.9999 * first.errorbound.radius(OMEGA))


def test_a_higher_confidence_widens_the_models_own_bound():
    data = record(LAG, 0)
    direct = cy.ucover(LAG, data, confidence=0.999).errorbound
    raised = cy.ucover(cy.ucover(LAG, data), LAG, confidence=0.999).errorbound
    assert raised.confidence == 0.999 and np.all(raised.radius(OMEGA) > direct.radius(OMEGA))


def test_repeats_on_a_heater_are_covered_at_their_one_frequency():
    files = (public_record(f"tclab_sine5_run{run}.csv") for run in (1, 2, 3))
    tables = [np.loadtxt(file, delimiter=",", skiprows=1) for file in files]
    first, *others = (cy.iddata(table[:, 1], table[:, 3]) for table in tables)
    P, omega = quietly(cy.ucover, quietly(cy.cycid, first), *others), 2 * np.pi / 300
    for table in tables:
        time = table[300:, 0]
        terms = np.c_[np.cos(omega * time), -np.sin(omega * time), np.vander(time / 900, 3)]
        y, u = [1, 1j] @ np.linalg.lstsq(terms, table[300:, [1, 3]])[0][:2]
        assert abs(y / u - P(np.exp(1j * omega))) < P.errorbound.radius(omega) < 0.5 * abs(y / u)


@pytest.mark.parametrize(
    ("others", "keywords", "message"),
    [
        ([], {}, "nothing to cover"),
        ([LAG], {"confidence": 95}, "confidence must be"),
        ([LAG, 0.9], {}, "Argument 2 must be a record or a model"),
        ([control.tf(1, [1, 1])], {}, "continuous"),
        ([control.ss(0.9, 1, 1, 0, 0.2)], {}, "sample times"),
        ([control.append(LAG, LAG)], {}, "same channels"),
        ([control.ss(1.1, 1, 1, 0, 0.1)], {}, "unstable"),
        ([control.ss(1, 1, 1, 0, 0.1)], {}, "integrators"),
        ([record(LAG, 0)[:20]], {}, "argument 1.*Record for longer"),
    ],
)
def test_refusals(others, keywords, message):
    with pytest.raises(cy.DataError, match=message):
        cy.ucover(LAG, *others, **keywords)
