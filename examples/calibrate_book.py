"""Calibrate a volatility surface and a convenience yield to a synthetic book of Asian options.

The quotes are made here, from known parameters and noise. Needs the `examples` extra.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxexpbm as eb

SPOT, RATE = 80.0, 0.04
TRUTH = {"level": 0.32, "skew": -0.15, "smile": 0.5, "term": -0.03, "convenience": 0.06}


def main(strikes: int = 13, plot: Path = Path("calibration.png")) -> eb.Calibration:
    maturity, strike = (a.ravel() for a in np.meshgrid([0.5, 1.0, 2.0], np.linspace(65, 100, strikes), indexing="ij"))
    book = {"spot": SPOT, "strike": strike, "maturity": maturity, "rate": RATE, "is_call": strike >= SPOT}

    def model(p: dict) -> dict:
        k = jnp.log(strike / SPOT)
        return {
            **book,
            "vol": p["level"] + p["skew"] * k + p["smile"] * k**2 + p["term"] * maturity,
            "dividend": p["convenience"],
        }

    noise = 0.01 + 0.003 * np.asarray(clean := eb.asian.price(**model(TRUTH)))
    quotes = clean + noise * np.random.default_rng(0).standard_normal(strike.size)
    start = {**dict.fromkeys(TRUTH, 0.0), "level": 0.2}
    result = eb.calibrate(model, start, quotes, weights=noise**-2)

    print(f"A synthetic book of {strike.size} quotes. Converged: {result.converged}, in {result.steps} steps.")
    for name, truth in TRUTH.items():
        print(f"{name:12}{result.params[name]:8.4f}   (true {truth})")

    quoted = eb.asian.implied_vol(quotes, **book, dividend=result.params["convenience"])
    fitted = model(result.params)["vol"]
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for years in np.unique(maturity):
        rows = maturity == years
        (line,) = axes.plot(strike[rows], fitted[rows], label=f"maturity {years:g}")
        axes.plot(strike[rows], quoted[rows], "o", color=line.get_color(), markersize=4)
    axes.set(
        xlabel="strike", ylabel="implied volatility", title="Synthetic quotes (dots) and the fitted surface (lines)"
    )
    axes.legend(frameon=False)
    figure.savefig(plot, dpi=110)
    print(f"Saved {plot}")
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
