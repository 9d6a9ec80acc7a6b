"""Two factors for an oil curve: calibrated to made-up volatilities at the money, and then used to price and hedge.

One factor reverts, so that a contract's volatility rises towards its expiry. The other moves the whole curve.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxexpbm as eb

EXPIRIES = np.arange(1, 25) / 12
FORWARDS = 70 - 3 * EXPIRIES
QUOTED = 0.205 + 0.19 * np.exp(-0.9 * EXPIRIES)  # the Black volatility of each contract, up to its expiry
CORRELATION = 0.1  # of the two factors. Volatilities alone can hardly tell it from the other parameters
SECOND_YEAR = np.s_[12:]


def covariance(params: dict, fixings: np.ndarray, expiries: np.ndarray) -> jax.Array:
    vols = jnp.stack([params["short"], params["long"]]) * np.ones((len(fixings), 1))
    reversion = jnp.stack([params["reversion"], 0])
    return eb.basket.covariance(fixings, vols, CORRELATION, expiries=expiries, reversion=reversion)


def black_vols(params: dict) -> jax.Array:
    return jnp.sqrt(jnp.diagonal(covariance(params, EXPIRIES, EXPIRIES)) / EXPIRIES)


def main() -> dict[str, float]:
    start = {"short": 0.3, "long": 0.2, "reversion": 1.0}
    fitted = eb.calibrate(lambda p: {"params": p}, start, QUOTED, pricer=black_vols, bounds=(0, None))
    print(fitted)

    # In a year, the right to buy the second year's contracts at today's price of that swap.
    forwards, expiries, in_a_year = FORWARDS[SECOND_YEAR], EXPIRIES[SECOND_YEAR], np.ones(12)

    def swaption(curve: jax.Array, params: dict) -> jax.Array:
        return eb.basket.price(curve, forwards.mean(), covariance(params, in_a_year, expiries))

    value, (deltas, vegas) = jax.value_and_grad(swaption, (0, 1))(forwards, fitted.params)
    as_quoted = np.outer(QUOTED[SECOND_YEAR], QUOTED[SECOND_YEAR])
    too_high = eb.basket.price(forwards, forwards.mean(), as_quoted)
    print(f"\nThe swaption is worth {value:.3f}. With each contract's quoted volatility it would be {too_high:.3f}.")
    print("To hedge a barrel, sell of each contract:", np.round(np.asarray(deltas, float), 4))
    print("Its slopes in the parameters:", {name: round(float(slope), 2) for name, slope in vegas.items()})

    moved = forwards * (1 + 0.02 * np.exp(1 - expiries))
    change = swaption(moved, fitted.params) - value
    left = change - deltas @ (moved - forwards)
    print(f"A rally of the near contracts moves it by {change:.4f}, and by {left:.4f} with the hedge.")
    return {
        "miss": float(abs(fitted.residuals).max()),
        "excess": float(too_high / value - 1),
        "left": float(left / change),
    }


if __name__ == "__main__":
    main()
