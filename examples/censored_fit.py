"""Fit the law to synthetic claims whose sizes are known only up to a policy limit."""

import jax
import jax.numpy as jnp

import jaxexpbm as eb

SIGMA, MU = 0.6, 0.1
LIMIT = 1.25


def law(mu: float, sigma: float) -> eb.ExpFunctional:
    return eb.ExpFunctional.from_gbm(spot=1.0, mu=mu, sigma=sigma, horizon=1.0)


def loglik(params: dict, paid: jax.Array) -> jax.Array:
    """A censored claim contributes the probability of exceeding the limit."""
    claim = law(**params)
    return jnp.where(paid < LIMIT, claim.logpdf(paid), claim.logsf(LIMIT))


def main(size: int = 5000) -> tuple[float, float]:
    paid = jnp.minimum(law(MU, SIGMA).sample(jax.random.key(0), size), LIMIT)
    result = eb.fit_model(loglik, {"mu": 0.0, "sigma": 0.4}, paid, bounds={"sigma": (0.01, None)})
    print(f"{(paid == LIMIT).sum()} of {size} claims are censored. The truth is mu = {MU} and sigma = {SIGMA}.")
    print(result)
    return float(result.params["mu"]), float(result.params["sigma"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
