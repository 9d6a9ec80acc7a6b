"""Fit the law to synthetic claims whose sizes are known only up to a policy limit."""

import jax
import jax.numpy as jnp
import optax

import jaxexpbm as eb

SIGMA, MU = 0.6, 0.1


def law(params: jax.Array) -> eb.ExpFunctional:
    return eb.ExpFunctional.from_gbm(spot=1.0, mu=params[0], sigma=jnp.exp(params[1]), horizon=1.0)


def main(size: int = 5000) -> tuple[float, float]:
    truth, limit = jnp.array([MU, jnp.log(SIGMA)]), 1.25
    claims = law(truth).sample(jax.random.key(0), size)
    seen = claims[claims < limit]
    censored = size - seen.size

    @jax.jit
    @jax.value_and_grad
    def loss(params: jax.Array) -> jax.Array:
        # A censored claim contributes the probability of exceeding the limit.
        return -(law(params).logpdf(seen).sum() + censored * law(params).logsf(limit)) / size

    optimiser, params = optax.adam(optax.cosine_decay_schedule(0.1, 200)), jnp.array([0.0, -1.0])
    state = optimiser.init(params)
    for _ in range(200):
        updates, state = optimiser.update(loss(params)[1], state)
        params = optax.apply_updates(params, updates)

    mu, sigma = float(params[0]), float(jnp.exp(params[1]))
    print(f"{censored} of {size} claims are censored.")
    print(f"mu {mu:.3f} (true {MU}), sigma {sigma:.3f} (true {SIGMA})")
    return mu, sigma


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
