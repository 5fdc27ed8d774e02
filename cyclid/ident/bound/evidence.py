"""Linear regression under a Gaussian prior whose variances are learnt from the data.

The variances maximise the marginal likelihood, or evidence (MacKay 1992, Bayesian interpolation),
times a Gaussian prior on their logarithms. It is evaluated by QR decompositions, after Chen and
Ljung (2013), since the normal equations of a nearly noise-free record have no digits left.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ...arguments import Array

#: The search ends when a step promises less log evidence than this for each level: then the levels
#: are within about a tenth of a standard error of the optimum.
_NEGLIGIBLE_GAIN = 0.005
#: Far from the optimum Fisher scoring overshoots, so no log variance moves further in one step.
_LONGEST_STEP = 3.0
_MAX_STEPS = 40
#: The relaxation of each step towards the raised variances.
_LIFT_STEPS = (0.5, 0.5, 0.6)


class Prior(NamedTuple):
    """Independent coefficients with log variances ``base + shape @ levels``.

    The levels are themselves Gaussian, about zero with this `precision`.
    """

    base: Array
    shape: Array
    precision: Array

    @classmethod
    def fixed(cls, variances: Array) -> Prior:
        """Return a prior with nothing to learn."""
        return cls(np.log(variances), np.zeros((len(variances), 0)), np.zeros((0, 0)))

    @classmethod
    def common(cls, count: int, mean: float, deviation: float) -> Prior:
        """Return a prior with one log variance for all, of this mean and standard deviation."""
        return cls(np.full(count, mean), np.ones((count, 1)), np.eye(1) / deviation**2)

    @classmethod
    def join(cls, priors: Sequence[Prior]) -> Prior:
        """Return the prior of several groups of coefficients, each with its own levels."""
        bases, shapes, precisions = zip(*priors, strict=True)
        diagonal = scipy.linalg.block_diag
        return cls(np.concatenate(bases), diagonal(*shapes), diagonal(*precisions))

    def repeated(self, count: int) -> Prior:
        """Return the prior of `count` such groups that share their levels."""
        return Prior(np.tile(self.base, count), np.tile(self.shape, (count, 1)), self.precision)

    def variances(self, levels: Array) -> Array:
        """Return the coefficients' variances."""
        return np.exp(np.clip(self.base + self.shape @ levels, -200, 40))


class Posterior(NamedTuple):
    """The coefficients are ``mean + root @ e``, with e standard normal."""

    mean: Array
    root: Array


class LeastSquares:
    """The triangular factor of [regressors, target], gathered a block of rows at a time."""

    def __init__(self, regressors: int) -> None:
        self.factor = np.zeros((regressors + 1, regressors + 1), order="F")
        self.count = 0

    def add(self, rows: Array) -> None:
        """Take more rows, which are overwritten."""
        if len(rows):
            self.factor = _stacked_factor(self.factor, rows, 0)
            self.count += len(rows)

    def posterior(self, variances: Array) -> Posterior:
        """Return the posterior under prior variances that are relative to the noise's."""
        inverse, mean, noise = self._solved(self._regularised(variances))
        sizes = np.sqrt(variances)
        return Posterior(sizes * mean, np.sqrt(noise) * sizes[:, None] * inverse)

    def learn(self, prior: Prior, levels: Array, slack: float = 1.0) -> tuple[float, Array]:
        """Return minus the log evidence and the likeliest levels, by Fisher scoring from these.

        A `slack` above 1 ends the search sooner.
        """
        cost, factor = self._cost(prior, levels)
        negligible = slack * _NEGLIGIBLE_GAIN * len(levels)
        for _ in range(_MAX_STEPS):
            slope, information = self._derivatives(prior, factor)
            slope += prior.precision @ levels
            step = -np.linalg.solve(information, slope)
            if -slope @ step / 2 < negligible:
                break
            for trial in _shorter_steps(step, information, slope):
                new_cost, new_factor = self._cost(prior, levels + trial)
                if new_cost < cost:
                    break
            else:
                break
            gain, levels, cost, factor = cost - new_cost, levels + trial, new_cost, new_factor
            if gain < negligible:
                break
        return cost, levels

    def raised_variances(self, prior: Prior, levels: Array) -> Array:
        """Return the variances' means, given that their logarithms are uncertain.

        That is the log-normal mean, but at most one standard error up. The error is taken at the
        raised value. At the likeliest one it says nothing of a variance too small to show in the
        data, although the data do rule out a large one.
        """
        variances, lift = prior.variances(levels), np.zeros(len(prior.base))
        for share in _LIFT_STEPS:
            information = self._derivatives(prior, self._regularised(variances * np.exp(lift)))[1]
            spread = np.sum(prior.shape * np.linalg.solve(information, prior.shape.T).T, axis=1)
            lift += share * (np.minimum(spread / 2, np.sqrt(spread)) - lift)
        return variances * np.exp(lift)

    def _derivatives(self, prior: Prior, factor: Array) -> tuple[Array, Array]:
        """Return the slope of minus the log evidence, and the information on the levels."""
        inverse, mean, noise = self._solved(factor)
        covariance = lapack.dlauum(inverse, overwrite_c=1)[0]  # the upper triangle
        resolved = 1 - covariance.diagonal()
        slope = prior.shape.T @ (resolved - mean**2 / noise) / 2
        covariance *= covariance
        np.fill_diagonal(covariance, resolved**2 / 2)
        half = prior.shape.T @ blas.dtrmm(1.0, covariance, prior.shape)
        return slope, (half + half.T) / 2 + prior.precision

    def _regularised(self, variances: Array) -> Array:
        """Return the factor in units of the prior's standard deviations, with the prior's rows."""
        count = len(variances)
        scaled = self.factor * np.append(np.sqrt(variances), 1.0)
        return _stacked_factor(scaled, np.eye(count, count + 1, order="F"), count)

    def _cost(self, prior: Prior, levels: Array) -> tuple[float, Array]:
        """Return minus the log evidence, at the best noise variance, and the factor."""
        factor = self._regularised(prior.variances(levels))
        logs = np.log(np.abs(factor.diagonal()))
        return logs[:-1].sum() + self.count * logs[
            -1
        ] + levels @ prior.precision @ levels / 2, factor

    def _solved(self, factor: Array) -> tuple[Array, Array, float]:
        triangle = factor[:-1, :-1].copy(order="F")
        mean = blas.dtrsv(triangle, factor[:-1, -1])
        return lapack.dtrtri(triangle, overwrite_c=1)[0], mean, factor[-1, -1] ** 2 / self.count


def _shorter_steps(step: Array, information: Array, slope: Array) -> list[Array]:
    """Return the step within its limit, then ever more damped ones."""
    damped = (
        -np.linalg.solve(information + np.diag(np.abs(slope) / length + 1e-9), slope)
        for length in (_LONGEST_STEP, 1.0, 0.3, 0.1)
    )
    steps = [step, *damped] if np.abs(step).max() < _LONGEST_STEP else damped
    return [each / max(1.0, np.abs(each).max() / (2 * _LONGEST_STEP)) for each in steps]


def _stacked_factor(triangle: Array, rows: Array, triangular_rows: int) -> Array:
    block = min(16 if len(triangle) < 400 else 32, len(triangle))
    return lapack.dtpqrt(triangular_rows, block, triangle, rows, overwrite_a=1, overwrite_b=1)[0]
