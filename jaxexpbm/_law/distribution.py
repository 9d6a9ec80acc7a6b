"""The law as an object."""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import broadcast_shape, promote, read
from jaxexpbm._calls.records import Distribution
from jaxexpbm._calls.staging import entry_point
from jaxexpbm._checks import advice
from jaxexpbm._engine.isolation import pointwise
from jaxexpbm._engine.programs import primals
from jaxexpbm._law import density, moments, quantiles
from jaxexpbm._numerics.special import nan_unless


@jax.jit
def _from_gbm(spot: ArrayLike, mu: ArrayLike, sigma: ArrayLike, horizon: ArrayLike) -> tuple[Array, Array, Array]:
    spot, mu, sigma, horizon = promote(spot, mu, sigma, horizon)
    t = pointwise(lambda sigma, horizon: nan_unless(sigma > 0, sigma**2 * horizon / 4))(sigma, horizon)
    return t, pointwise(lambda mu, sigma: 2 * mu / sigma**2 - 1)(mu, sigma), pointwise(jnp.divide)(spot, t)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class ExpFunctional(Distribution):
    """The law of `scale * A`, where A is the integral of `exp(2 (B_s + nu s))` over [0, t].

    It is a pytree with the leaves `t`, `nu` and `scale`, so it passes through `jit`, `vmap` and `grad`.
    A method that has a function of the same name is that function, with these parameters.

    Examples:
        >>> law = ExpFunctional.from_gbm(spot=100.0, mu=0.05, sigma=0.3, horizon=1.0)
        >>> print(f"{law.mean():.2f} {law.ppf(0.05):.2f}")
        102.54 76.34
    """

    t: ArrayLike
    nu: ArrayLike
    scale: ArrayLike
    _functions: ClassVar = ChainMap(vars(density), vars(moments), vars(quantiles))

    def __init__(self, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        given = {"t": t, "nu": nu, "scale": scale}
        self._labelled(given).__dict__.update(read(**given))

    @classmethod
    @entry_point
    def from_gbm(cls, spot: ArrayLike, mu: ArrayLike, sigma: ArrayLike, horizon: ArrayLike) -> "ExpFunctional":
        """The law of the average over [0, horizon] of a price with `dS = mu S dt + sigma S dW`, from `spot`.

        `spot`, `sigma` and `horizon` must be positive; otherwise the methods give NaN.
        """
        given = {"spot": spot, "mu": mu, "sigma": sigma, "horizon": horizon}
        arguments = read(**given)
        broadcast_shape(arguments)
        seen = primals(arguments)
        advice.on_signs(seen, "spot", "horizon")
        advice.on_volatility(seen, "sigma")
        advice.on_rates(seen, lambda: seen["horizon"], "mu")
        return cls(*_from_gbm(**arguments))._labelled(given)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return broadcast_shape(self._parameters)

    def moment(self, k: ArrayLike) -> Array:
        """The raw moment of real order k."""
        return self._at("moment", k=k)

    def laplace(self, p: ArrayLike) -> Array:
        """The Laplace transform at p."""
        return self._at("laplace", p=p)

    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Array:
        """Draws of the given shape, by default `batch_shape`."""
        return quantiles.sample(key, self.t, self.nu, self.scale, shape)
