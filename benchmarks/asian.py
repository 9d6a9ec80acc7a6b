"""Asian options against QuantLib and a multiprecision inversion. Run as `python -m benchmarks.asian`.

The error is the largest on Linetsky's (2004) seven calls. Needs the `benchmarks` extra.
"""

from collections.abc import Callable

import jax
import mpmath as mp
import numpy as np
import QuantLib as ql

import jaxexpbm as eb
from benchmarks.timing import heading, medians, row, seconds, task, task32

Pricer = Callable[[float, float, float, float, float], float]

# spot, strike, maturity, vol, rate; and Linetsky's price
CASES = np.array(
    [
        (2.0, 2, 1, 0.10, 0.02, 0.0559860415),
        (2.0, 2, 1, 0.30, 0.18, 0.2183875466),
        (2.0, 2, 2, 0.25, 0.0125, 0.1722687410),
        (1.9, 2, 1, 0.50, 0.05, 0.1931737903),
        (2.0, 2, 1, 0.50, 0.05, 0.2464156905),
        (2.1, 2, 1, 0.50, 0.05, 0.3062203648),
        (2.0, 2, 2, 0.50, 0.05, 0.3500952190),
    ]
)


def quantlib(name: str) -> Pricer:
    """One process and one engine serve every option; only their quotes change."""
    today, day_count = ql.Date(1, 1, 2025), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    quotes = [ql.SimpleQuote(1.0) for _ in range(3)]
    spot_handle, vol_handle, rate_handle = map(ql.QuoteHandle, quotes)
    process = ql.BlackScholesProcess(
        spot_handle,
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate_handle, day_count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol_handle, day_count)),
    )
    levy = name == "Levy"
    engine = (
        ql.ContinuousArithmeticAsianLevyEngine(process, ql.QuoteHandle(ql.SimpleQuote(0.0)), today)
        if levy
        else ql.ChoiAsianEngine(process, 10.0, 2**10)
    )

    def price(spot: float, strike: float, maturity: float, vol: float, rate: float) -> float:
        for quote, value in zip(quotes, (spot, vol, rate), strict=True):
            quote.setValue(value)
        days = round(360 * maturity)
        terms = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + days)
        if levy:
            option = ql.ContinuousAveragingAsianOption(ql.Average.Arithmetic, *terms)
        else:
            # Choi's engine takes fixings. Midpoints of equal periods stand for the continuous average.
            fixings = [today + round(days * (k + 0.5) / 12) for k in range(12)]
            option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, *terms)
        option.setPricingEngine(engine)
        return option.NPV()

    return price


def geman_yor(spot: float, strike: float, maturity: float, vol: float, rate: float) -> float:
    """Talbot's inversion of the Laplace transform in t of E(A - x)+."""
    with mp.workdps(30):
        t, nu = mp.mpf(vol) ** 2 * maturity / 4, 2 * rate / mp.mpf(vol) ** 2 - 1
        z = spot / (2 * strike * t)

        def transform(q: mp.mpc) -> mp.mpc:
            mu = mp.sqrt(2 * q + nu**2)
            a, b = (mu + nu) / 2, (mu - nu) / 2
            return (
                z ** (b - 1)
                * mp.exp(-z)
                * mp.gammaprod([a], [mu + 1])
                * mp.hyp1f1(a + 2, mu + 1, z)
                / (4 * b * (b - 1))
            )

        return float(mp.exp(-rate * maturity) * spot / t * mp.invertlaplace(transform, t, method="talbot"))


def main() -> None:
    rng, n = np.random.default_rng(0), 10**4
    book = np.stack(
        [
            np.full(n, 100.0),
            rng.uniform(70, 140, n),
            rng.integers(36, 1080, n) / 360,
            rng.uniform(0.1, 0.8, n),
            rng.uniform(0.001, 0.1, n),
        ]
    )
    levy, listed = quantlib("Levy"), book.T.tolist()
    tasks = task(eb.asian.price, *book), task(lambda *a: (eb.asian.price(*a), eb.asian.greeks(*a)), *book)
    tasks += task32(eb.asian.price, *book), lambda: sum(levy(*option) for option in listed)
    ours, with_greeks, single, by_levy = medians(*tasks) / n
    alone = medians(lambda: eb.asian.price(*listed[0]), repeats=1000)[0]

    def report(name: str, time: float, prices: np.ndarray | None) -> None:
        error = "" if prices is None else f"{abs(prices - CASES[:, 5]).max():.0e}"
        row(name, f"{time * 1e6:.3g}", f"{time / ours:.3g}", error)

    heading("Pricer", "µs an option", "Ratio to `price`", "Error")
    report("`asian.price`", ours, eb.asian.price(*CASES.T[:5]))
    report("The same, in float32", single, np.asarray(task32(eb.asian.price, *CASES.T[:5])()))
    report("`asian.price` and `asian.greeks`", with_greeks, None)
    report("`asian.price`, one call for each option", alone, None)
    report("QuantLib, Levy", by_levy, np.array([levy(*case) for case in CASES[:, :5].tolist()]))
    for name, pricer, options in [
        ("QuantLib, Choi, 12 fixings", quantlib("Choi"), book.T[:5]),
        ("Geman-Yor in mpmath, 30 digits", geman_yor, CASES[:, :5]),
    ]:
        time = seconds(lambda pricer=pricer, options=options: [pricer(*option) for option in options.tolist()])
        report(name, time / len(options), np.array([pricer(*case) for case in CASES[:, :5].tolist()]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
