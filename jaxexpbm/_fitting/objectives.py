"""What a fit minimises: a weighted sum over rows, or of their squares; and how far rounding lets it be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._fitting.curvature import Curvature, Jacobian, MatrixFreeCurvature, columns, linearise, with_jacobian
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import epsilon

# Up to this many parameters a Hessian is taken in forward mode, which holds one for each row.
FEW_PARAMETERS = 8
# Up to this product of rows and squared parameters, a stored Jacobian is the fastest way.
_MOST_WORK = 5e8
_STANDARD_ERRORS = 0.01  # by which an estimate may miss the maximum
_STATIC = {"static": True}


def is_large(rows: int, parameters: int) -> bool:
    return max(rows, parameters) * parameters**2 > _MOST_WORK


class Tolerances(NamedTuple):
    """When a point counts as a minimum. A search that meets the limits goes on towards the goals while it gains."""

    decrease_limit: Array  # on the decrease that a Newton step promises
    decrease_goal: Array | float
    gradient_limit: Array  # for each parameter
    gradient_goal: Array


class Expansion(NamedTuple):
    """An objective to second order, about one point."""

    value: Array
    gradient: Array
    curvature: Curvature | MatrixFreeCurvature
    tolerances: Tolerances
    rows: Array
    response: Array | None = None  # of least squares: how much each parameter moves the rows, whatever their weights


@dataclass(frozen=True)
class Objective:
    """A pytree, whose leaves are all that a fit can be differentiated in.

    Attributes:
        formula: From `numbers` and the parameters to a list of arrays. The first holds the rows.
        reverse: Whether to differentiate it in reverse mode alone.
        numbers: What it closes over.
        sample: The weights.
        unit: x is the parameters over this, so that no square of it overflows.
    """

    formula: Callable[[Sequence[Array], Array], list[Array]] = field(metadata=_STATIC)
    reverse: bool = field(metadata=_STATIC)
    numbers: Sequence[Array]
    sample: Sample
    unit: Array

    def rows(self, x: Array) -> Array:
        return self.formula(self.numbers, x * self.unit)[0]

    def total(self, rows: Array) -> Array:
        raise NotImplementedError

    def rounding(self, value: Array) -> Array:
        """About the rounding error of a value."""
        raise NotImplementedError

    def expand(self, x: Array) -> Expansion:
        raise NotImplementedError

    def value(self, x: Array) -> Array:
        return self.total(self.rows(x))

    def value_and_slope(self, x: Array, direction: Array) -> tuple[Array, Array]:
        if not self.reverse:
            return jax.jvp(self.value, (x,), (direction,))
        value, gradient = jax.value_and_grad(self.value)(x)
        return value, (gradient * direction).sum()

    def _is_reversed(self, x: Array) -> bool:
        return self.reverse or len(x) > FEW_PARAMETERS

    def gradient(self, x: Array) -> Array:
        return (jax.grad if self._is_reversed(x) else jax.jacfwd)(self.value)(x)

    def hessian(self, x: Array) -> Array:
        return self.to_second_order(x)[2]

    def to_second_order(self, x: Array) -> tuple[Array, Array, Array]:
        """The rows, the gradient and the Hessian."""

        def with_rows(x: Array) -> tuple[Array, Array]:
            rows = self.rows(x)
            return self.total(rows), rows

        if self._is_reversed(x):
            gradient, pullback, rows = jax.vjp(jax.grad(with_rows, has_aux=True), x, has_aux=True)
            return rows, gradient, columns(lambda v: pullback(v)[0], x)
        first_order: Any = jax.jacfwd(with_rows, has_aux=True)
        (gradient, rows), (hessian, _) = with_jacobian(first_order, x)
        return rows, gradient, hessian


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood(Objective):
    """The rows are log-likelihoods, and the objective is minus their mean. The weights sum to 1."""

    count: Array  # of observations

    def total(self, rows: Array) -> Array:
        return -self.sample.total(rows)

    def rounding(self, value: Array) -> Array:
        return epsilon(value) * (10 + abs(value))

    def expand(self, x: Array) -> Expansion:
        """The tolerances do not read the value, so a constant in the likelihood changes nothing."""
        rows, gradient, hessian = self.to_second_order(x)
        eps = epsilon(x)
        diagonal = abs(jnp.diagonal(hessian))
        from_rounding_x = (diagonal * (4 * eps * x) ** 2).sum()
        limit = 10 * eps + from_rounding_x
        goal = _STANDARD_ERRORS**2 / self.count
        tolerances = Tolerances(limit, goal, jnp.sqrt(diagonal * limit), jnp.sqrt(diagonal * goal))
        return Expansion(self.total(rows), gradient, Curvature(hessian), tolerances, rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Squares(Objective):
    """The rows are model less quote, over `quote_unit`. The weights make the sum of the squared quotes 1."""

    quotes: Array  # over their unit
    quote_unit: Array

    def rows(self, x: Array) -> Array:
        return super().rows(x) / self.quote_unit - self.quotes

    def total(self, rows: Array) -> Array:
        return self.sample.total(self.sample.mask_padding(rows) ** 2 / 2)

    def rounding(self, value: Array, size: Array | float = 1.0) -> Array:
        """`size` is the weighted norm of the numbers that the rows are differences of."""
        eps = epsilon(value)
        return 10 * eps * (value + 3 * size * jnp.sqrt(value) + 100 * eps * size**2)

    def linearise(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Any]:
        """The value and the Jacobian of a function of x, in the form that suits the size of this fit."""
        if is_large(len(self.quotes), len(x)):
            return linearise(function, x)
        value, matrix = with_jacobian(function, x, self.reverse)
        return value, Jacobian(matrix)

    def expand(self, x: Array) -> Expansion:
        rows, jacobian = self.linearise(self.rows, x)
        if isinstance(jacobian, Jacobian):
            jacobian = Jacobian(self.sample.mask_padding(jacobian.matrix))
        residuals = self.sample.mask_padding(rows)
        weights = self.sample.weights
        value = self.total(rows)
        eps = epsilon(x)

        # A residual carries the rounding of its quote, and that of x. The last term serves a quote of 0.
        sizes = abs(self.quotes) + jacobian.row_sizes(abs(x)) / 10 + eps
        # The sum of squares hides a parameter that moves only small rows. So each parameter is also held to the
        # rounding of the rows that it moves.
        of_residuals = jacobian.column_sizes(weights * abs(residuals))
        of_sizes = jacobian.column_sizes(weights * sizes)
        goal = 10 * jnp.sqrt(eps * of_residuals) * jnp.sqrt(of_residuals + of_sizes)
        limit = jnp.maximum(goal, eps**0.5 * of_sizes)
        tolerances = Tolerances(self.rounding(value, jnp.sqrt(self.sample.total(sizes**2))), jnp.inf, limit, goal)

        gradient = jacobian.transposed_times(weights * residuals)
        response = jacobian.column_sizes(jnp.ones_like(rows))
        return Expansion(value, gradient, jacobian.gram(weights), tolerances, rows, response)
