"""The laws as NumPyro distributions. Needs the `numpyro` extra."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import broadcast_shape, promote, read
from jaxexpbm._calls.terms import aligned
from jaxexpbm._law import distribution
from jaxexpbm._sums import distribution as sums

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("jaxexpbm.numpyro needs NumPyro: install the extra jaxexpbm[numpyro].") from error

__all__ = ["ExpFunctional", "LognormalSum"]


class _Adapter(Distribution):
    """NumPyro's methods, from those of `_law`."""

    _law: Any

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        # `vmap` gives the parameters a further axis, of which NumPyro's own `batch_shape` may not know.
        law = self._law
        return law.sample(key, (*sample_shape, *law.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self._law.logpdf(value)

    def cdf(self, value: ArrayLike) -> Array:
        return self._law.cdf(value)

    def log_cdf(self, value: ArrayLike) -> Array:
        return self._law.logcdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._law.ppf(q)

    @property
    def mean(self) -> Array:
        return self._law.mean()

    @property
    def variance(self) -> Array:
        return self._law.var()


class ExpFunctional(_Adapter):
    """The law of `scale * A`, with reparameterised samples.

    Examples:
        >>> ExpFunctional(t=[0.1, 0.2], nu=1.0).batch_shape
        (2,)
    """

    arg_constraints = {"t": constraints.positive, "nu": constraints.real, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.positive
    reparametrized_params = ["t", "nu", "scale"]  # noqa: RUF012

    def __init__(
        self, t: ArrayLike, nu: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        parameters = read(t=t, nu=nu, scale=scale)
        self.t, self.nu, self.scale = promote(*parameters.values())
        super().__init__(broadcast_shape(parameters), validate_args=validate_args)

    @property
    def _law(self) -> distribution.ExpFunctional:
        return distribution.ExpFunctional(self.t, self.nu, self.scale)


class LognormalSum(_Adapter):
    """The law of `jaxexpbm.LognormalSum`, with reparameterised samples. The parameters' last axis runs over the terms.

    Its support starts at the sum of the terms of variance 0. Variances that fall give NaN.

    Examples:
        >>> LognormalSum.from_gbm(100.0, mu=0.05, sigma=[0.2, 0.3], times=[0.5, 0.75, 1.0]).batch_shape
        (2,)
    """

    arg_constraints = dict.fromkeys(("means", "variances"), constraints.independent(constraints.nonnegative, 1))
    reparametrized_params = ["means", "variances"]  # noqa: RUF012

    def __init__(self, means: ArrayLike, variances: ArrayLike, *, validate_args: bool | None = None) -> None:
        law = sums.LognormalSum(means, variances)
        self.means, variances = aligned(law._parameters, ("means", "variances")).values()
        # A term of mean 0 is padding, and may hold any variance.
        self.variances = jnp.where((self.means == 0) & ~((variances >= 0) & (variances < jnp.inf)), 0, variances)
        super().__init__(law.batch_shape, validate_args=validate_args)

    @classmethod
    def from_gbm(
        cls, spot: ArrayLike, mu: ArrayLike, sigma: ArrayLike, times: ArrayLike, weights: ArrayLike | None = None
    ) -> "LognormalSum":
        """As for `jaxexpbm.LognormalSum`. For a plan, pass the `means` and `variances` of its law."""
        law = sums.LognormalSum.from_gbm(spot, mu, sigma, times, weights)
        return cls(law.means, law.variances)

    @property
    def _law(self) -> sums.LognormalSum:
        return sums.LognormalSum.tree_unflatten(None, (self.means, self.variances))

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(jnp.where(self.variances == 0, self.means, 0).sum(-1))
