"""Three prices whose volatilities come from one population, inferred with NUTS from their monthly averages alone.

The averages are simulated. Needs the `numpyro` extra.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, infer

import jaxexpbm as eb

MU = 0.05
SIGMAS = np.array([0.2, 0.3, 0.4])
MONTH = 1 / 12
STEPS_TO_A_MONTH = 100


def simulate(months: int) -> np.ndarray:
    """[series, month]."""
    step, sigma = MONTH / STEPS_TO_A_MONTH, SIGMAS[:, None]
    noise = np.random.default_rng(0).standard_normal((len(SIGMAS), months * STEPS_TO_A_MONTH))
    prices = 50 * np.exp(np.cumsum((MU - sigma**2 / 2) * step + sigma * np.sqrt(step) * noise, axis=1))
    return prices.reshape(len(SIGMAS), months, -1).mean(2)


def model(averages: np.ndarray) -> None:
    mu = numpyro.sample("mu", distributions.Normal(0, 0.2))
    typical = numpyro.sample("typical_log_sigma", distributions.Normal(np.log(0.3), 0.5))
    spread = numpyro.sample("spread", distributions.LogNormal(np.log(0.3), 0.5))
    with numpyro.plate("series", len(averages)):
        sigma = numpyro.sample("sigma", distributions.LogNormal(typical, spread))
    numpyro.factor("averages", eb.averages_logpdf(averages, mu, jnp.expand_dims(sigma, 1), MONTH).sum())


def main(months: int = 120, draws: int = 200) -> dict[str, jax.Array]:
    # NumPyro's default start is random, and may lie at a volatility of several hundred percent.
    kernel = infer.NUTS(model, init_strategy=infer.init_to_median)
    chain = infer.MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(1), simulate(months))
    print(f"true mu = {MU}, sigma = {SIGMAS}")
    chain.print_summary()
    return chain.get_samples()


if __name__ == "__main__":
    main()
