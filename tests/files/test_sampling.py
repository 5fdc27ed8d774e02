"""Jitter, repeated stamps, gaps and uneven sampling."""

import numpy as np
import pytest

import cyclid as cy

K = np.arange(200)
U = np.sign(np.random.default_rng(0).standard_normal(200))
Y = 3.0 * K + 1


@pytest.fixture
def read(tmp_path):
    def read(t, u=U, y=Y, header="t,u,y", **options):
        path = tmp_path / "log.csv"
        np.savetxt(path, np.c_[t, u, y], delimiter=",", header=header, comments="")
        return cy.readdata(path, **options)

    return read


def record(dt=0.1, u=U, y=Y):
    return cy.iddata(y, u, dt, inputs="u", outputs="y")


@pytest.mark.parametrize("seed", range(5))
def test_jitter_of_the_stamps(read, seed):
    jitter = np.random.default_rng(seed).uniform(-0.05, 0.05, 200)
    assert read(1000 + 0.1 * (K + jitter)) == record()


@pytest.mark.parametrize("seed", range(5))
def test_jitter_of_the_steps(read, seed):
    t = np.cumsum(np.random.default_rng(seed).normal(0.1, 0.003, 200))
    data = read(t)
    assert data.dt == pytest.approx((t[-1] - t[0]) / 199, rel=5e-3)
    np.testing.assert_array_equal(data.y[:, 0], Y)


@pytest.mark.parametrize("dt", [1 / 3, 1 / 1024, 3.90625e-5, 0.1 + 0.2])
def test_exact_stamps_give_the_exact_step(read, dt):
    assert read(dt * K).dt == pytest.approx(dt, rel=1e-13)


@pytest.mark.parametrize("dt", [1 / 300, 0.0025, 1 / 60])
def test_stamps_rounded_to_milliseconds(read, dt):
    assert read(np.round(dt * K, 3)).dt == pytest.approx(dt, rel=2e-3)


def test_stamps_coarser_than_the_step(read):
    with pytest.raises(cy.DataError, match="too few digits"):
        read(K // 10)
    assert read(K // 10, dt=0.1) == read(K // 10, dt=0.1, time=None) == record()


def test_repeated_row(read):
    twice = np.insert(K, 50, 50)
    with pytest.warns(cy.CyclidWarning, match="repeated at row 53 .* left out"):
        assert read(0.1 * twice, U[twice], Y[twice]) == record()


@pytest.mark.parametrize("wrong", [49, 51])
def test_row_with_its_neighbours_stamp_is_kept(read, wrong):
    with pytest.warns(cy.CyclidWarning, match="moved to a free instant"):
        assert read(0.1 * np.where(K == 50, wrong, K)) == record()


@pytest.mark.parametrize(
    ("header", "step"), [("t,u,y", 0.1), ("sample,u,y", 1), ("", 0.1), ("", 1)]
)
def test_gap(read, header, step):
    kept = np.delete(K, [50, 51])
    log = (step * kept, U[kept], Y[kept], header)
    with pytest.raises(cy.DataError, match=f"gap before row {51 + bool(header)}: .* 2 sample"):
        read(*log, inputs=1, outputs=2, dt=step)
    data = read(*log, inputs=1, outputs=2, fill="auto")
    assert data.dt == step
    np.testing.assert_array_equal(data.y[:, 0], Y)
    np.testing.assert_array_equal(data.u[:, 0], np.r_[U[:50], U[49], U[49], U[52:]])


def test_one_stretch_of_a_log_with_a_gap(read):
    assert read(0.1 * (K + 500 * (K >= 50)), rows=(52, None)) == record()[50:]


def test_filling_a_gap_leaves_jittered_rows_as_they_are(read):
    t = 0.1 * (K + np.random.default_rng(1).uniform(-0.03, 0.03, 200))
    kept = np.delete(K, 50)
    data = read(t[kept], U[kept], Y[kept], fill="linear")
    np.testing.assert_array_equal(data.u[kept, 0], U[kept])


@pytest.mark.parametrize(
    ("fill", "u", "y"), [("auto", 2, 5), ("linear", 3, 5), ("hold", 2, 4)], ids=str
)
def test_ways_to_fill_empty_cells(read, fill, u, y):
    data = read([0, np.nan, 2, 3], [2, np.nan, 4, 4], [4, np.nan, 6, np.nan], fill=fill)
    assert data == record(1, [2, u, 4, 4], [4, y, 6, 6])


def test_long_gaps_are_filled_with_a_warning(read):
    with pytest.warns(cy.CyclidWarning, match="20 samples in a row were filled in before row 72"):
        assert read(0.1 * K, y=np.where((K >= 50) & (K < 70), np.nan, Y), fill="auto") == record()


def test_an_outlying_stamp_does_not_fill_the_memory(read):
    with pytest.raises(cy.DataError, match="over the limit"):
        read(np.r_[K[:-1], 1e12], fill="auto")


def test_uneven_sampling(read):
    t = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 199))]
    with pytest.raises(cy.DataError, match=r"sampled unevenly: the step to row \d+"):
        read(t)
    data = read(t, y=2 * t, fill="auto", dt=0.08)
    assert (data.dt, len(data)) == (0.08, int(t[-1] / 0.08) + 1)
    np.testing.assert_allclose(data.y[:, 0], 2 * 0.08 * np.arange(len(data)))
    assert read(t, fill="auto").dt == pytest.approx(0.1, rel=0.1)


def test_change_of_rate_within_the_jitter(read):
    with pytest.raises(cy.DataError, match="sampled unevenly"):
        read(np.cumsum(np.where(K < 120, 0.1, 0.115)))


def test_resampling_far_down_warns_of_aliasing(read):
    with pytest.warns(cy.CyclidWarning, match="aliasing"):
        assert read(0.1 * K, fill="auto", dt=0.5).u[:, 0].tolist() == U[::5].tolist()


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (0.1 * (K % 120), "backwards at row 122"),
        (0 * K, "never advances"),
        (np.r_[K[:-1], 9.9e37], "at row 201 is not a valid time"),
    ],
)
def test_time_that_does_not_rise(read, t, message):
    with pytest.raises(cy.DataError, match=message):
        read(t, fill="auto")


def test_gaps_and_empty_cells_as_missing_outputs(read):
    kept, y = np.delete(K, range(50, 53)), np.where(K % 20 < 15, Y, np.nan)
    with pytest.raises(cy.DataError, match='fill="nan"'):
        read(0.1 * K, y=y)
    with pytest.raises(cy.DataError, match=r'fill="nan".*cyclid\.merge'):
        read(0.1 * kept, U[kept], Y[kept])
    data = read(0.1 * kept, U[kept], y[kept], fill="nan")
    np.testing.assert_array_equal(data.y[:, 0], np.where(np.isin(K, kept), y, np.nan))
    np.testing.assert_array_equal(data.u[:, 0], np.r_[U[:50], [U[49]] * 3, U[53:]])


def test_outputs_between_instants_are_moved_with_a_warning(read):
    with pytest.warns(cy.CyclidWarning, match="moved to the nearest instant, by up to 0.4"):
        data = read([0, 1, 2.4, 3, 5], U[:5], Y[:5], fill="nan", dt=1)
    np.testing.assert_array_equal(data.y[:, 0], [*Y[:4], np.nan, Y[4]])
