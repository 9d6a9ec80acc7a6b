"""Arithmetic Asian options under Black-Scholes: averaged continuously here, and over fixings in `discrete`."""

from jaxexpbm._options.pricing import Greeks, greeks, implied_vol, price
from jaxexpbm.asian import discrete

__all__ = ["Greeks", "discrete", "greeks", "implied_vol", "price"]
