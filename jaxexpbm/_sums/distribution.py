"""The law of a sum as an object."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls import draws
from jaxexpbm._calls.arguments import broadcast_shape, read
from jaxexpbm._calls.records import Law
from jaxexpbm._calls.staging import own_transfers
from jaxexpbm._calls.terms import aligned, count_terms, over_terms
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import with_rank_promotion
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm._sums import functions

_PER_TERM = ("means", "variances", "times", "weights")


@functools.cache
def _public(function: Callable[..., Array]) -> Callable[..., Array]:
    run = over_terms(function, _PER_TERM)
    return lambda **given: run(read(**given))


@jax.jit
def _from_gbm(arguments: dict[str, Any]) -> tuple[Array, Array]:
    given = aligned(arguments, _PER_TERM)
    spot, mu, sigma = (given[name][..., None] for name in ("spot", "mu", "sigma"))
    weights = given.get("weights", 1 / given["times"].shape[-1])
    times = where((weights == 0) & ~jnp.isfinite(given["times"]), 0, given["times"])
    is_sound = (sigma >= 0) & ((weights == 0) | (times >= 0))
    return nan_unless(is_sound, weights * spot * jnp.exp(mu * times)), sigma**2 * times


@functools.partial(jax.jit, static_argnums=1)
@with_rank_promotion
def _sample(key: Array, shape: tuple[int, ...], parameters: dict[str, Any]) -> Array:
    return functions.sample(key, shape, **aligned(parameters, _PER_TERM))


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class LognormalSum(Law):
    """The law of the sum of `means[i] * exp(W(variances[i]) - variances[i] / 2)`, for one Brownian motion W.

    It is a pytree with the leaves `means` and `variances`. Their last axis runs over the terms, and their other
    axes broadcast with the argument of a method. Probabilities and prices have absolute accuracy. A logarithm or a
    quantile is NaN so far in a tail that it would not have three digits.

    Args:
        means: Not negative. A term of mean 0 is ignored, whatever its variance, and so pads a ragged batch.
        variances: The variance of each term's logarithm. They must not fall, or the methods give NaN. A term of
            variance 0 is a constant.

    Examples:
        >>> law = LognormalSum.from_gbm(spot=100.0, mu=0.05, sigma=0.3, times=[0.25, 0.5, 0.75, 1.0])
        >>> print(f"{law.mean():.2f} {law.ppf(0.05):.2f}")
        103.18 72.28
    """

    means: ArrayLike
    variances: ArrayLike

    def __init__(self, means: ArrayLike, variances: ArrayLike) -> None:
        given = {"means": means, "variances": variances}
        parameters = read(**given)
        count_terms(parameters, _PER_TERM)
        self._labelled(given).__dict__.update(parameters)

    @classmethod
    @own_transfers
    def from_gbm(
        cls, spot: ArrayLike, mu: ArrayLike, sigma: ArrayLike, times: ArrayLike, weights: ArrayLike | None = None
    ) -> "LognormalSum":
        """The law of the weighted sum, at `times`, of a price with `dS = mu S dt + sigma S dW`, from `spot`.

        The times are in order and not negative. The weights default to 1 / n, and are used as given.
        """
        given = {"spot": spot, "mu": mu, "sigma": sigma, "times": times}
        given |= {} if weights is None else {"weights": weights}
        return cls(*_from_gbm(read(**given)))._labelled(given)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters, without the axis of the terms."""
        return broadcast_shape(self._parameters, _PER_TERM)

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return self._at(_public(functions.pdf), x=x)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log-density."""
        return self._at(_public(functions.logpdf), x=x)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of at most x."""
        return self._at(_public(functions.cdf), x=x)

    def logcdf(self, x: ArrayLike) -> Array:
        """The logarithm of `cdf`."""
        return self._at(_public(functions.logcdf), x=x)

    def sf(self, x: ArrayLike) -> Array:
        """The probability of more than x."""
        return self._at(_public(functions.sf), x=x)

    def logsf(self, x: ArrayLike) -> Array:
        """The logarithm of `sf`."""
        return self._at(_public(functions.logsf), x=x)

    def ppf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return self._at(_public(functions.ppf), q=q)

    def isf(self, q: ArrayLike) -> Array:
        """The inverse of `sf`."""
        return self._at(_public(functions.isf), q=q)

    def stop_loss(self, x: ArrayLike) -> Array:
        """`E (X - x)+`: the undiscounted price of a call."""
        return self._at(_public(functions.stop_loss), x=x)

    def mean(self) -> Array:
        """The mean."""
        return self._at(_public(functions.mean))

    def var(self) -> Array:
        """The variance."""
        return self._at(_public(functions.var))

    def std(self) -> Array:
        """The standard deviation."""
        return self._at(_public(functions.std))

    @own_transfers
    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Array:
        """Exact draws of the given shape, by default `batch_shape`, differentiable in the parameters."""
        draws.check_key(key)
        return _sample(key, draws.sample_shape(shape, self.batch_shape), self._parameters)
