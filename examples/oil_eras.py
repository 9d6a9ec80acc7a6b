"""Does the volatility of oil differ between eras? A likelihood of one's own, on monthly average prices.

The data are those of `fit_oil_volatility.py`: West Texas Intermediate, from the U.S. Energy Information Administration,
as the `arch` package ships them. Needs the `examples` extra.
"""

import jax
import numpy as np
from arch.data import wti
from jax.scipy.stats import chi2

import jaxexpbm as eb

FIRST_YEARS = np.array([1986, 1992, 1998, 2008, 2010, 2015])  # of the eras


def loglik(params: dict, averages: np.ndarray, era: np.ndarray) -> jax.Array:
    return eb.averages_logpdf(averages, params["mu"], params["sigma"][era], horizon=1 / 12)


def main() -> tuple[eb.FitResult, float]:
    # The last month is incomplete.
    monthly = wti.load().iloc[:, 0].resample("MS").mean().iloc[:-1]
    averages = monthly.to_numpy()
    era = np.searchsorted(FIRST_YEARS, monthly.index.year, side="right") - 1

    constant = eb.fit_averages(averages, horizon=1 / 12)
    start = {"mu": constant.params["mu"], "sigma": np.full(len(FIRST_YEARS), constant.params["sigma"])}
    by_era = eb.fit_model(loglik, start, averages, era, bounds={"sigma": (0.01, None)}, robust=True)
    if not (constant.converged and by_era.converged):
        raise RuntimeError("A fit did not converge.")

    print(f"WTI crude oil, {len(averages)} monthly averages. The errors by era are sandwich errors.\n")
    print(f"all years   volatility {constant.params['sigma']:.3f}")
    for year, sigma, error in zip(FIRST_YEARS, by_era.params["sigma"], by_era.stderr["sigma"], strict=True):
        print(f"from {year}   volatility {sigma:.3f} +- {error:.3f}")
    statistic = 2 * (by_era.loglik - constant.loglik)
    freedom = len(FIRST_YEARS) - 1
    p_value = float(chi2.sf(statistic, freedom))
    print(f"\nLikelihood ratio: {statistic:.1f} on {freedom} degrees of freedom, p = {p_value:.1e}.")
    print("The eras were chosen with hindsight, and oil's price jumps. Both make this p too small.")
    return by_era, p_value


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
