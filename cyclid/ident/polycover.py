"""A polytope that contains the plant with a stated probability."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.special import erf

from ..arguments import Array, positive_number
from ..errors import DataError
from ..models.basis import basis_directions
from ..models.matrices import Matrices
from ..models.polytopic import PolytopicSS
from ..threads import one_thread
from .checks.model import check_order, check_residuals
from .problem import pose
from .refinement.cross_validation import refine
from .refinement.levenberg_marquardt import Curvature, Fit
from .scaled_record import without_constant
from .steps.polytope import estimate_of, polytope


@one_thread
def polycover(
    data: Any,
    order: Any,
    confidence: float = 0.95,
    *,
    horizon: int | None = None,
    feedthrough: bool | str = "auto",
) -> PolytopicSS:
    """Identify a polytope that contains the plant with a given probability.

    The prediction-error estimate is asymptotically normal. Less the n² directions that only
    change the basis, d directions are left. Two vertices go on each of d uncorrelated axes, at
    the `confidence` quantile of the 1-norm of a standard normal d-vector.

    Parameters
    ----------
    data : IdData
        The record, raw.
    order : int or range or None
        The plant's true number of states, or the numbers to choose from.
    confidence : float
        The probability, between 0 and 1.
    horizon : int, optional
        The length of the windows for one of the starting models.
    feedthrough : bool or "auto"
        Whether the plant has a D. "auto" takes a D too small to detect for zero, and such a plant
        is then not contained; pass True if in doubt.

    Returns
    -------
    PolytopicSS
        With 2 d vertices, where d is ``order * (inputs + outputs)``, plus the entries of D.

    Notes
    -----
    The probability assumes a linear, time-invariant plant of this order, white process and
    measurement noise of any distribution, and a record long enough that every mode is well
    determined. The warnings tell where the data contradict that.
    """
    if not 1e-6 <= positive_number(confidence, "confidence") <= 1 - 1e-6:
        raise DataError(f"confidence is a probability such as 0.95, not {confidence!r}.")
    problem = pose(data, order, 1, horizon, feedthrough)
    fit = refine(problem, likelihood_only=True)
    centre = fit.predictor.model
    axes = _error_axes(fit)
    offsets = _one_norm_quantile(len(axes), float(confidence)) * axes
    vertices = Matrices.split(centre.block() + np.concatenate([offsets, -offsets]), centre.order)
    warnings = check_order(problem) + check_residuals(problem, fit.predictor)
    if warnings:
        warnings.append(
            "The stated confidence assumes that the order is right and that every mode shows in "
            "the data. Here it is not to be relied on: follow the warning before this one."
        )
    estimate = estimate_of(
        problem, vertices, fit.predictor, "cover", "aligned", warnings, fit.criterion.value
    )
    return polytope(problem, estimate)


def _error_axes(fit: Fit) -> Array:
    """Return d uncorrelated changes of [[A, B], [C, D]], each of one standard deviation."""
    free, model = fit.free, fit.predictor.model
    (matrix,), _ = fit.normal_equations(free)
    root = Curvature(matrix).inverse_root()
    spare = max(fit.errors.size - root.shape[1], 1)
    root = root * np.sqrt(fit.errors.size / spare)
    plant = without_constant(model)
    columns = plant.block().shape[1]
    estimated = free[:, :columns]
    # Dropping the rows of K, x(0) and the offsets leaves their uncertainty in the others.
    root = root[np.nonzero(free)[1] < columns]
    across = scipy.linalg.null_space(basis_directions(plant)[estimated.ravel()].T)
    left, sizes, _ = np.linalg.svd(across.T @ root, full_matrices=False)
    principal = across @ left * sizes
    # Any rotation of the axes has the same probability. This one shares the longest axis among
    # all the vertices, so that none lies far out along it.
    axes = np.zeros((len(sizes), *model.block().shape))
    axes[:, :, :columns][:, estimated] = scipy.fft.dct(principal, type=4, norm="ortho", axis=1).T
    return axes


@lru_cache(maxsize=64)
def _one_norm_quantile(dimension: int, probability: float) -> float:
    """Return the quantile of the sum of `dimension` half-normal variables, by convolution."""
    top = 0.8 * dimension + 10 * np.sqrt(dimension)
    step = top / 2**16
    edges = step * (np.arange(2**16) + 0.5)
    masses = np.diff(erf(edges / np.sqrt(2)), prepend=0.0)
    total = np.fft.irfft(np.fft.rfft(masses) ** dimension)
    return float(np.interp(probability, np.cumsum(np.maximum(total, 0)), edges))
