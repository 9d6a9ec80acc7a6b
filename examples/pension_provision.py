"""The 99.5% provision for a pension beside the lognormal guess, and a retiree's chance of outliving a fund.

The fund follows dF = mu F dt + sigma F dW. A payment at time s costs 1 / F_s today. The provision is a quantile of the
sum of those costs, and a fund runs out when it started below the cost of the payments so far.
"""

import jax
import numpy as np
from jax.scipy.special import gammainc, ndtri

import jaxexpbm as eb

MU = 0.05
SIGMAS = np.array([0.05, 0.10, 0.15, 0.20])
LEVEL = 0.995
AGE, PENSION, INDEXATION = 65, 1.0, 0.02
MODAL_AGE, DISPERSION = 88.0, 10.0  # of an illustrative Gompertz law of mortality
YEARS = 45
SPENDING = 0.05  # a year, over the fund at retirement


def survival(times: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp((AGE - MODAL_AGE) / DISPERSION) * np.expm1(times / DISPERSION))


def provisions() -> tuple[np.ndarray, np.ndarray]:
    """The exact provisions and the guesses, in years of pension."""
    times = np.arange(1, 12 * YEARS + 1) / 12
    payments = PENSION / 12 * survival(times) * np.exp(INDEXATION * times)
    cost = eb.LognormalSum.from_payments(payments, times, MU, SIGMAS[:, None])

    exact = np.asarray(cost.ppf(LEVEL))
    mean = np.asarray(cost.mean())
    variance = np.log1p((np.asarray(cost.std()) / mean) ** 2)
    guess = mean * np.exp(np.sqrt(variance) * float(ndtri(LEVEL)) - variance / 2)
    print(f"volatility      mean     exact  lognormal  its chance of ruin (aim: {1 - LEVEL:.2%})")
    for row in zip(SIGMAS, mean, exact, guess, cost.sf(guess), strict=True):
        print("{:10.0%}{:10.2f}{:10.2f}{:11.2f}{:11.2%}".format(*row))
    return exact, guess


def chances_of_ruin() -> tuple[np.ndarray, np.ndarray]:
    """Exact, for a withdrawal in the middle of each year of life; and by Milevsky and Robinson (2005)."""
    times = np.arange(YEARS) + 0.5
    # Row k is the plan of someone who lives to make k + 1 withdrawals.
    plans = eb.LognormalSum.from_payments(SPENDING * np.tri(YEARS), times, MU, SIGMAS[:, None, None])
    exact = np.asarray(plans.sf(1.0)) @ -np.diff(survival(times), append=0)

    # They take the cost as reciprocal gamma, and the lifetime as exponential, with the same median.
    median = DISPERSION * np.log1p(np.log(2) * np.exp((MODAL_AGE - AGE) / DISPERSION))
    mortality = np.log(2) / median
    scale = (SIGMAS**2 + mortality) / 2
    guess = np.asarray(gammainc((MU + 2 * mortality) / scale - 1, SPENDING / scale))
    print(f"\nThe chance of outliving a fund that pays out {SPENDING:.0%} of its start each year")
    print("volatility     exact  reciprocal gamma")
    for row in zip(SIGMAS, exact, guess, strict=True):
        print("{:10.0%}{:10.2%}{:18.2%}".format(*row))
    return exact, guess


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    provisions()
    chances_of_ruin()
