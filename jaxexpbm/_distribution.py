"""The law as an object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm import _law, _moments, _quantiles
from jaxexpbm._inputs import as_array, nan_unless, promote


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class ExpFunctional:
    """The law of `scale * A`, where A is the integral of `exp(2 (B_s + nu s))` over [0, t].

    It is a pytree with the leaves `t`, `nu` and `scale`, so it passes through `jit`, `vmap` and `grad`.
    Each method is the function of the same name, with these parameters.

    Examples:
        >>> law = ExpFunctional.from_gbm(spot=100.0, mu=0.05, sigma=0.3, horizon=1.0)
        >>> print(f"{law.mean():.2f} {law.ppf(0.05):.2f}")
        102.54 76.34
    """

    t: ArrayLike
    nu: ArrayLike
    scale: ArrayLike

    def __init__(self, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.__dict__.update(t=as_array(t), nu=as_array(nu), scale=as_array(scale))

    @classmethod
    def from_gbm(cls, spot: ArrayLike, mu: ArrayLike, sigma: ArrayLike, horizon: ArrayLike) -> "ExpFunctional":
        """The law of the average over [0, horizon] of a price with `dS = mu S dt + sigma S dW`, from `spot`.

        `spot`, `sigma` and `horizon` must be positive; otherwise the methods give NaN.
        """
        spot, mu, sigma, horizon = promote(spot, mu, sigma, horizon)
        t = nan_unless(sigma > 0, sigma**2 * horizon / 4)
        return cls(t, 2 * mu / sigma**2 - 1, spot / t)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, ArrayLike]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ("t", "nu", "scale")], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> "ExpFunctional":
        # JAX rebuilds pytrees with leaves that are no arrays, so this must not convert them.
        law = object.__new__(cls)
        law.__dict__.update(zip(("t", "nu", "scale"), leaves, strict=True))
        return law

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return jnp.broadcast_shapes(jnp.shape(self.t), jnp.shape(self.nu), jnp.shape(self.scale))

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return _law.pdf(x, self.t, self.nu, self.scale)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log-density."""
        return _law.logpdf(x, self.t, self.nu, self.scale)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of at most x."""
        return _law.cdf(x, self.t, self.nu, self.scale)

    def logcdf(self, x: ArrayLike) -> Array:
        """The logarithm of `cdf`."""
        return _law.logcdf(x, self.t, self.nu, self.scale)

    def sf(self, x: ArrayLike) -> Array:
        """The probability of more than x."""
        return _law.sf(x, self.t, self.nu, self.scale)

    def logsf(self, x: ArrayLike) -> Array:
        """The logarithm of `sf`."""
        return _law.logsf(x, self.t, self.nu, self.scale)

    def ppf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return _quantiles.ppf(q, self.t, self.nu, self.scale)

    def isf(self, q: ArrayLike) -> Array:
        """The inverse of `sf`."""
        return _quantiles.isf(q, self.t, self.nu, self.scale)

    def mean(self) -> Array:
        """The mean."""
        return _moments.mean(self.t, self.nu, self.scale)

    def var(self) -> Array:
        """The variance."""
        return _moments.var(self.t, self.nu, self.scale)

    def moment(self, k: ArrayLike) -> Array:
        """The raw moment of real order k."""
        return _moments.moment(k, self.t, self.nu, self.scale)

    def laplace(self, p: ArrayLike) -> Array:
        """The Laplace transform at p."""
        return _moments.laplace(p, self.t, self.nu, self.scale)

    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Array:
        """Draws of the given shape, by default `batch_shape`."""
        return _quantiles.sample(key, self.t, self.nu, self.scale, shape)
