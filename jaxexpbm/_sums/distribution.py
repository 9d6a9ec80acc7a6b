"""The law of a sum as an object."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import broadcast_shape, read
from jaxexpbm._calls.padding import with_padded_terms
from jaxexpbm._calls.records import Distribution
from jaxexpbm._calls.staging import entry_point
from jaxexpbm._calls.terms import aligned, count_terms, on_aligned
from jaxexpbm._checks import draws
from jaxexpbm._checks.sums import check_terms
from jaxexpbm._engine.isolation import memberwise
from jaxexpbm._engine.programs import bounded_jit, primals, with_rank_promotion
from jaxexpbm._engine.resizing import resized
from jaxexpbm._engine.sharding import in_mesh_of
from jaxexpbm._sums import functions, plans
from jaxexpbm._sums.functions import PER_TERM

_PER_TERM_OF_PLAN = ("payments", "deposits", "times", "mu", "sigma")


@functools.partial(bounded_jit, static=2)
def _terms(function: Callable[..., plans.Terms], per_term: tuple[str, ...], arguments: dict[str, Any]) -> plans.Terms:
    with in_mesh_of(arguments):
        return on_aligned(function, per_term, arguments)


@functools.partial(bounded_jit, static=1)
@with_rank_promotion
def _sample(shape: tuple[int, ...], key: Array, parameters: dict[str, Any]) -> Array:
    terms = aligned(parameters, PER_TERM).values()
    means, variances = (lax.expand_dims(a, range(len(shape) + 1 - a.ndim)) for a in terms)
    return memberwise(lambda means, variances, key: functions.sample(key, shape, means, variances), len(shape), [2])(
        means, variances, key
    )


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class LognormalSum(Distribution):
    """The law of the sum of `means[i] * exp(W(variances[i]) - variances[i] / 2)`, for one Brownian motion W.

    It is a pytree with the leaves `means` and `variances`. Their last axis runs over the terms, and their other
    axes broadcast with the argument of a method. Densities, tails and prices have relative accuracy, down to a
    probability of 1e-50, or 1e-20 in float32. Far beyond that they are 0, and logarithms and quantiles are NaN.

    Args:
        means: Not negative. A term of mean 0 is ignored, whatever its variance, and so pads a ragged batch.
        variances: The variance of each term's logarithm. They must not fall, or the methods give NaN, with a warning
            outside `jit`. A term of variance 0 is a constant.

    Examples:
        >>> law = LognormalSum.from_gbm(spot=100.0, mu=0.05, sigma=0.3, times=[0.25, 0.5, 0.75, 1.0])
        >>> print(f"{law.mean():.2f} {law.ppf(0.05):.2f}")
        103.18 72.28
    """

    means: ArrayLike
    variances: ArrayLike
    _functions = vars(functions)

    def __init__(self, means: ArrayLike, variances: ArrayLike) -> None:
        given = {"means": means, "variances": variances}
        parameters = read(PER_TERM, **given)
        count_terms(parameters, PER_TERM)
        check_terms(primals(parameters), "means", "variances")
        self._labelled(given, PER_TERM).__dict__.update(parameters)

    @classmethod
    @entry_point
    def _of(cls, function: Callable, per_term: tuple[str, ...], amounts: str, **given: Any) -> "LognormalSum":
        arguments = read(per_term, **given)
        count = count_terms(arguments, per_term)
        check_terms(primals(arguments), amounts, "times")
        # The terms of deposits come in reverse order, so their padding must go first to end up last.
        padded = with_padded_terms(arguments, per_term, amounts, at_start=function is plans.of_deposits)
        terms = [resized(a, count) for a in _terms(function, per_term, padded)]
        return cls.tree_unflatten(None, terms)._labelled(given, per_term)

    @classmethod
    def from_gbm(
        cls, spot: ArrayLike, mu: ArrayLike, sigma: ArrayLike, times: ArrayLike, weights: ArrayLike | None = None
    ) -> "LognormalSum":
        """The law of the weighted sum, at `times`, of a price with `dS = mu S dt + sigma S dW`, from `spot`.

        The times are in order and not negative. The weights default to 1 / n, and are used as given.
        """
        given = {"spot": spot, "mu": mu, "sigma": sigma, "times": times}
        given |= {} if weights is None else {"weights": weights}
        return cls._of(plans.of_price, ("times", "weights"), "weights", **given)

    @classmethod
    def from_payments(cls, payments: ArrayLike, times: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> "LognormalSum":
        """The cost today of payments out of a fund with `dF = mu F dt + sigma F dW`.

        A fund that starts above this cost makes all the payments, so `sf(fund)` is the chance of ruin.

        Args:
            payments: Not negative. The last axis of all four arguments runs over the payments.
            times: From now, in calendar order.
            mu: The expected return during the period that ends at each payment, or one for all.
            sigma: The volatility, likewise.

        Examples:
            >>> cost = LognormalSum.from_payments(1.0, range(1, 21), mu=0.05, sigma=0.1)
            >>> print(f"{cost.mean():.3f} {cost.sf(20.0):.4f}")
            13.493 0.0437
        """
        given = {"payments": payments, "times": times, "mu": mu, "sigma": sigma}
        return cls._of(plans.of_payments, _PER_TERM_OF_PLAN, "payments", **given)

    @classmethod
    def from_deposits(
        cls, deposits: ArrayLike, times: ArrayLike, end: ArrayLike, mu: ArrayLike, sigma: ArrayLike
    ) -> "LognormalSum":
        """The value at `end` of deposits into a fund with `dF = mu F dt + sigma F dW`.

        Args:
            deposits: Not negative. The last axis of all arguments but `end` runs over the deposits.
            times: In calendar order, and not after the end.
            end: The time of the valuation.
            mu: The expected return during the period that begins at each deposit, or one for all.
            sigma: The volatility, likewise.

        Examples:
            >>> fund = LognormalSum.from_deposits(1.0, [0, 1, 2], end=3, mu=0.05, sigma=[0.2, 0.15, 0.1])
            >>> print(f"{fund.mean():.3f}")
            3.318
        """
        given = {"deposits": deposits, "times": times, "end": end, "mu": mu, "sigma": sigma}
        return cls._of(plans.of_deposits, _PER_TERM_OF_PLAN, "deposits", **given)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters, without the axis of the terms."""
        return broadcast_shape(self._parameters, PER_TERM)

    @entry_point
    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Array:
        """Exact draws of the given shape, by default `batch_shape`, differentiable in the parameters."""
        draws.check_key(key)
        parameters = with_padded_terms(self._parameters, PER_TERM, "means")
        return _sample(draws.sample_shape(shape, self.batch_shape), key, parameters)
