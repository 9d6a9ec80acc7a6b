"""The exact results beside the usual approximations. Run as `python -m benchmarks.exactness`; needs SciPy."""

import jax
import numpy as np
from scipy import linalg
from scipy.special import ndtr, ndtri

import jaxexpbm as eb
from benchmarks.timing import heading, row
from jaxexpbm.asian import discrete


def report(job: str, approximation: str, exact: float, approximate: float) -> None:
    row(job, approximation, f"{exact:.5g}", f"{approximate:.5g}", f"{approximate / exact - 1:+.3%}")


def put(job: str, strike: float, fixings: np.ndarray, vol: float) -> None:
    """On a price of 80 without drift, against the lognormal with the same two moments."""
    deviation = np.sqrt(np.log(np.exp(vol**2 * np.minimum.outer(fixings, fixings)).mean()))
    d = np.log(80 / strike) / deviation + deviation / 2
    exact = discrete.price(80.0, strike, fixings, vol, is_call=False)
    report(job, "Two moments", float(exact), strike * ndtr(deviation - d) - 80 * ndtr(-d))


def provision(sigma: float) -> None:
    cost = eb.LognormalSum.from_payments(1.0, np.arange(1, 31), 0.05, sigma)
    mean = float(cost.mean())
    variance = np.log1p((float(cost.std()) / mean) ** 2)
    guess = mean * np.exp(np.sqrt(variance) * ndtri(0.995) - variance / 2)
    report(f"The 99.5% provision for 30 yearly payments, at {sigma:.0%}", "Two moments", float(cost.ppf(0.995)), guess)


def smile(expiry: float, alpha: float = 0.0058, rho: float = 0.55, volvol: float = 0.35) -> None:
    exact = eb.sabr.normal_vol(0.03, 0.06, expiry, alpha, 0, rho, volvol)
    z = volvol / alpha * (0.03 - 0.06)
    distance = np.log((np.sqrt(1 - 2 * rho * z + z * z) + z - rho) / (1 - rho))
    hagan = alpha * z / distance * (1 + (2 - 3 * rho**2) * volvol**2 * expiry / 24)
    report(f"SABR's normal volatility in bp, 300 bp out, expiry {expiry:g}", "Hagan", 1e4 * float(exact), 1e4 * hagan)


def working_covariance(n: int) -> np.ndarray:
    """Of the changes of the log average, over a period's variance."""
    return linalg.toeplitz(np.r_[2 / 3, 1 / 6, np.zeros(n - 2)])


def averages(variance: float, n: int = 300, steps: int = 200) -> None:
    """A simulated series with this variance to a period, against Working's Gaussian MA(1) model."""
    log_prices = np.cumsum(np.sqrt(variance / steps) * np.random.default_rng(0).standard_normal(n * steps))
    series = np.exp(log_prices).reshape(n, steps).mean(1)
    changes = np.diff(np.log(series))
    precision = np.linalg.inv(working_covariance(n - 1))
    misses = changes - precision.sum(0) @ changes / precision.sum()
    exact = eb.fit_averages(series, 1.0).params["sigma"]
    job = f"`sigma^2 horizon` = {variance:g}"
    report(
        f"The fitted `sigma`, at {job}", "Gaussian MA(1)", float(exact), np.sqrt(misses @ precision @ misses / (n - 1))
    )

    covariance = working_covariance(n)[-1, :-1]
    weights = precision @ covariance
    quantile = np.exp(weights @ changes + ndtri(0.99) * np.sqrt(variance * (2 / 3 - weights @ covariance)))
    exact = eb.averages_forecast(series, variance / 2, np.sqrt(variance), 1.0, 0.99) / series[-1]
    report(f"The next average's 99% quantile over the last, at {job}", "Gaussian MA(1)", float(exact), quantile)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    heading("Job", "Approximation", "Exact", "Approximate", "Its error")
    put("A month's average in a year, at the money, at 30%", 80, 1 + np.arange(20) / 252, 0.3)
    put("A year's average, at the money, at 30%", 80, np.arange(1, 21) / 20, 0.3)
    put("The same, with a strike 25% lower", 60, np.arange(1, 21) / 20, 0.3)
    put("Five years' average, at the money, at 50%", 80, np.arange(1, 21) / 4, 0.5)
    for sigma in (0.05, 0.2):
        provision(sigma)
    for expiry in (1, 30):
        smile(expiry)
    for variance in (0.013, 1.0):
        averages(variance)
