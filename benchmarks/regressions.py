"""The main jobs against the last release, in turns. Run as `python -m benchmarks.regressions` in a git checkout."""

from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np

import jaxexpbm
from benchmarks.averages import HORIZON, simulate
from benchmarks.law import RNG, own_parameters, summed_gradient
from benchmarks.release import COMMIT, first_calls, released
from benchmarks.timing import Task, heading, medians, row, task

MONTHS = np.arange(1, 13) / 12
SUM, POINTS = "eb.LognormalSum(np.ones(12), np.r_[1:13] / 100)", "np.linspace(9, 15, 5000)"
FIRST_CALLS = {
    "`fit_averages`, 500 periods": f"eb.fit_averages({simulate(500).tolist()}, 1 / 12)",
    "`discrete.price` under `jit`": "jax.jit(eb.asian.discrete.price)(100.0, 100.0, np.arange(1, 13) / 12, 0.3)",
    "`logpdf` of a sum under `jit`, 5,000 points": f"jax.jit(eb.LognormalSum.logpdf)({SUM}, {POINTS})",
    "`cdf`, likewise": f"jax.jit(eb.LognormalSum.cdf)({SUM}, {POINTS})",
    "`ppf`, likewise": f"jax.jit(eb.LognormalSum.ppf)({SUM}, {POINTS} / 16)",
    "gradient of its `logpdf`, likewise": f"jax.jit(jax.grad(lambda law, x: law.logpdf(x).sum()))({SUM}, {POINTS})",
}


def jobs() -> dict[str, Callable[[ModuleType], Task]]:
    n = 10**5
    own, few = own_parameters(n), own_parameters(1000)
    q = RNG.uniform(size=n)
    options = RNG.uniform([70, 0.1, 0.1, 0], [140, 3, 0.8, 0.1], (n, 4)).T
    book = RNG.uniform(80, 120, 256), np.arange(1, 53) / 52, RNG.uniform(0.1, 0.8, 256)
    average = jaxexpbm.LognormalSum.from_gbm(100.0, 0.05, 0.3, MONTHS)
    draws = np.asarray(average.sample(jax.random.key(0), 10**6))
    averages = simulate(500)

    pension = jaxexpbm.LognormalSum.from_payments(1.0, np.arange(1, 481) / 12, 0.05, 0.2)
    costs = np.asarray(pension.sample(jax.random.key(0), 10**6))

    def of_sum(eb: ModuleType, x: np.ndarray, law: jaxexpbm.LognormalSum = average) -> Task:
        terms = (np.asarray(a, x.dtype) for a in (law.means, law.variances))
        return task(lambda x, *terms: eb.LognormalSum(*terms).logpdf(x), x, *terms)

    def likelihood(eb: ModuleType) -> Task:
        return task(
            jax.value_and_grad(lambda *args: eb.averages_logpdf(*args).sum(), (1, 2)), averages, 0.08, 0.4, HORIZON
        )

    return {
        "`logpdf`, own, 1e5 points": lambda eb: task(eb.logpdf, *own),
        "its gradient": lambda eb: task(summed_gradient(eb.logpdf), *own),
        "`cdf`": lambda eb: task(eb.cdf, *own),
        "`ppf`": lambda eb: task(eb.ppf, q, *own[1:]),
        "`asian.price`": lambda eb: task(eb.asian.price, 100.0, *options),
        "`logpdf`, own, 1e3 points": lambda eb: task(eb.logpdf, *few),
        "`series.pdf`, 1e5 points": lambda eb: task(eb.series.pdf, 5 * q + 0.2, 1 + own[1]),
        "`discrete.price`, 256 options of 52 fixings": lambda eb: task(eb.asian.discrete.price, 100.0, *book),
        "One option of 12 fixings": lambda eb: task(eb.asian.discrete.price, 100.0, 100.0, MONTHS, 0.3),
        "A sum's `logpdf`, 100 points of its body": lambda eb: of_sum(eb, np.clip(draws[:100], 80, 130)),
        "2,000 points": lambda eb: of_sum(eb, np.clip(draws[:2000], 80, 130)),
        "1e6 points": lambda eb: of_sum(eb, np.clip(draws, 80, 130)),
        "The same, of its own draws": lambda eb: of_sum(eb, draws),
        "Those in float32": lambda eb: of_sum(eb, draws.astype(np.float32)),
        "The draws of a pension of 480 payments, at 20%": lambda eb: of_sum(eb, costs, pension),
        "The pension's in float32": lambda eb: of_sum(eb, costs.astype(np.float32), pension),
        "`averages_logpdf` and its gradient, 500 periods": likelihood,
        "A warm `fit_averages`, 500 periods": lambda eb: lambda: eb.fit_averages(averages, HORIZON),
    }


def main() -> None:
    old = released()
    heading("Work", "ms", f"At {COMMIT}, ms", "Ratio")
    for name, job in jobs().items():
        tasks = job(jaxexpbm), job(old)
        repeats = max(11, int(0.5 / medians(*tasks, repeats=1).sum()))
        ours, theirs = medians(*tasks, repeats=repeats) * 1e3
        row(name, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}")
    for name, expression in FIRST_CALLS.items():
        ours, theirs = first_calls(expression) * 1e3
        row(f"The first {name}", f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
