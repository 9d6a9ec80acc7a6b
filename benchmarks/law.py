"""The law against a lognormal. Run as `python -m benchmarks.law`; set JAX_ENABLE_X64=1 for float64."""

from collections.abc import Callable

import jax
import numpy as np

import jaxexpbm as eb
from benchmarks.timing import Task, heading, lognormal_logpdf, medians, row, task

RNG = np.random.default_rng(0)
T, NU = 0.05, 2.0


def own_parameters(n: int, t_range: tuple[float, float] = (1e-4, 1), largest_m: float = 1) -> tuple[np.ndarray, ...]:
    """x, t and nu: log-uniform t, uniform nu t, and x from a lognormal near the law."""
    t, m = np.exp(RNG.uniform(*np.log(t_range), n)), RNG.uniform(-largest_m, largest_m, n)
    return t * np.expm1(2 * m) / (2 * m) * np.exp(np.sqrt(t / (1 + abs(m) / 4 + t)) * RNG.standard_normal(n)), t, m / t


def summed_gradient(function: Callable[..., jax.Array]) -> Callable:
    return jax.value_and_grad(lambda x, t, nu: function(x, t, nu).sum(), (1, 2))


def compare(name: str, n: int, ours: Task, baseline: Task, repeats: int = 15) -> None:
    time, unit = medians(ours, baseline, repeats=repeats)
    row(name, f"{n:.0e}", f"{time / n * 1e9:.0f}", f"{unit / n * 1e9:.1f}", f"{time / unit:.1f}")


def main() -> None:
    heading("Work", "Points", "ns a point", "Baseline, ns", "Ratio")
    n, key = 10**6, jax.random.key(0)
    x = np.array(eb.sample(key, T, NU, shape=n))
    baseline = task(lognormal_logpdf, x, -3.0, 0.25)
    compare("`logpdf`, shared", n, task(eb.logpdf, x, T, NU), baseline)
    compare("`logpdf`, shared, one far outlier", n, task(eb.logpdf, np.append(x[1:], 1e30), T, NU), baseline)
    compare("`cdf`, shared", n, task(eb.cdf, x, T, NU), baseline)
    compare("log-likelihood and gradient, shared", n, task(summed_gradient(eb.logpdf), x, T, NU), baseline)
    draw = task(lambda key, t, nu: eb.sample(key, t, nu, shape=n), key, T, NU)
    compare(
        "`sample`, shared, against `jax.random.lognormal`",
        n,
        draw,
        task(lambda key: jax.random.lognormal(key, shape=(n,)), key),
    )

    def against_own(name: str, function: Callable, args: tuple[np.ndarray, ...], repeats: int = 15) -> None:
        x, t = args[:2]
        compare(name, x.size, task(function, *args), task(lognormal_logpdf, x, np.log(t), np.sqrt(t)), repeats)

    args = own_parameters(10**5)
    against_own("`logpdf`, own", eb.logpdf, args)
    against_own("`cdf`, own", eb.cdf, args)
    against_own("log-likelihood and gradient, own", summed_gradient(eb.logpdf), args)
    against_own("`series.pdf`", eb.series.pdf, (RNG.uniform(0.2, 5, 10**5), RNG.uniform(0.5, 2, 10**5)))
    against_own("`logpdf`, own, t up to 10, drift up to 4", eb.logpdf, own_parameters(10**5, (1e-4, 10), 4))
    against_own("`logpdf`, own, t from 20 to 100", eb.logpdf, own_parameters(10**4, (20, 100)), 3)
    against_own("`cdf`, own, t from 20 to 100", eb.cdf, own_parameters(10**3, (20, 100)), 3)
    for size in (10**4, 10**6, 10**7):
        against_own("`logpdf`, own", eb.logpdf, own_parameters(size), 3)
    for size in (10**4, 10**5, 10**7):
        x = np.resize(x, size)
        compare("`logpdf`, shared", size, task(eb.logpdf, x, T, NU), task(lognormal_logpdf, x, -3.0, 0.25))

    spec = jax.ShapeDtypeStruct((10**7,), x.dtype)
    memory = jax.jit(summed_gradient(eb.logpdf)).lower(spec, spec, spec).compile().memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    print(f"\nValue and gradient at 1e7 points with their own parameters hold {total / 1e9:.1f} GB.")


if __name__ == "__main__":
    main()
