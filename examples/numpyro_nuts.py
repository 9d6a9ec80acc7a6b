"""Recover the drift and volatility of a price from synthetic time averages, with NUTS. Needs the `numpyro` extra."""

import jax
import numpyro
from numpyro import distributions, infer

import jaxexpbm as eb
from jaxexpbm.numpyro import ExpFunctional

MU, SIGMA = 0.1, 0.4


def model(averages: jax.Array) -> None:
    mu = numpyro.sample("mu", distributions.Normal(0, 0.5))
    sigma = numpyro.sample("sigma", distributions.Uniform(0.05, 2))
    law = eb.ExpFunctional.from_gbm(spot=1.0, mu=mu, sigma=sigma, horizon=1.0)
    with numpyro.plate("years", len(averages)):
        numpyro.sample("average", ExpFunctional(law.t, law.nu, law.scale), obs=averages)


def main(size: int = 500, draws: int = 1000) -> tuple[dict[str, jax.Array], int]:
    """Returns the posterior draws and the number of divergences."""
    averages = eb.ExpFunctional.from_gbm(1.0, MU, SIGMA, 1.0).sample(jax.random.key(0), size)
    chain = infer.MCMC(infer.NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(1), averages, extra_fields=("diverging",))
    print(f"true mu = {MU}, sigma = {SIGMA}")
    chain.print_summary()
    return chain.get_samples(), int(chain.get_extra_fields()["diverging"].sum())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
