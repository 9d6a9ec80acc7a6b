"""How far options on monthly and daily fixings lie from the continuously averaged one, by simulation."""

import jax
import numpy as np

import jaxexpbm as eb

SPOT, STRIKE, VOL, RATE = 100.0, 100.0, 0.3, 0.05  # a one-year call
STEPS = 1008
SCHEDULES = {"monthly": 12, "daily": 252}


def main(paths: int = 200_000) -> dict[str, tuple[float, float]]:
    """Returns each schedule's excess over the continuous price, and its standard error."""
    rng, price = np.random.default_rng(0), np.full(paths, SPOT)
    continuous, averages = np.zeros(paths), {name: np.zeros(paths) for name in SCHEDULES}
    for step in range(1, STEPS + 1):
        before = price
        price = price * np.exp((RATE - VOL**2 / 2) / STEPS + VOL / np.sqrt(STEPS) * rng.standard_normal(paths))
        continuous += (before + price) / (2 * STEPS)
        for name, fixings in SCHEDULES.items():
            if step % (STEPS // fixings) == 0:
                averages[name] += price / fixings

    exact = float(eb.asian.price(SPOT, STRIKE, 1.0, VOL, RATE))
    print(f"continuous  {exact:.4f}")
    excess = {}
    for name, average in averages.items():
        # Both payoffs are taken on the same paths, so most of the noise cancels.
        gap = np.exp(-RATE) * (np.maximum(average - STRIKE, 0) - np.maximum(continuous - STRIKE, 0))
        excess[name] = gap.mean(), gap.std() / np.sqrt(paths)
        print(f"{name:10}  {exact + gap.mean():.4f} +- {excess[name][1]:.4f}  ({gap.mean() / exact:+.2%})")
    return excess


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
