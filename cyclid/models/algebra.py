"""Block-diagram algebra on polytopes, vertex by vertex."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import control
import numpy as np

from ..arguments import Array
from ..errors import DataError
from .base import VertexModel
from .matrices import Matrices, common_dt, discrete_system, spectral_radius
from .unit_circle import ON_CIRCLE

#: Two polytopes combine every pair of their vertices, up to this many.
MAX_PAIRS = 4096

_Plain = control.StateSpace


class VertexAlgebra(VertexModel):
    """The operators of `StateSpace`, applied to each vertex of a polytope."""

    exact: bool

    def __neg__(self) -> Any:
        return self._map(_Plain.__neg__)

    def __add__(self, other: Any) -> Any:
        return self._map(_Plain.__add__, other)

    def __radd__(self, other: Any) -> Any:
        return self._map(lambda own, rest: rest + own, other)

    def __sub__(self, other: Any) -> Any:
        return self._map(_Plain.__sub__, other)

    def __rsub__(self, other: Any) -> Any:
        return self._map(lambda own, rest: rest - own, other)

    def __mul__(self, other: Any) -> Any:
        if _passes_constants(other):
            # A delay or a filter before the plant leaves its signals what they were.
            named = other.input_labels != [f"u[{k}]" for k in range(other.ninputs)]
            inputs = other.input_labels if named and other.ninputs == self.ninputs else None
            return self._map(_Plain.__mul__, other, inputs=inputs, u0=self.u0, y0=self.y0)
        return self._map(_Plain.__mul__, other, inputs=getattr(other, "input_labels", None))

    def __rmul__(self, other: Any) -> Any:
        outputs = getattr(other, "output_labels", None)
        return self._map(lambda own, rest: rest * own, other, outputs=outputs)

    def __pow__(self, other: int) -> Any:
        return self._map(lambda own: own**other)

    def __getitem__(self, key: Any) -> Any:
        centre = self._plain(Matrices.of(self))[key]
        inputs, outputs = centre.input_labels, centre.output_labels
        u0 = self.u0[[self.input_index[name] for name in inputs]]
        y0 = self.y0[[self.output_index[name] for name in outputs]]
        return self._map(lambda own: own[key], inputs=inputs, outputs=outputs, u0=u0, y0=y0)

    def feedback(self, other: Any = 1, sign: float = -1, **names: Any) -> Any:
        """Close a feedback loop around every vertex.

        Parameters
        ----------
        other : system, array or float
            The system in the return path.
        sign : float
            -1 for negative feedback.
        **names
            `name`, `inputs`, `outputs` or `states` of the result, as in `control.feedback`.

        Returns
        -------
        PolytopicSS
            With `exact` False where the loop multiplies two uncertain matrices.
        """
        loop = self._map(lambda own, rest: own.feedback(rest, sign), other, required=True)
        loop.update_names(**names)
        return loop

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> Any:
        """Close the lower loop of every vertex, as `control.StateSpace.lft` does.

        Parameters
        ----------
        other : system or array
            The system from the last `ny` outputs to the last `nu` inputs.
        nu, ny : int
            The numbers of signals in the loop; as many as possible by default.

        Returns
        -------
        PolytopicSS
            With `exact` False where the loop multiplies two uncertain matrices.
        """
        shape = np.shape(np.atleast_2d(_operand(other, required=True, matrix=True)))
        keep_inputs = self.ninputs - (min(shape[0], self.ninputs) if nu == -1 else nu)
        keep_outputs = self.noutputs - (min(shape[1], self.noutputs) if ny == -1 else ny)
        return self._map(
            lambda own, rest: own.lft(rest, nu, ny),
            other,
            inputs=self.input_labels[:keep_inputs],
            outputs=self.output_labels[:keep_outputs],
        )

    def append(self, other: Any) -> Any:
        """Put another system beside every vertex, with inputs and outputs of its own.

        Parameters
        ----------
        other : system or array
            The system to add.

        Returns
        -------
        PolytopicSS
            The block-diagonal combination.
        """
        return self._map(_Plain.append, other, required=True)

    def _map(
        self, operation: Callable[..., Any], *others: Any, required: bool = False, **keywords: Any
    ) -> Any:
        """Apply `operation` to each vertex, or to each pair where the operand is a polytope."""
        operands = [self, *(_operand(other, required) for other in others)]
        if any(operand is NotImplemented for operand in operands):
            return NotImplemented
        dt = self.dt
        for operand in operands[1:]:
            dt = common_dt(dt, getattr(operand, "dt", None), "The two systems")
        sets = [operand for operand in operands if isinstance(operand, VertexAlgebra)]
        counts = [len(each.vertex_matrices.A) for each in sets]
        if len(sets) > 1 and np.prod(counts) > MAX_PAIRS:
            raise DataError(
                f"Combining these polytopes gives {np.prod(counts)} vertices, over the limit of "
                f"{MAX_PAIRS}. Use fewer vertices, or the .nominal model of one of them."
            )

        def evaluate(*weights: Array) -> Matrices:
            remaining = iter(weights)
            return _evaluate(operation, [_point(each, remaining, dt) for each in operands])

        corners = itertools.product(*(np.eye(count) for count in counts))
        vertices = Matrices.stack(itertools.starmap(evaluate, corners))
        exact = all(each.exact for each in sets) and _is_affine(vertices, evaluate, counts)
        for key, own, count in (
            ("inputs", self.input_labels, vertices.D.shape[2]),
            ("outputs", self.output_labels, vertices.D.shape[1]),
        ):
            labels = keywords.get(key) or own
            keywords[key] = labels if len(labels) == count else None
        polytope: Any = type(self)
        return polytope(vertices, dt, exact=exact, **keywords)


def _operand(other: Any, required: bool, matrix: bool = False) -> Any:
    """Return the other operand as a `StateSpace`, array or number; with `matrix`, its D."""
    if isinstance(other, control.StateSpace | control.TransferFunction):
        system = discrete_system(other, "The other system")
        return system.D if matrix else system
    if isinstance(other, int | float | np.number | np.ndarray | list):
        return np.asarray(other, dtype=float) if np.ndim(other) else float(np.asarray(other))
    if required:
        raise DataError(f"A polytope connects to a linear system or a gain, not to {other!r}.")
    return NotImplemented


def _passes_constants(other: Any) -> bool:
    """Tell whether `other` is one stable system whose steady-state gain is the identity."""
    if isinstance(other, VertexModel) or not isinstance(other, _Plain | control.TransferFunction):
        return False
    A, B, C, D = Matrices.of(discrete_system(other, "The other system"))
    if D.shape[0] != D.shape[1] or spectral_radius(A) > 1 - ON_CIRCLE:
        return False
    gain = C @ np.linalg.solve(np.eye(len(A)) - A, B) + D
    return np.allclose(gain, np.eye(len(D)), rtol=0, atol=1e-9)


def _point(operand: Any, weights: Any, dt: Any) -> Any:
    """Return an operand as a plain system; a polytope uses up the next of the `weights`."""
    if isinstance(operand, VertexAlgebra):
        model = operand.vertex_matrices.combine(next(weights))
        return _Plain(*model, dt, inputs=operand.input_labels, outputs=operand.output_labels)
    return _Plain(*Matrices.of(operand), dt) if isinstance(operand, _Plain) else operand


def _evaluate(operation: Callable[..., Any], operands: list[Any]) -> Matrices:
    try:
        result = operation(*operands)
    except ValueError as error:
        raise DataError(
            f"The systems cannot be connected: {str(error).rstrip('.')}. Check their numbers of "
            "inputs and outputs, and that no algebraic loop is singular."
        ) from None
    if result is NotImplemented:
        raise DataError("A vertex cannot be inverted: that needs a square, invertible D.")
    return Matrices.of(result)


def _is_affine(vertices: Matrices, evaluate: Callable[..., Matrices], counts: list[int]) -> bool:
    """Test at inner points that the result of a mixture is the mixture of the results.

    The result is rational in the weights, so it cannot pass at generic points by accident.
    """
    rng = np.random.default_rng(0)
    for _ in range(2):
        weights = [rng.dirichlet(np.ones(count)) for count in counts]
        joint = np.outer(*weights).ravel() if len(weights) == 2 else weights[0]
        try:
            actual = evaluate(*weights)
        except DataError:  # an inner point closes a singular algebraic loop
            return False
        for stack, mixed, part in zip(vertices, vertices.combine(joint), actual, strict=True):
            size = np.abs(stack).max(axis=0)
            if np.any(np.abs(mixed - part) > 1e-12 * size + 1e-15 * size.max(initial=0)):
                return False
    return True
