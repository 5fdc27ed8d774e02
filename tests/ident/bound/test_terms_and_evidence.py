"""The bound's numerical parts, against direct formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from scipy.signal import lfilter

from cyclid.estimation.autoregression import Whitener, fit_whitener
from cyclid.ident.bound.evidence import LeastSquares, Posterior, Prior
from cyclid.ident.bound.terms import FirBasis, Integrators, Resonance, better_pole


@pytest.mark.parametrize(
    "term", [FirBasis(1, 20, 60, 4, 5.0), Resonance(0.9 * np.exp(0.7j), 3), Integrators(2, 3)]
)
def test_a_terms_response_is_that_of_its_outputs(term):
    angles, spans = np.array([0.01, 0.7, 3.0]), [range(2), range(2, 300), range(300, 700)]
    # A second difference, so that the integrators' outputs die out too.
    outputs = np.vstack(list(term.outputs(np.r_[1.0, -2, 1, np.zeros(697)], spans)))
    transform = np.exp(-1j * np.outer(angles, np.arange(700))) @ outputs
    expected = term.response(angles) * np.expm1(-1j * angles[:, None]) ** 2
    np.testing.assert_allclose(transform, expected, atol=1e-9)


def test_a_resonance_points_to_the_true_pole():
    near, true = 0.97 * np.exp(0.70j), 0.98 * np.exp(0.71j)
    functions = next(Resonance(near, 0).outputs(np.eye(1, 900)[0], [range(900)]))
    mean = np.linalg.lstsq(functions, np.real((1 + 2j) * true ** np.arange(900)))[0]
    found = better_pole(near, [Posterior(mean, np.zeros((6, 1)))], 900)
    assert abs(found - true) < 0.1 * abs(near - true)


def test_the_evidence_and_the_posterior_are_gaussian_algebra():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 20))
    y = X @ (3 * rng.standard_normal(20)) + rng.standard_normal(60)
    squares, prior = LeastSquares(np.c_[X, y].T @ np.c_[X, y], 60), Prior.common(20, 0.0, 4.0)

    def log_density(level):
        shape = np.eye(60) + np.exp(level) * X @ X.T
        noise = y @ np.linalg.solve(shape, y) / 60
        return scipy.stats.multivariate_normal.logpdf(y, cov=noise * shape) - level**2 / 32

    (level,) = squares.learn(prior, np.array([-8.0]))[1]
    assert log_density(level) > max(map(log_density, np.linspace(0, 5, 51))) - 0.1
    mean, root = squares.posterior(np.full(20, 2.0))
    covariance = np.linalg.inv(X.T @ X + np.eye(20) / 2)
    np.testing.assert_allclose(mean, covariance @ X.T @ y)
    np.testing.assert_allclose(root @ root.T, covariance * (y @ (y - X @ mean)) / 60)


def test_the_whitener_whitens_from_the_first_sample_and_across_blocks():
    noise = lfilter([2], [1, -0.8], np.random.default_rng(0).standard_normal((20_000, 1)), axis=0)
    whitener = fit_whitener([noise[:5000], noise[5000:]], 10)
    matrix = np.vstack(list(whitener.apply(np.split(np.eye(150), [1, 80]))))
    covariance = scipy.linalg.toeplitz(4 / 0.36 * 0.8 ** np.arange(150))
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(150), atol=0.06)


@pytest.mark.parametrize("cuts", [[], [3, 5, 40], [100, 113, 290]])
def test_a_long_whitener_gives_the_same_in_any_blocks(cuts):
    rng = np.random.default_rng(0)
    whitener, signal = Whitener(np.tril(rng.standard_normal((21, 21)))), rng.random(300)
    expected = [whitener.filters[min(t, 20), : t + 1] @ signal[t::-1][:21] for t in range(300)]
    blocks = whitener.apply(np.split(np.outer(signal, [1, 2]), cuts), spare=3)
    np.testing.assert_allclose(np.vstack(list(blocks))[:, :-3], np.outer(expected, [1, 2]))


@pytest.mark.parametrize(("delay", "block"), [(0, 1), (7, 3), (70, 1)])
def test_the_fir_basis_of_a_short_experiment_is_the_start_of_a_long_ones(delay, block):
    term, u = FirBasis(0, delay, 200, 4, 5.0, block), np.random.default_rng(0).random(6000)
    short, long = (next(term.outputs(each, [range(block - 1, 60, block)])) for each in (u[:60], u))
    np.testing.assert_allclose(short, long, atol=1e-10)
