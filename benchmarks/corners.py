"""The slow corners, and the memory of large gradients. Run as `python -m benchmarks.corners`."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxexpbm as eb
from benchmarks.closed_forms import lognormal_logpdf
from benchmarks.jobs import KEY, MANY, RNG, Job, density, own_parameters, table, with_gradient
from benchmarks.timing import heading, medians, row, task, task32
from jaxexpbm.asian import discrete


def slow_jobs() -> Iterator[Job]:
    yield density("`logpdf`, t from 20 to 100", eb.logpdf, *own_parameters(10**4, (20, 100), 1))
    yield density("`cdf`, t from 20 to 100", eb.cdf, *own_parameters(10**3, (20, 100), 1))
    _, t, nu = own_parameters(10**4, (1e-3, 1), 1)
    yield density("`laplace`, t up to 1", eb.laplace, RNG.uniform(0.1, 10, t.size), t, nu)
    yield density("`moment`, t up to 1", eb.moment, RNG.uniform(0.1, 3, t.size), t, nu)
    smiles = RNG.uniform([0.1, 0.1, -0.8, 0.2], [10, 0.4, 0.5, 0.9], (200, 1, 4)).transpose(2, 0, 1)
    prices = lambda k, t, alpha, *rest: eb.sabr.price(1.0, k, t, alpha, 1, *rest), np.geomspace(0.5, 2, 17), *smiles
    peer = lognormal_logpdf, *own_parameters(200 * 17)[[0, 1, 1]]
    yield Job("`sabr.price`, lognormal, in smiles of 17", 200 * 17, prices, "Lognormal `logpdf`", peer)
    law = eb.LognormalSum.from_payments(1.0, np.arange(1, 481) / 12, 0.05, 0.2)
    x, terms = np.asarray(law.sample(KEY, MANY)), jax.tree.map(np.asarray, law)
    peer = lognormal_logpdf, x, 5.0, 0.5
    yield Job("`logpdf` of 480 payments at 20%", MANY, (eb.LognormalSum.logpdf, terms, x), "Lognormal `logpdf`", peer)


def hard_books() -> None:
    """Books of 64 strikes with a law each, against as many equal steps at a total variance of 0.09."""
    strike = RNG.uniform(80, 120, 64)

    def compare(name: str, times: np.ndarray, vol: float) -> None:
        cases = (np.arange(1, len(times) + 1) / len(times), np.full(64, 0.3)), (times, np.full(64, vol))
        tasks = [make(discrete.price, 100.0, strike, *case) for make in (task32, task) for case in cases]
        easy, hard = medians(*tasks, repeats=5).reshape(2, 2).T
        row(name, *(f"{ratio:,.1f}" for ratio in hard / easy))

    heading("Book", "float32, against an ordinary book", "float64")
    compare("52 fixings, total variance 2", np.arange(1, 53) / 52, 2**0.5)
    compare("52 fixings, total variance 16", np.arange(1, 53) / 52, 4.0)
    compare("A fixing in an hour, then five yearly ones, at 60%", np.r_[1 / 8760, 1:6], 0.6)
    compare("Five fixings a minute apart, then five yearly ones, at 100%", np.r_[np.arange(1, 6) / 525600, 1:6], 1.0)


def memory(name: str, function: Callable, *shapes: tuple[int, ...]) -> None:
    gradient = jax.jit(with_gradient(function, tuple(range(1, len(shapes)))))
    sizes = gradient.lower(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes)).compile().memory_analysis()
    row(name, f"{(sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes) / 1e9:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table(slow_jobs(), repeats=3)
    hard_books()
    heading("Value and gradient", "GB in float64")
    memory("`logpdf`, 1e7 points with their own laws", eb.logpdf, *[(10**7,)] * 3)
    memory("`discrete.price`, 1e4 options of 252 fixings", discrete.price, (10**4,), (10**4,), (10**4, 252), (10**4,))
    memory("`averages_logpdf`, 50,000 periods", eb.averages_logpdf, (50_000,), (), (), ())
