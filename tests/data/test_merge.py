"""Records of several experiments, and with missing samples."""

import pickle

import numpy as np
import pytest

import cyclid as cy

TIME = np.arange(100.0)
FIRST = cy.iddata(np.c_[TIME, -TIME][:40], np.sin(TIME[:40]), 0.5, outputs=["a", "b"])
SECOND = cy.iddata(
    np.c_[np.where(TIME % 5, 3 * TIME + 7, np.nan), TIME], np.cos(TIME), 0.5, outputs=["a", "b"]
)
MERGED = cy.merge(FIRST, SECOND)


def test_experiments_come_back():
    assert MERGED.experiments == (FIRST, SECOND)
    assert FIRST.experiments == (FIRST,)
    assert cy.merge([MERGED, FIRST]).experiments == (FIRST, SECOND, FIRST)
    assert pickle.loads(pickle.dumps(MERGED)) == MERGED
    assert cy.iddata(MERGED.y, MERGED.u, 0.5, outputs=["a", "b"]) != MERGED
    assert "140 samples in 2 experiments, 20 output values missing" in repr(MERGED)


def test_channels_are_matched_by_name():
    swapped = cy.iddata(SECOND.y[:, ::-1], SECOND.u, 0.5, outputs=["b", "a"])
    assert cy.merge(FIRST, swapped) == MERGED
    assert cy.merge(cy.iddata(FIRST.y, FIRST.u, 0.5), SECOND) == MERGED


def test_a_slice_keeps_the_breaks():
    assert MERGED[30:60].experiments == (FIRST[30:], SECOND[:20])
    assert MERGED[1::3].experiments == (FIRST[1::3], SECOND[::3])
    assert (MERGED[:40], MERGED[40:]) == (FIRST, SECOND)


def test_each_experiment_is_detrended_and_resampled_alone():
    flat = MERGED.detrend("linear").y
    np.testing.assert_allclose(flat, 0 * MERGED.y, atol=1e-12)
    assert MERGED.resample(1).experiments == (FIRST.resample(1), SECOND.resample(1))


@pytest.mark.parametrize(("dt", "gap"), [(4, range(101, 110)), (0.5, range(800, 879))])
def test_resampling_keeps_a_long_gap(dt, gap):
    time = np.arange(1000)
    y = np.where((time >= 400) & (time < 440), np.nan, np.sin(0.01 * time))
    data = cy.iddata(y, time).resample(dt)
    expected = np.sin(0.01 * data.time)
    expected[gap] = np.nan
    np.testing.assert_allclose(data.y[20:-20, 0], expected[20:-20], atol=2e-3)


def test_lists_that_cannot_be_channels_are_runs():
    data = cy.iddata([FIRST.y, SECOND.y], [FIRST.u, SECOND.u], 0.5, outputs=["a", "b"])
    assert data == MERGED
    assert len(cy.iddata([TIME, TIME[:50]], [TIME, TIME[:50]]).experiments) == 2
    assert len(cy.iddata([TIME, TIME], [TIME, TIME], inputs="u").experiments) == 2


def test_lists_that_may_be_either_stay_channels():
    with pytest.warns(cy.CyclidWarning, match="merge"):
        assert cy.iddata([TIME, -TIME], [TIME, TIME**2]).u.shape == (100, 2)
    assert cy.iddata([TIME, -TIME], [TIME, TIME**2], inputs=["p", "q"]).u.shape == (100, 2)
    assert cy.iddata(FIRST.y.tolist(), FIRST.y.tolist()).u.shape == (40, 2)


def test_matlab_names():
    assert cy.iddata(TIME, TIME, Ts=0.1).Ts == 0.1
    with pytest.raises(AttributeError, match=r"data\.y"):
        _ = FIRST.OutputData


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (cy.merge, "nothing to merge"),
        (lambda: cy.merge(FIRST, FIRST[::2]), "sample time"),
        (lambda: cy.merge(FIRST, cy.iddata(TIME, TIME, 0.5)), "same channels"),
        (lambda: cy.merge(FIRST, cy.iddata(FIRST.y, FIRST.u, 0.5, outputs=["a", "c"])), "renames"),
        (lambda: cy.cycid([FIRST, SECOND]), "merge"),
        (lambda: cy.cycid(SECOND[::5]), "at every sample"),
        (lambda: cy.iddata([TIME, TIME[:50]], [TIME, TIME[:40]]), "in experiment 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cy.DataError, match=message):
        call()
