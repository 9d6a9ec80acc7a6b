"""Exact prices and smiles of SABR, for the normal model (beta = 0) and the shifted lognormal (beta = 1).

    dF = sigma (F + shift)^beta dW,        d sigma = volvol sigma dZ,        dW dZ = rho dt,        sigma_0 = alpha

The range is `volvol^2 expiry <= 12` and `abs(rho) <= 0.999`. Beyond it the result is NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import broadcast_shape, promote
from jaxexpbm._calls.public import Rewrite, public
from jaxexpbm._calls.staging import Staged, entry_point
from jaxexpbm._calls.terms import Arguments, by_members, on_aligned
from jaxexpbm._checks import sabr as checks
from jaxexpbm._checks.options import OWN_PRICERS, is_flag
from jaxexpbm._checks.sabr import PARAMETERS
from jaxexpbm._engine.batches import map_searches
from jaxexpbm._engine.programs import primals
from jaxexpbm._estimation.results import Calibration
from jaxexpbm._fitting import smiles
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm._options.payoff import sign_of
from jaxexpbm._sabr.smile import Market, Smile

__all__ = ["black_vol", "fit", "normal_vol", "price"]

_TIMES = ("expiry",)


def _for_model(known: int | None, arrays: Arguments) -> Arguments:
    """A beta that Python can see selects a program with that model alone. A NaN among the betas still gives NaN."""
    if known is None:
        return arrays
    return arrays | {"beta": known, "forward": jnp.where(arrays["beta"] == known, arrays["forward"], jnp.nan)}


@functools.cache
def _with_beta(known: int | None) -> Rewrite:
    return lambda arguments: _for_model(known, dict(zip(arguments, promote(*arguments.values()), strict=True)))


def _check_price(arguments: Arguments) -> Rewrite:
    return _with_beta(checks.check_model(arguments))


def _check_vol(arguments: Arguments, is_black: bool = False) -> Rewrite:
    rewrite = _check_price(arguments)
    checks.check_support(arguments, "strike", is_black=is_black)
    return rewrite


@public(_check_price, times=_TIMES)
def price(
    forward: Any,
    strike: Any,
    expiry: Any,
    alpha: Any,
    beta: Any,
    rho: Any,
    volvol: Any,
    *,
    is_call: Any = True,
    shift: Any = 0.0,
    discount: Any = 1.0,
) -> Array:
    """The price of a European option. A call less its put is always the discounted forward less the strike.

    Args:
        forward: The forward now. For beta = 0 it may be negative.
        strike: The strike.
        expiry: In years.
        alpha: The volatility now: absolute for beta = 0, and relative to `forward + shift` for beta = 1.
        beta: 0 or 1.
        rho: The correlation of the forward with its volatility.
        volvol: The volatility of the volatility.
        is_call: True or 1 for a call; False, 0 or -1 for a put.
        shift: What is added to the forward and the strike in the lognormal model.
        discount: The discount factor to the payment, or a swaption's annuity.

    Raises:
        ValueError: For any other beta. Under `jit` the result is NaN instead.

    Examples:
        >>> print(f"{price(4.35, 4.0, expiry=10.0, alpha=0.68, beta=0, rho=-0.0286, volvol=0.3691):.4f}")
        1.1392
    """
    value = Smile(Market(forward, strike, expiry, beta, shift), alpha, rho, volvol).price(sign_of(is_call))
    return nan_unless(is_flag(is_call) & (discount >= 0) & (discount < jnp.inf), discount * value)


@public(_check_vol, times=_TIMES)
def normal_vol(
    forward: Any, strike: Any, expiry: Any, alpha: Any, beta: Any, rho: Any, volvol: Any, *, shift: Any = 0.0
) -> Array:
    """The volatility at which Bachelier's formula gives `price`, whose arguments it takes.

    Examples:
        >>> print(f"{1e4 * normal_vol(0.03, 0.04, expiry=30.0, alpha=0.0058, beta=0, rho=0.55, volvol=0.35):.1f} bp")
        75.7 bp
    """
    return Smile(Market(forward, strike, expiry, beta, shift), alpha, rho, volvol).normal_vol()


@public(functools.partial(_check_vol, is_black=True), times=_TIMES)
def black_vol(
    forward: Any, strike: Any, expiry: Any, alpha: Any, beta: Any, rho: Any, volvol: Any, *, shift: Any = 0.0
) -> Array:
    """The volatility at which Black's formula, on the shifted forward and strike, gives `price`. NaN if none does.

    Examples:
        >>> print(f"{black_vol(1000.0, 1000.0, expiry=1.0, alpha=0.2, beta=1, rho=-0.75, volvol=1.0):.4f}")
        0.1935
    """
    return Smile(Market(forward, strike, expiry, beta, shift), alpha, rho, volvol).black_vol()


@functools.cache
def _fit(known_beta: int | None, is_black: bool, match_atm: bool) -> Callable[[dict[str, Any]], Calibration]:
    def one(smile: dict[str, Array]) -> Calibration:
        smile = _for_model(known_beta, smile)
        market = Market(smile["forward"], smile["strikes"], smile["expiry"], smile["beta"], smile["shift"])
        held = {name: smile[name] for name in PARAMETERS if name in smile}
        return smiles.fit(smiles.Quotes(market, smile["vols"], smile["weights"], held), is_black, match_atm)

    def each(**arguments: Array) -> Calibration:
        shape = broadcast_shape(arguments, checks.PER_QUOTE)
        if not shape:
            return one(arguments)

        def flat(a: Array) -> Array:
            quotes = a.shape[len(shape) :]
            return jnp.broadcast_to(a, shape + quotes).reshape(math.prod(shape), *quotes)

        results = map_searches(one, jax.tree.map(flat, arguments))
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)

    # A known beta has one method, so a NaN or a failed fit is final.
    return Staged(
        functools.partial(on_aligned, by_members(each, checks.PER_QUOTE), checks.PER_QUOTE),
        is_final=known_beta is not None,
    )


@entry_point
def fit(
    forward: ArrayLike,
    strikes: ArrayLike,
    expiry: ArrayLike,
    beta: ArrayLike,
    *,
    normal_vols: ArrayLike | None = None,
    black_vols: ArrayLike | None = None,
    shift: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    volvol: ArrayLike | None = None,
    match_atm: bool = False,
) -> Calibration:
    """Fit `alpha`, `rho` and `volvol` to each smile, by least squares on the quoted volatilities.

    The last axis of `strikes`, the volatilities and `weights` runs over one smile. Their other axes run over smiles,
    and broadcast with the remaining arguments. The residuals are model less quote, and NaN for a missing quote.

    Args:
        forward: The forward of each smile.
        strikes: The strikes themselves, not their distances from the forward.
        expiry: In years.
        beta: 0 or 1.
        normal_vols: Bachelier volatilities, such as 0.01 for 100 basis points. NaN or a mask marks a missing quote.
        black_vols: Or Black volatilities, of the shifted forward.
        shift: As for `price`.
        weights: Of the squared errors; 1 by default.
        alpha: `None` to estimate it; else its value, which is held. The result's `params` include held ones.
        rho: Likewise.
        volvol: Likewise.
        match_atm: Whether to choose `alpha` so that the quote at the forward is reproduced to rounding.

    Raises:
        ValueError: For a bad quote or weight, or strikes in percent or as distances, naming it. Also for a single
            smile with fewer strikes quoted than parameters to estimate, or without the quote that `match_atm` needs.
            Among many such a smile gets NaN and `converged=False`, as any bad one does under `jit`.

    Examples:
        >>> strikes = [0.02, 0.025, 0.03, 0.035, 0.04]
        >>> quotes = normal_vol(0.03, strikes, 5.0, alpha=0.009, beta=0, rho=0.3, volvol=0.4)
        >>> print(f"{fit(0.03, strikes, 5.0, beta=0, normal_vols=quotes).params['volvol']:.3f}")
        0.400
    """
    if (normal_vols is None) == (black_vols is None):
        raise TypeError("Pass the quotes as normal_vols or as black_vols, and not both.")
    name, vols = ("normal_vols", normal_vols) if black_vols is None else ("black_vols", black_vols)
    given = {"forward": forward, "strikes": strikes, "expiry": expiry, "beta": beta, "shift": shift, name: vols}
    if match_atm and alpha is not None:
        raise ValueError("match_atm chooses alpha, so alpha cannot be held too.")
    held = {key: value for key, value in zip(PARAMETERS, (alpha, rho, volvol), strict=True) if value is not None}
    arguments = checks.read_smiles(name, given | held | {"weights": 1.0 if weights is None else weights}, match_atm)
    return _fit(checks.check_model(primals(arguments)), black_vols is not None, bool(match_atm))(arguments)


OWN_PRICERS.extend([price, normal_vol, black_vol])
