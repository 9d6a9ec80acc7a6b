"""The objective of a calibration: a weighted sum of squares, or of a robust loss."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._estimation.jacobians import Jacobian, Linear, linearise, with_jacobian
from jaxexpbm._estimation.losses import Loss
from jaxexpbm._estimation.objectives import STATIC, Objective, is_large
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._search.box import Box, is_free
from jaxexpbm._search.matrix_free import Plane
from jaxexpbm._search.points import Expansion, Model, Tolerance
from jaxexpbm._search.quadratics import Factor

# An outlier has no curvature, or a negative one, which a Gauss-Newton model cannot hold. It gets this share of its
# weight instead. With all of it, as in iteratively reweighted least squares, the search would converge slowly.
_LEAST_CURVATURE = 0.01
_ROUNDINGS = 20  # of a price, as in `rounding`


class Extras(NamedTuple):
    """What a calibration reports from its last expansion."""

    rows: Array
    response: Array  # how much each parameter moves the rows, whatever their weights
    quoted_response: Array  # and how much it moves the quotes that count
    # The rest is None if J is too large to store.
    factor: Factor | None = None  # of J with the `information_weights`
    plain_gram: Array | None = None  # J'J over the quotes that count, without their weights
    rounding: Array | None = (
        None  # the rounding of the weighted rows that each parameter moves, times its effect on them
    )
    is_exact: Array | None = None  # whether every quote that counts is met to rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Squares(Objective):
    """The rows are model less quote, over `quote_unit`. The weights make the sum of the squared quotes 1.

    A second result of the formula is a penalty. Its entries are further rows, with quotes of 0.

    Attributes:
        loss: None for plain squares. It never applies to the penalty.
        quoted: The number of rows before the penalty's.
        quotes: Over their unit.
        quote_unit: A power of 2 near the largest quote.
        norm: The objective is half of the user's, over the square of this.
        loss_scale: In the user's units.
    """

    label = "objective"

    loss: Loss | None = field(metadata=STATIC)
    quoted: int = field(metadata=STATIC)
    quotes: Array
    quote_unit: Array
    norm: Array
    loss_scale: Array

    @property
    def is_quote(self) -> np.ndarray:
        return np.arange(len(self.quotes)) < self.quoted

    def rows(self, x: Array) -> Array:
        return jnp.concatenate(self.formula(self.numbers, x * self.unit)[:2]) / self.quote_unit - self.quotes

    def _squares(self, rows: Array) -> Array:
        return self.sample.weights * self.sample.mask_padding(rows) ** 2

    def _z(self, rows: Array) -> Array:
        """The argument of the loss. It is 0 for the penalty, so that its rows keep their full weight."""
        return where(self.is_quote, self._squares(rows), 0) * (self.norm / self.loss_scale) ** 2

    def total(self, rows: Array) -> Array:
        costs = self._squares(rows)
        if self.loss is not None:
            costs = where(self.is_quote, self.loss.rho(self._z(rows)) * (self.loss_scale / self.norm) ** 2, costs)
        return costs.sum() / 2

    def weights_at(self, rows: Array) -> Array:
        """The weights of plain squares that have the same gradient."""
        return self.sample.weights if self.loss is None else self.sample.weights * self.loss.weight(self._z(rows))

    def curvatures(self, rows: Array) -> Array:
        """For each quote that counts psi', the second derivative of its loss: 1 for plain squares. Otherwise 0."""
        counts = self.is_quote & (self.sample.weights > 0)
        return where(counts, jnp.ones_like(rows) if self.loss is None else self.loss.curvature(self._z(rows)), 0)

    def is_inlier(self, rows: Array) -> Array:
        return self.is_quote & (self.sample.weights > 0) & (self._z(rows) < 1)

    def mean_curvature(self, rows: Array) -> Array:
        count = (self.is_quote & (self.sample.weights > 0)).sum().astype(rows.dtype)
        return jnp.maximum(self.curvatures(rows).sum() / count, epsilon(rows))

    def information_weights(self, rows: Array) -> Array:
        """With these, J' W J is the expected Hessian. A quote's own residual does not enter its weight."""
        if self.loss is None:
            return self.sample.weights
        return self.sample.weights * where(self.is_quote, self.mean_curvature(rows), 1)

    def reported(self, value: Array) -> Array:
        return 2 * value * self.norm**2

    def rounding(self, value: Array, size: Array | float = 1.0) -> Array:
        """`size` is the weighted norm of the numbers that the rows are differences of.

        Errors of about 20 epsilons of that size change |r|^2 / 2 by their product with |r|, and by their own square.
        """
        eps = epsilon(value)
        return 10 * eps * (value + 3 * size * jnp.sqrt(value) + 100 * eps * size**2)

    def typical_slope(self, value: Array) -> Array:
        return jnp.sqrt(2 * value)

    def linearise(self, function: Linear, x: Array) -> tuple[Array, Any]:
        """The value and the Jacobian of a function of x, in the form that suits the size of this fit."""
        if is_large(self.quoted, len(x)):
            return linearise(function, x)
        value, matrix = with_jacobian(function, x, self.reverse)
        return value, Jacobian(matrix)

    def gram(self, x: Array) -> Array:
        """J' W J, with the `information_weights`."""
        rows, matrix = with_jacobian(self.rows, x, self.reverse)
        return Jacobian(self.sample.mask_padding(matrix)).gram(self.information_weights(rows))

    def expand(self, box: Box | None, x: Array) -> Expansion:
        rows, jacobian = self.linearise(self.rows, x)
        is_stored = isinstance(jacobian, Jacobian)
        if is_stored:
            jacobian = Jacobian(self.sample.mask_padding(jacobian.matrix))
        residuals = self.sample.mask_padding(rows)
        weights = curvatures = self.weights_at(rows)
        if self.loss is not None:
            curvatures = jnp.maximum(
                self.sample.weights * self.loss.curvature(self._z(rows)), _LEAST_CURVATURE * weights
            )
        value = self.total(rows)
        gradient = jacobian.transposed_times(weights * residuals)
        eps = epsilon(x)

        # A residual carries the rounding of its quote, and that of x. The last term serves a quote of 0.
        sizes = abs(self.quotes) + jacobian.row_sizes(abs(x)) + eps
        size = jnp.sqrt((weights * sizes**2).sum())
        counts = ((weights > 0) & self.is_quote).astype(x.dtype)
        of_residuals, of_sizes, response, quoted_response, lengths = jacobian.column_sizes(
            jnp.stack([weights * abs(residuals), weights * sizes, jnp.ones_like(rows), counts, jnp.sqrt(curvatures)])
        )
        # The goal is that the part of the residuals in the range of J be rounding, or sqrt(eps) of the whole. The
        # second leaves each parameter within sqrt(eps * rows) standard errors. Each parameter is also held to the
        # same goal over the rows that it moves.
        goal = Tolerance((eps * size) ** 2 / 2 + eps * value, eps * of_sizes + eps**0.5 * of_residuals)
        rounding = self.rounding(value, size)
        limit = Tolerance(rounding, eps**0.5 * (10 * of_residuals + of_sizes))

        def factor(curvatures: Array) -> Factor:
            root = jnp.sqrt(curvatures)
            return Factor.of(root[:, None] * jacobian.matrix, where(root > 0, weights / root, 0) * residuals)

        def times(v: Array) -> Array:
            return jacobian.transposed_times(curvatures * jacobian.times(v))

        model: Model
        if is_stored:
            model = factor(curvatures)
            information = model if self.loss is None else factor(self.information_weights(rows))
            is_exact = (counts * abs(residuals) <= _ROUNDINGS * eps * sizes.max()).all()
            extras = Extras(
                rows, response, quoted_response, information, jacobian.gram(counts), eps * of_sizes, is_exact
            )
        else:
            model = Plane.of(x, box, is_free(box, x, gradient, rounding), gradient, times, lengths)
            extras = Extras(rows, response, quoted_response)
        return Expansion(value, gradient, model, rounding, goal, limit, extras)
