"""A year of monthly options on futures, with a volatility for each contract, against SciPy's finite differences.

Run as `python -m benchmarks.futures_book`. Needs the `benchmarks` extra.
"""

import jax
import numpy as np
from scipy import optimize

import jaxexpbm as eb
from benchmarks.timing import heading, medians, row, seconds, task
from examples.monthly_strip import CONTRACTS, DAYS, FORWARDS, book, true_vols
from jaxexpbm.asian import discrete

BOUNDS = (0.05, 1.5)
# The last two contracts share a volatility, since twelve months determine no more than twelve.
SHARED = np.minimum(np.arange(len(CONTRACTS)), len(CONTRACTS) - 2)


def model(vols: jax.Array) -> dict:
    return book(vols[SHARED], FORWARDS, DAYS[0])


def prices(vols: jax.Array) -> jax.Array:
    return discrete.on_futures(**model(vols))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    truth = true_vols(DAYS[0])[:-1]
    start = np.full_like(truth, 0.3)

    def first_prices() -> np.ndarray:
        return np.asarray(prices(truth))

    compiling_prices = seconds(first_prices)
    quotes = first_prices() + 0.01 * np.random.default_rng(0).standard_normal(3 * len(truth))

    def ours() -> jax.Array:
        return eb.calibrate(model, start, quotes, pricer=discrete.on_futures, bounds=BOUNDS).params

    def scipy() -> np.ndarray:
        return optimize.least_squares(lambda vols: np.asarray(prices(vols)) - quotes, start, bounds=BOUNDS).x

    first = [compiling_prices + seconds(fit) for fit in (ours, scipy)]
    warm = medians(ours, scipy, repeats=3)
    heading("36 options, 12 volatilities", "calibrate", "SciPy", "Ratio")
    for name, (own, peer) in {"First fit": first, "Warm fit": warm}.items():
        row(name, f"{own:.2f} s", f"{peer:.2f} s", f"{own / peer:.2f}")
    print(f"\nThe two fits differ by {abs(ours() - scipy()).max():.0e}.")
    jacobian, gradient = medians(task(jax.jacfwd(prices), start), task(jax.grad(lambda v: prices(v).sum()), start))
    print(f"The Jacobian takes {jacobian:.3f} s, or {jacobian / gradient:.2f} gradients.")
