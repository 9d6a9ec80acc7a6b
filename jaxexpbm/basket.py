"""Options on sums of lognormal prices with any covariance and any signs: baskets, spreads and their averages."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._baskets import covariances, kernels
from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._calls.public import Rewrite, public
from jaxexpbm._calls.terms import Arguments
from jaxexpbm._checks import baskets as checks
from jaxexpbm._checks.options import OWN_PRICERS, has_expired, is_flag
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.isolation import pointwise
from jaxexpbm._numerics.special import nan_unless, quotient
from jaxexpbm._options.payoff import sign_of

__all__ = ["covariance", "price"]

ArrayLike = Any  # numbers, lists, arrays or pandas objects; the body of a function receives arrays

_product = pointwise(jnp.multiply)


@public(
    checks.check_price, per_term=checks.OF_PRICE, points=("strike", "discount", "is_call"), explain=checks.explain_price
)
def price(
    forwards: ArrayLike,
    strike: ArrayLike,
    covariance: ArrayLike,
    discount: ArrayLike = 1.0,
    *,
    is_call: ArrayLike = True,
    weights: ArrayLike | None = None,
) -> Array:
    """The price of an option on `sum(weights * forwards * exp(X - diag(covariance) / 2))`, for a centred normal X.

    The error is below 1e-7 of `sum(abs(weights * forwards))`, or 2e-5 in float32. A price that cannot be given so
    accurately is NaN, with a warning outside `jit`.

    Args:
        forwards: [..., term]. For a past fixing, its value.
        strike: Of any sign. Strikes on one law share its work.
        covariance: [..., term, term], of the logarithms. It may be singular, and a past fixing has variance 0.
        discount: The discount factor to the payment.
        is_call: True or 1 for a call; False, 0 or -1 for a put.
        weights: [..., term], of any sign; 1 / n by default. A term of weight 0 may hold NaN.

    Raises:
        ValueError: For more than 2,000 terms, or a covariance that is not symmetric and positive semi-definite. Under
            `jit` such a covariance gives NaN instead.

    Examples:
        >>> print(f"{price([65.0, 60.0], 5.0, [[0.09, 0.08], [0.08, 0.09]], weights=[1, -1]):.3f}")
        3.573
    """
    weights = jnp.full_like(forwards, 1 / forwards.shape[-1]) if weights is None else weights
    has_weight = weights != 0
    in_use = has_weight[..., None] & has_weight[..., None, :]
    valid = covariances.is_covariance(where(in_use, covariance, 0))
    covariance = where(in_use | jnp.isfinite(covariance), covariance, 0)
    covariance = (covariance + covariance.mT) / 2
    amounts = weights * where(has_weight | jnp.isfinite(forwards), forwards, 0)
    gross = lax.stop_gradient(abs(amounts).sum(-1))
    valid &= jnp.isfinite(gross) & is_flag(is_call) & (discount >= 0) & (discount < jnp.inf)
    excess = strike - amounts.sum(-1)

    # The sum cannot pass its known part downwards if no random amount is negative, nor upwards if none is positive.
    random = where(jnp.diagonal(covariance, axis1=-2, axis2=-1) > 0, amounts, 0)
    reach = excess + random.sum(-1)
    is_decided = ((reach <= 0) & (random >= 0).all(-1)) | ((reach >= 0) & (random <= 0).all(-1)) | jnp.isinf(strike)
    unit = where(gross > 0, gross, 1)
    x = quotient(where(is_decided, 0, excess), unit)
    time_value = kernels.time_value(quotient(amounts, unit[..., None]), covariance, x, valid & ~is_decided)
    sign = sign_of(is_call)
    intrinsic = where((excess < 0) == (sign > 0), -sign * excess, 0)
    return _product(discount, nan_unless(valid, intrinsic + unit * where(is_decided, 0, time_value)))


def _with_unit_diagonal(arguments: Arguments) -> Arguments:
    """One number is the correlation of each pair of factors."""
    correlation = arguments["correlation"]
    return arguments | {"correlation": where(np.eye(correlation.shape[-1], dtype=bool), 1, correlation)}


def _check_covariance(arguments: Arguments) -> Rewrite | None:
    checks.check_covariance(arguments)
    return None if arguments["correlation"] is None or shape_of(arguments["correlation"]) else _with_unit_diagonal


@public(_check_covariance, per_term=checks.OF_COVARIANCE, times=("fixings",))
def covariance(
    fixings: ArrayLike,
    vols: ArrayLike,
    correlation: ArrayLike | None = None,
    *,
    expiries: ArrayLike | None = None,
    reversion: ArrayLike = 0.0,
) -> Array:
    """The covariance of log prices, each observed at its fixing, under a model of correlated factors.

    The model is `dF_i / F_i = sum_f vols[i, f] exp(-reversion[f] (expiries[i] - s)) dW_f`.

    Args:
        fixings: [..., term]: years from now, in any order. A term that is past or now gets variance 0.
        vols: [..., term, factor], of any sign. Those of past terms are ignored.
        correlation: [..., factor, factor], or one number for every pair. By default the factors are independent.
        expiries: [..., term]: of the contract that each fixing observes. By default the fixings, as for a spot price.
        reversion: [..., factor]: the rate, per year, at which a factor's effect falls with the time to expiry.

    Raises:
        ValueError: For a correlation outside [-1, 1] or not positive semi-definite, and for a fixing more than five
            days after its expiry. Under `jit` the result is NaN instead.

    Examples:
        >>> print(covariance([0.5, 1.0], [[0.2, 0.0], [0.0, 0.3]], correlation=0.5).round(3))
        [[0.02  0.015]
         [0.015 0.09 ]]
    """
    expiries = fixings if expiries is None else expiries
    is_diagonal = np.eye(vols.shape[-1], dtype=bool)
    if correlation is None:
        correlation, valid = jnp.asarray(is_diagonal, vols.dtype), jnp.asarray(True)
    else:
        valid = covariances.is_covariance(correlation)
        valid &= (abs(where(is_diagonal, correlation, 1) - 1) <= checks.slack(correlation)).all((-2, -1))
    is_past = fixings <= 0
    valid &= (is_past | ~has_expired(fixings, expiries)).all(-1)
    # A term that lacks a number is NaN in its own row and column alone, so that a weight of 0 can drop it.
    is_known = is_past | (jnp.isfinite(fixings + expiries) & jnp.isfinite(vols).all(-1))
    is_random = is_known & ~is_past
    times, expiries = (where(is_random, a, 0) for a in (fixings, expiries))
    matrix = covariances.of_factors(times, where(is_random[..., None], vols, 0), correlation, expiries, reversion)
    return nan_unless(valid[..., None, None] & is_known[..., None] & is_known[..., None, :], matrix)


OWN_PRICERS.append(price)
