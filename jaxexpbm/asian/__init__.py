"""Continuously averaged arithmetic Asian options under Black-Scholes."""

from jaxexpbm.asian._calibration import Calibration, calibrate
from jaxexpbm.asian._pricing import Greeks, greeks, implied_vol, price

__all__ = ["Calibration", "Greeks", "calibrate", "greeks", "implied_vol", "price"]
