"""The library's jobs in both types, each against a peer in JAX. Run as `python -m benchmarks.jobs`.

An everyday point has a log-uniform t in [1e-3, 0.1] and a uniform nu t in [-0.25, 0.25]. One law is t = 0.05, nu = 2.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxexpbm as eb
from benchmarks.closed_forms import black_scholes, lognormal_logpdf
from benchmarks.timing import heading, medians, row, task, task32

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)
N, MANY = 10**5, 10**6
T, NU = 0.05, 2.0


class Job(NamedTuple):
    name: str
    points: int
    ours: tuple  # a function and its arguments
    peer_name: str
    peer: tuple


def own_parameters(n: int, t_range: tuple[float, float] = (1e-3, 0.1), largest_m: float = 0.25) -> np.ndarray:
    """x, t and nu: log-uniform t, uniform nu t, and x from a lognormal near the law."""
    t, m = np.exp(RNG.uniform(*np.log(t_range), n)), RNG.uniform(-largest_m, largest_m, n)
    x = t * np.expm1(2 * m) / (2 * m) * np.exp(np.sqrt(t / (1 + abs(m) / 4 + t)) * RNG.standard_normal(n))
    return np.stack([x, t, m / t])


def with_gradient(function: Callable[..., jax.Array], argnums: tuple[int, ...] = (1, 2)) -> Callable:
    return jax.value_and_grad(lambda *args: function(*args).sum(), argnums)


def monthly_options(count: int, days: int = 22, roll: int = 14) -> tuple[np.ndarray, ...]:
    """Forwards, strikes, fixings, volatilities and expiries, for months up to two years away on a curve like oil's."""
    month = RNG.integers(1, 24, (count, 1))
    fixings = (30 * month + np.arange(days) * 7 // 5) / 365
    contract = month + (np.arange(days) >= roll)
    vols = 0.2 + 0.1 * np.exp(-contract / 10)
    return 58 - 0.2 * contract, RNG.uniform(50, 60, count), fixings, vols, (30 * contract + 19) / 365


def monthly_spreads(count: int, days: int = 21) -> tuple[np.ndarray, ...]:
    """Forwards, strikes and covariances of two crudes over a month, up to 18 months away; and the weights of all."""
    fixings = np.tile((30 * RNG.integers(0, 19, (count, 1)) + 1 + np.arange(days) * 7 // 5) / 365, 2)
    is_long = np.arange(2 * days) < days
    vols = np.where(is_long, *RNG.uniform(0.25, 0.35, (2, count, 1)))
    correlation = np.where(is_long[:, None] == is_long, 1, RNG.uniform(0.9, 0.95, (count, 1, 1)))
    covariance = vols[..., None] * vols[:, None] * correlation * np.minimum(fixings[..., None], fixings[:, None])
    forwards = np.where(is_long, RNG.uniform(62, 68, (count, 1)), 60)
    strike = forwards[:, 0] - 60 + 7 * np.sqrt(fixings[:, -1]) * RNG.uniform(-1.5, 1.5, count)
    return forwards, strike, covariance, np.where(is_long, 1, -1) / days


def density(name: str, function: Callable, x: np.ndarray, t: np.ndarray, *nu: np.ndarray) -> Job:
    """Against a lognormal's log-density, whose parameters have the same shape."""
    return Job(name, x.size, (function, x, t, *nu), "Lognormal `logpdf`", (lognormal_logpdf, x, np.log(t), np.sqrt(t)))


def with_own_laws() -> Iterator[Job]:
    x, t, nu = everyday = own_parameters(N)
    lognormal = np.log(t), np.sqrt(t)
    yield density("`logpdf`", eb.logpdf, *everyday)
    yield density("Its value and gradient", with_gradient(eb.logpdf), *everyday)
    wide = own_parameters(N, (0.3, 10), 4)
    yield density("`logpdf`, 1% of the points wide", eb.logpdf, *np.where(RNG.uniform(size=N) < 0.01, wide, everyday))
    yield density("`logpdf`, all points wide", eb.logpdf, *wide)
    peer = lambda x, mu, sigma: ndtr((jnp.log(x) - mu) / sigma), x, *lognormal
    yield Job("`cdf`", N, (eb.cdf, *everyday), "Lognormal `cdf`", peer)
    q = RNG.uniform(size=N)
    peer = lambda q, mu, sigma: jnp.exp(mu + sigma * ndtri(q)), q, *lognormal
    yield Job("`ppf`", N, (eb.ppf, q, t, nu), "Lognormal `ppf`", peer)
    t = RNG.uniform(0.5, 2, N)
    points = np.asarray(eb.ppf(RNG.uniform(0.001, 0.999, N), t)), t
    yield density("`series.pdf`, t from 0.5 to 2", eb.series.pdf, *points)
    yield density("Its value and gradient", with_gradient(eb.series.pdf, (0, 1)), *points)


def with_one_law() -> Iterator[Job]:
    x = np.asarray(eb.sample(KEY, T, NU, shape=MANY))
    yield density("`logpdf`, one law", eb.logpdf, x, T, NU)
    yield density("Its value and gradient", with_gradient(eb.logpdf), x, T, NU)
    yield density("The same, on few points", with_gradient(eb.logpdf), x[:1000], T, NU)
    yield density("`logpdf`, one law with t = 1", eb.logpdf, np.asarray(eb.sample(KEY, 1.0, shape=MANY)), 1.0, 0.0)
    draws = lambda key, t, nu: eb.sample(key, t, nu, shape=MANY), KEY, T, NU
    yield Job("`sample`, one law", MANY, draws, "Lognormal draws", (lambda k: jax.random.lognormal(k, 1, (MANY,)), KEY))
    draws = eb.bridge.sample, KEY, 0.8 * RNG.standard_normal(N) - 0.32, 0.64
    yield Job("`bridge.sample`, one t", N, draws, "Lognormal draws", (lambda k: jax.random.lognormal(k, 1, (N,)), KEY))
    law = eb.LognormalSum.from_gbm(100.0, 0.05, 0.3, np.arange(1, 13) / 12)
    x, terms = np.asarray(law.sample(KEY, MANY)), jax.tree.map(np.asarray, law)
    peer = lognormal_logpdf, x, 4.6, 0.2
    yield Job("`logpdf` of a sum of 12 terms", MANY, (eb.LognormalSum.logpdf, terms, x), "Lognormal `logpdf`", peer)


def options() -> Iterator[Job]:
    book = 100.0, *RNG.uniform([85, 0.25, 0.15, 0], [120, 1.5, 0.5, 0.1], (N, 4)).T
    peer = black_scholes, *book
    yield Job("`asian.price`", N, (eb.asian.price, *book), "Black-Scholes", peer)
    yield Job("Its value and gradient", N, (with_gradient(eb.asian.price, (0, 2, 3, 4)), *book), "Black-Scholes", peer)
    spot, strike, years, _, rate = book
    inverse = eb.asian.implied_vol, np.asarray(eb.asian.price(*book)), spot, strike, years, rate
    yield Job("`asian.implied_vol`", N, inverse, "Black-Scholes", peer)
    smiles = RNG.uniform([0, 0.1, 0.005, -0.8, 0.2], [0.06, 10, 0.015, 0.8, 0.9], (N, 5)).T
    normal = lambda k, t, alpha, *rest: eb.sabr.price(0.03, k, t, alpha, 0, *rest), *smiles
    yield Job("`sabr.price`, normal", N, normal, "Black-Scholes", peer)


def table(jobs: Iterator[Job], repeats: int = 15) -> None:
    heading("Job", "Points", "Peer", "float32, ns a point", "Ratio", "float64, ns a point", "Ratio")
    for job in jobs:
        cells = []
        for make in (task32, task):
            ours, peer = medians(make(*job.ours), make(*job.peer), repeats=repeats)
            cells += [f"{ours / job.points * 1e9:,.{int(ours < 1e-8 * job.points)}f}", f"{ours / peer:,.1f}"]
        row(job.name, f"{job.points:,}", job.peer_name, *cells)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table(job for group in (with_own_laws, with_one_law, options) for job in group())


if __name__ == "__main__":
    main()
