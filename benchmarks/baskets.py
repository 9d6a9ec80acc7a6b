"""Spreads of two monthly averages, against Kirk's formula and QuantLib. Run as `python -m benchmarks.baskets`.

The error is the largest on the first few puts of the book, over the gross forward, against `tools/basket_oracle.py`.
"""

import functools

import jax
import numpy as np

from benchmarks import closed_forms
from benchmarks.futures import choi
from benchmarks.jobs import monthly_spreads
from benchmarks.timing import heading, medians, row, seconds, task, task32
from jaxexpbm import basket
from tools import basket_oracle

OPTIONS, CHECKED = 240, 6


def main() -> None:
    *book, weights = monthly_spreads(OPTIONS)
    checked = list(zip(*book, strict=True))[:CHECKED]
    truth = np.array([basket_oracle.put(weights * f, c, k, nodes=(40, 7)) for f, k, c in checked])
    gross = abs(weights * book[0][:CHECKED]).sum(-1)

    def error(prices: np.ndarray) -> str:
        return f"{(abs(np.asarray(prices)[:CHECKED] - truth) / gross).max():.0e}"

    exact = functools.partial(basket.price, is_call=False, weights=weights)
    tasks = {
        "`basket.price`": task(exact, *book),
        "The same, in float32": task32(functools.partial(exact, weights=np.float32(weights)), *book),
        "Its value and gradient": task(jax.value_and_grad(lambda *a: exact(*a).sum(), range(3)), *book),
        "Kirk's formula on two moments, jitted": task(functools.partial(closed_forms.kirk, weights=weights), *book),
    }
    times = medians(*tasks.values(), repeats=7) / OPTIONS
    heading("Pricer", "µs an option", "Ratio to `basket.price`", "Error")
    for (name, run), time in zip(tasks.items(), times, strict=True):
        row(name, f"{time * 1e6:,.0f}", f"{time / times[0]:.3g}", "" if "gradient" in name else error(run()))
    options = [choi(*option, weights) for option in checked]
    time = np.median([seconds(option.recalculate) for option in options * 3])
    prices = np.array([option.NPV() for option in options])
    row("QuantLib, `ChoiBasketEngine`", f"{time * 1e6:,.0f}", f"{time / times[0]:.3g}", error(prices))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
