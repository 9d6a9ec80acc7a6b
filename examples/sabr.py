"""Calls under lognormal SABR by exact simulation, beside a fine-step simulation.

dF = sigma F dW and d sigma = alpha sigma dZ, with correlation rho. Given the final volatility and the
integrated variance, log F is normal, so each path needs one normal draw and one draw of the bridge.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import jaxexpbm as eb

SIGMA, ALPHA, RHO, MATURITY = 0.25, 0.8, -0.5, 1.0
STRIKES = np.array([0.8, 1.0, 1.2])  # over the forward


def exact_payoffs(paths: int) -> np.ndarray:
    """Each path's Black price, given its volatility."""
    first, second = jax.random.split(jax.random.key(0))
    t = ALPHA**2 * MATURITY
    b = jnp.sqrt(t) * jax.random.normal(first, (paths, 1)) - t / 2
    variance = (SIGMA / ALPHA) ** 2 * eb.bridge.sample(second, b, t)
    forward = jnp.exp(RHO * SIGMA / ALPHA * jnp.expm1(b) - RHO**2 * variance / 2)
    deviation = jnp.sqrt((1 - RHO**2) * variance)
    d = jnp.log(forward / STRIKES[None]) / deviation + deviation / 2
    return np.asarray(forward * ndtr(d) - STRIKES[None] * ndtr(d - deviation))


def stepped_payoffs(paths: int, steps: int) -> np.ndarray:
    rng, dt = np.random.default_rng(0), MATURITY / steps
    log_forward, sigma = np.zeros(paths), np.full(paths, SIGMA)
    for _ in range(steps):
        dz, independent = np.sqrt(dt) * rng.standard_normal((2, paths))
        log_forward += sigma * (RHO * dz + np.sqrt(1 - RHO**2) * independent) - sigma**2 * dt / 2
        sigma *= np.exp(ALPHA * dz - ALPHA**2 * dt / 2)
    return np.maximum(np.exp(log_forward)[:, None] - STRIKES, 0)


def main(paths: int = 200_000, steps: int = 500) -> np.ndarray:
    """Returns the differences in standard errors."""
    payoffs = exact_payoffs(paths), stepped_payoffs(paths, steps)
    means, errors = [p.mean(0) for p in payoffs], [p.std(0) / np.sqrt(paths) for p in payoffs]
    print(f"strike{'exact':>21}{f'{steps} steps':>21}")
    for i, strike in enumerate(STRIKES):
        print(
            f"{strike:6.2f}", *(f"  {mean[i]:.5f} +- {error[i]:.5f}" for mean, error in zip(means, errors, strict=True))
        )
    return (means[0] - means[1]) / np.hypot(*errors)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
