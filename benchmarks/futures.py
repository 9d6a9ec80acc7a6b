"""Monthly averages across a futures roll, against two moments and QuantLib. Run as `python -m benchmarks.futures`.

The error is the largest on the first few puts of the book, over the price, against `tools/chain_oracle.py`.
"""

import jax
import numpy as np
import QuantLib as ql

from benchmarks import closed_forms
from benchmarks.jobs import monthly_options
from benchmarks.timing import heading, medians, row, seconds, task, task32
from jaxexpbm.asian import discrete
from tools import chain_oracle

OPTIONS, CHECKED = 240, 4
DECAY = 0.3


def exact(
    forwards: jax.Array, strike: jax.Array, fixings: jax.Array, vols: jax.Array, expiries: jax.Array
) -> jax.Array:
    return discrete.on_futures(forwards, strike, fixings, vols, is_call=False, expiries=expiries, decay=DECAY)


def two_moments(forwards: jax.Array, strike: jax.Array, *terms: jax.Array) -> jax.Array:
    return closed_forms.two_moments(forwards, strike, closed_forms.futures_covariance(*terms, DECAY))


def choi(forwards: np.ndarray, strike: float, matrix: np.ndarray, weights: np.ndarray) -> ql.Instrument:
    """A basket of one asset for each fixing, with its whole variance in a year."""
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    deviations = np.sqrt(np.diag(matrix))
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    surfaces = (ql.BlackConstantVol(today, ql.NullCalendar(), s, ql.Actual365Fixed()) for s in deviations)
    processes = [
        ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(forward)), no_rate, ql.BlackVolTermStructureHandle(surface))
        for forward, surface in zip(forwards, surfaces, strict=True)
    ]
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.Array(weights.tolist()))
    option = ql.BasketOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(
        ql.ChoiBasketEngine(processes, ql.Matrix((matrix / np.outer(deviations, deviations)).tolist()), 10, 8192)
    )
    return option


def main() -> None:
    terms = forwards, strike, fixings, vols, _ = monthly_options(OPTIONS)
    checked = list(zip(*terms, strict=True))[:CHECKED]
    truth = np.array([chain_oracle.put(*chain_oracle.of_futures(f, *rest, DECAY), k) for f, k, *rest in checked])
    tasks = {
        "`discrete.on_futures`": task(exact, *terms),
        "The same, in float32": task32(exact, *terms),
        "Its value and gradient": task(jax.value_and_grad(lambda *a: exact(*a).sum(), range(5)), *terms),
        "Two moments, jitted": task(two_moments, *terms),
        "`discrete.price` on the same dates": task(discrete.price, forwards[:, 0], strike, fixings, vols[:, 0]),
    }
    times = medians(*tasks.values(), repeats=7) / OPTIONS
    heading("Pricer", "µs an option", "Ratio to `on_futures`", "Error")
    for (name, run), time, is_checked in zip(tasks.items(), times, (True, True, False, True, False), strict=True):
        error = f"{abs(run()[:CHECKED] / truth - 1).max():.0e}" if is_checked else ""
        row(name, f"{time * 1e6:,.0f}", f"{time / times[0]:.3g}", error)
    weights = np.full(fixings.shape[1], 1 / fixings.shape[1])
    options = [
        choi(f, k, np.asarray(closed_forms.futures_covariance(*rest, DECAY)), weights) for f, k, *rest in checked
    ]
    time = np.median([seconds(option.recalculate) for option in options * 3])
    error = abs([option.NPV() for option in options] / truth - 1).max()
    row("QuantLib, `ChoiBasketEngine`", f"{time * 1e6:,.0f}", f"{time / times[0]:.3g}", f"{error:.0e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
