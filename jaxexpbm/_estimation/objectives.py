"""What a fit minimises: a weighted sum over rows. Here are the common part, and minus a mean log-likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._estimation.jacobians import Jacobian, columns, linearise, with_jacobian
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._numerics.special import by_type, epsilon
from jaxexpbm._search import descent
from jaxexpbm._search.box import Box
from jaxexpbm._search.points import Expansion, Tolerance
from jaxexpbm._search.quadratics import Hessian, scale_of

# Up to this many parameters a Hessian is taken in forward mode, which holds one for each row.
FEW_PARAMETERS = 8
# Up to this product of rows and squared parameters, a stored Jacobian is the fastest way.
_MOST_WORK = 5e8
_STANDARD_ERRORS = 0.01  # by which an estimate may miss the maximum
_CLOSE = 1e-3  # the share of the scaled gradient that an optimiser leaves to the trust region
STATIC = {"static": True}


def is_large(rows: int, parameters: int) -> bool:
    return max(rows, parameters) * parameters**2 > _MOST_WORK


class SecondOrder(NamedTuple):
    rows: Array
    gradient: Array
    hessian: Array
    jacobian: Array | None  # of the rows, which forward mode gives at no further cost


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

    label: ClassVar[str]  # of what `reported` gives

    formula: Callable[[Sequence[Array], Array], list[Array]] = field(metadata=STATIC)
    reverse: bool = field(metadata=STATIC)
    numbers: Sequence[Array]
    sample: Sample
    unit: Array

    def rows(self, x: Array) -> Array:
        return self.formula(self.numbers, x * self.unit)[0]

    def total(self, rows: Array) -> Array:
        raise NotImplementedError

    def reported(self, value: Array) -> Array:
        """A value in the user's terms."""
        raise NotImplementedError

    def rounding(self, value: Array) -> Array:
        """About the rounding error of a value."""
        raise NotImplementedError

    def typical_slope(self, value: Array) -> Array | float:
        """The length of the scaled gradient far from the minimum."""
        raise NotImplementedError

    def expand(self, box: Box | None, x: Array) -> Expansion:
        """The `extras` have a field `rows`."""
        raise NotImplementedError

    def value(self, x: Array) -> Array:
        return self.total(self.rows(x))

    def survey(self, x: Array) -> descent.Survey:
        rows, jacobian = linearise(self.rows, x)
        value, slopes = jax.value_and_grad(self.total)(rows)
        scale = scale_of(jacobian.column_sizes(jnp.sqrt(self.sample.weights)))
        close = _CLOSE * self.typical_slope(value) + jnp.full_like(value, 100 * epsilon(x))
        return descent.Survey(descent.Iterate(x, value, jacobian.transposed_times(slopes)), scale, close, 1 / self.unit)

    def _is_reversed(self, x: Array) -> bool:
        return self.reverse or len(x) > FEW_PARAMETERS

    def gradient(self, x: Array) -> Array:
        return (jax.grad if self._is_reversed(x) else jax.jacfwd)(self.value)(x)

    def hessian(self, x: Array) -> Array:
        return self.to_second_order(x).hessian

    def to_second_order(self, x: Array) -> SecondOrder:
        def with_rows(x: Array) -> tuple[Array, Array]:
            rows = self.rows(x)
            return self.total(rows), rows

        if self._is_reversed(x):
            gradient, pullback, rows = jax.vjp(jax.grad(with_rows, has_aux=True), x, has_aux=True)
            return SecondOrder(rows, gradient, columns(lambda v: pullback(v)[0], x), None)
        first_order: Any = jax.jacfwd(with_rows, has_aux=True)
        (gradient, rows), (hessian, of_rows) = with_jacobian(first_order, x)
        return SecondOrder(rows, gradient, hessian, of_rows)


class _Terms(NamedTuple):
    rows: Array
    hessian: Array
    spread: Array | None  # as `Likelihood.spread`, if it came at no further cost


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood(Objective):
    """The rows are log-likelihoods, and the objective is minus their mean. The weights sum to 1."""

    label = "log-likelihood"

    count: Array  # of observations

    def total(self, rows: Array) -> Array:
        return -self.sample.total(rows)

    def reported(self, value: Array) -> Array:
        return -value * self.count

    def rounding(self, value: Array) -> Array:
        return epsilon(value) * (10 + abs(value))

    def typical_slope(self, value: Array) -> float:
        """The mean of the scores is at most their root mean square."""
        return 1.0

    def _spread_of(self, scores: Array) -> Array:
        if scores.shape[1] <= FEW_PARAMETERS:  # a sum, since these rows may be split over a mesh
            return self.sample.total(scores[:, :, None] * scores[:, None])
        return Jacobian(self.sample.mask_padding(scores)).gram(self.sample.weights)

    def spread(self, x: Array) -> Array:
        """The mean outer product of the rows' gradients."""
        return self._spread_of(with_jacobian(self.rows, x, self.reverse)[1])

    def expand(self, box: Box | None, x: Array) -> Expansion:
        """The tolerances do not read the value, so a constant in the likelihood changes nothing."""
        rows, gradient, hessian, scores = self.to_second_order(x)
        terms = _Terms(rows, hessian, None if scores is None else self._spread_of(scores))
        value = self.total(rows)
        eps = epsilon(x)
        diagonal = abs(jnp.diagonal(hessian))

        def within(distance: Array) -> Tolerance:
            """Of the maximum, in standard deviations of the estimate from one observation."""
            return Tolerance(distance**2 / 2, distance * jnp.sqrt(diagonal))

        goal = within(jnp.minimum(_STANDARD_ERRORS / jnp.sqrt(self.count), by_type(x, float64=4e-9, float32=1e-3)))
        # The rounding of terms of size 1, and that of x.
        limit = within(jnp.sqrt(10 * eps + (diagonal * (4 * eps * x) ** 2).sum()))
        return Expansion(value, gradient, Hessian(gradient, hessian), self.rounding(value), goal, limit, terms)
