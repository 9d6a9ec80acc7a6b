"""Options on discrete fixings against QuantLib. Run as `python -m benchmarks.discrete`; needs the `benchmarks` extra.

The error is the largest over the first few options of the book, against `tools/sum_oracle.py`.
"""

import jax
import numpy as np
import QuantLib as ql

from benchmarks.timing import heading, medians, row, seconds, task, task32
from jaxexpbm.asian import discrete
from tools.sum_oracle import Sum

RNG = np.random.default_rng(0)
SPOT, RATE = 100.0, 0.05
OPTIONS, CHECKED = 256, 3
ENGINES = {
    "Choi": lambda process: ql.ChoiAsianEngine(process, 10, 8192),
    "Turnbull-Wakeman": ql.TurnbullWakemanAsianEngine,
}


def book(options: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Strikes, days of the fixings and volatilities: about a year of uneven dates, after up to a month's wait."""
    gaps = np.maximum(1, np.round(365 / n * RNG.uniform(0.7, 1.3, (options, n))))
    days = RNG.integers(0, 30, (options, 1)) + gaps.cumsum(1).astype(int)
    return RNG.uniform(80, 120, options), days, RNG.uniform(0.1, 0.8, options)


def quantlib(name: str, strike: float, days: np.ndarray, vol: float) -> ql.Instrument:
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, ql.Actual365Fixed())),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, ql.Actual365Fixed())),
    )
    dates = [today + day for day in days.tolist()]
    terms = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *terms)
    option.setPricingEngine(ENGINES[name](process))
    return option


def true_price(strike: float, days: np.ndarray, vol: float) -> float:
    times = days / 365
    law = Sum(SPOT * np.exp(RATE * times) / len(times), vol**2 * times, reach=9.0)
    return np.exp(law.log_option(strike, 1) - RATE * times[-1])


def against_quantlib(n: int) -> None:
    strike, days, vol = book(OPTIONS, n)
    checked = list(zip(strike, days, vol, strict=True))[:CHECKED]
    truth = np.array([true_price(*terms) for terms in checked])
    prices = task(discrete.price, SPOT, strike, days / 365, vol, RATE)
    ours = medians(prices, repeats=9)[0] / OPTIONS
    row(f"{n}", "`discrete.price`", f"{ours * 1e6:,.0f}", "1", f"{abs(prices()[:CHECKED] - truth).max():.0e}")
    single = task32(discrete.price, SPOT, strike, days / 365, vol, RATE)
    time, error = medians(single, repeats=9)[0] / OPTIONS, abs(single()[:CHECKED] - truth).max()
    row(f"{n}", "The same, in float32", f"{time * 1e6:,.0f}", f"{time / ours:.3g}", f"{error:.0e}")
    for name in ENGINES:
        options = [quantlib(name, *terms) for terms in checked]
        # The time is the engine's alone: the options are built beforehand.
        time = np.median([seconds(option.recalculate) for option in options * (1 if name == "Choi" else 50)])
        error = abs([option.NPV() for option in options] - truth).max()
        row(f"{n}", f"QuantLib, {name}", f"{time * 1e6:,.0f}", f"{time / ours:.3g}", f"{error:.0e}")


def total(*args: jax.Array) -> jax.Array:
    return discrete.price(*args[:-1], weights=args[-1]).sum()


def ratios(n: int) -> None:
    strike, days, vol = book(OPTIONS, n)
    args = SPOT, strike, days / 365, vol, RATE, 0.0, np.full(days.shape, 1 / n)
    price, gradient = medians(task(total, *args), task(jax.value_and_grad(total, range(7)), *args), repeats=5)
    strikes = (task(discrete.price, SPOT, k, days[0] / 365, 0.3, RATE) for k in (100.0, np.linspace(60, 160, 100)))
    one, hundred = medians(*strikes, repeats=101)
    row(f"{n}", f"{one * 1e6:,.0f}", f"{hundred / one:.1f}", f"{gradient / price:.1f}")


def main() -> None:
    heading("Fixings", "Pricer", "µs an option", "Ratio to ours", "Error")
    for n in (12, 52, 252):
        against_quantlib(n)
    heading("Fixings", "One option alone, µs", "100 strikes, against one", "The book's gradient, against its price")
    for n in (12, 52, 252):
        ratios(n)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
