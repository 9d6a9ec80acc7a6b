"""Times of jobs on the device: against the closed form there, a copy of the same bytes, and the host's CPU.

A job compiles first, beside others. It then waits to have the device to itself. The host's time is taken on at most
a million points, while other tasks compile, so it is rough.
"""

import fcntl
import functools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxexpbm as eb
from benchmarks import closed_forms
from benchmarks.jobs import RNG, monthly_options, monthly_spreads, own_parameters, with_gradient
from benchmarks.timing import medians, seconds
from examples import train_network
from jaxexpbm.asian import discrete

_DRAWN = 10**6  # points. A larger batch repeats them
_SECONDS_TO_A_TIMING = 0.3
_SHARE_OF_MEMORY = 0.6
_HOST_MEMORY = 4e9  # bytes that a job may take on a device that does not say what it has


class Job(NamedTuple):
    ours: Callable[..., Any]
    peer: Callable[..., Any]  # the closed form, of the same arguments
    args: tuple
    points: int
    is_elementwise: bool = False  # then its arguments are vectors, which are repeated up to the number of points

    def with_gradient(self) -> "Job":
        argnums = tuple(range(len(self.args)))
        return self._replace(ours=with_gradient(self.ours, argnums), peer=with_gradient(self.peer, argnums))


def _lognormal(x: jax.Array, t: jax.Array, nu: jax.Array | float = 0.0) -> jax.Array:
    return closed_forms.lognormal_logpdf(x, nu, t)


def _law(points: int) -> Job:
    return Job(eb.logpdf, _lognormal, tuple(own_parameters(min(points, _DRAWN))), points, True)


def _series(points: int) -> Job:
    t = RNG.uniform(0.5, 2, min(points, _DRAWN))
    return Job(eb.series.logpdf, _lognormal, (t * np.exp(np.sqrt(t) * RNG.uniform(-2, 3, t.size)), t), points, True)


def _asian() -> Job:
    book = RNG.uniform([90, 85, 0.25, 0.15, 0], [110, 120, 1.5, 0.5, 0.1], (_DRAWN, 5)).T
    return Job(eb.asian.price, closed_forms.black_scholes, tuple(book), _DRAWN, True)


def _training(rows: int = 4096) -> Job:
    layers = train_network.initial_layers(jax.random.key(0), 8)
    layers[-1] = layers[-1][0] / 10, layers[-1][1] - np.array([7, 0], np.float32)  # a trained network's t
    layers = jax.tree.map(lambda a: np.asarray(a, float), layers)
    batch = RNG.standard_normal((rows, 8)), np.exp(0.02 * RNG.standard_normal(rows))
    ours, peer = (functools.partial(train_network.step, f, 1e-3) for f in (train_network.with_drift, _lognormal))
    return Job(ours, peer, (layers, optax.adam(1e-3).init(layers), *batch), rows)


def _sums(options: int = 10**4) -> Job:
    def ours(strike: jax.Array, vol: jax.Array) -> jax.Array:
        return discrete.price(100.0, strike, np.arange(1, 53) / 52, vol, 0.03)

    def peer(strike: jax.Array, vol: jax.Array) -> jax.Array:
        return closed_forms.black_scholes(100.0, strike, 1.0, vol, 0.03)

    return Job(ours, peer, tuple(RNG.uniform([85, 0.15], [120, 0.5], (options, 2)).T), options)


def _futures(options: int = 10**4) -> Job:
    def ours(forwards: jax.Array, strike: jax.Array, fixings: jax.Array, vols: jax.Array, expiries: jax.Array) -> Any:
        return discrete.on_futures(forwards, strike, fixings, vols, expiries=expiries, decay=0.3)

    def peer(forwards: jax.Array, strike: jax.Array, *terms: jax.Array) -> jax.Array:
        return closed_forms.two_moments(forwards, strike, closed_forms.futures_covariance(*terms, 0.3))

    return Job(ours, peer, monthly_options(options), options)


def _spreads(options: int = 10**4) -> Job:
    *book, weights = monthly_spreads(options)
    ours = functools.partial(eb.basket.price, is_call=False, weights=weights)
    return Job(ours, functools.partial(closed_forms.kirk, weights=weights), tuple(book), options)


def _prices(periods: int) -> np.ndarray:
    return np.exp(0.1 * RNG.standard_normal(periods).cumsum())


def _averages(periods: int = 500) -> Job:
    ours, peer = (functools.partial(f, horizon=1 / 12) for f in (eb.averages_logpdf, closed_forms.gaussian_averages))
    return Job(ours, peer, (_prices(periods), 0.05, 0.4), periods).with_gradient()


def _moments_of_logs(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lognormal's fit."""
    return jnp.log(x).mean(-1), jnp.log(x).std(-1)


def _calibration(options: int = 1000) -> Job:
    book = {"spot": 100.0, "strike": np.linspace(85, 120, options), "maturity": 1.0}
    quotes = np.asarray(closed_forms.black_scholes(100.0, book["strike"], 1.0, 0.17, 0.0))
    return Job(
        lambda quotes: eb.calibrate(lambda p: book | p, {"vol": 0.2, "rate": 0.0}, quotes).params,
        _moments_of_logs,
        (quotes,),
        options,
    )


def _smiles(count: int = 98) -> Job:
    strikes = np.linspace(0.02, 0.04, 17)
    vols = 0.01 + RNG.uniform(2, 6, (count, 1)) * (strikes - 0.029) ** 2
    return Job(
        lambda vols: eb.sabr.fit(0.03, strikes, 5.0, 0, normal_vols=vols).params, _moments_of_logs, (vols,), count
    )


def _at_sizes(*exponents: int) -> dict[str, Callable[[], Job]]:
    jobs = {}
    for exponent in exponents:
        for name, job in {"series": _series, "law": _law}.items():
            jobs[f"{name} 1e{exponent}"] = functools.partial(job, 10**exponent)
            jobs[f"{name} gradient 1e{exponent}"] = lambda job=job, n=10**exponent: job(n).with_gradient()
    return jobs


FIRST = _at_sizes(6) | {"training": _training, "asian": _asian, "asian gradient": lambda: _asian().with_gradient()}
LATER = _at_sizes(8, 3) | {
    "sums": _sums,
    "futures": _futures,
    "spreads": _spreads,
    "averages gradient": _averages,
    "fit_gbm": lambda: Job(
        lambda x: eb.fit_gbm(1.0, x, 0.1).params, _moments_of_logs, (RNG.lognormal(0, 0.05, 10**5),), 10**5
    ),
    "fit_averages": lambda: Job(lambda x: eb.fit_averages(x, 1 / 12).params, _moments_of_logs, (_prices(500),), 500),
    "calibrate": _calibration,
    "sabr.fit": _smiles,
}


def _median_seconds(program: Callable[..., Any], args: Any) -> float:
    run = functools.partial(program, *args)
    seconds(run)
    return float(medians(run, repeats=int(np.clip(_SECONDS_TO_A_TIMING / seconds(run), 1, 50)))[0])


def _on_host(job: Job, args: Any) -> float:
    with jax.default_device(jax.devices("cpu")[0]):
        per_call = _median_seconds(jax.jit(job.ours), jax.device_put(args, jax.devices("cpu")[0]))
    return per_call * (job.points / args[0].size if job.is_elementwise else 1)


def timed(make: Callable[[], Job], dtype: type, lock: Path) -> Iterator[dict[str, Any]]:
    job, device = make(), jax.devices()[0]
    args = jax.tree.map(lambda a: np.asarray(a, dtype if np.asarray(a).dtype.kind == "f" else None), job.args)

    def whole(args: Any) -> Any:
        return [jnp.tile(a, job.points // a.size) for a in args] if job.is_elementwise else jax.device_put(args)

    shapes = jax.eval_shape(whole, args)
    start = time.perf_counter()
    ours = jax.jit(job.ours).lower(*shapes).compile()
    compiling = time.perf_counter() - start
    memory = ours.memory_analysis()
    moved = memory.argument_size_in_bytes + memory.output_size_in_bytes
    needed = 2 * moved + memory.temp_size_in_bytes
    if needed > _SHARE_OF_MEMORY * (device.memory_stats() or {}).get("bytes_limit", _HOST_MEMORY):
        yield {"status": "skipped", "cause": f"it needs {needed / 1e9:.0f} GB"}
        return
    peer = jax.jit(job.peer).lower(*shapes).compile()
    on_host = _on_host(job, args)

    # The lock lasts until this process ends, and its memory is free again.
    fcntl.flock(os.open(lock, os.O_RDONLY), fcntl.LOCK_EX)
    on_device = whole(args)
    own = _median_seconds(ours, on_device)
    row = {"status": "timed", "compile s": compiling, "ms": 1e3 * own, "ns a point": 1e9 * own / job.points}
    row |= {"over the closed form": own / _median_seconds(peer, on_device), "over the host": own / on_host}
    if job.is_elementwise:
        # It reads half of the job's bytes, and writes the other half.
        row["over a copy"] = own / _median_seconds(jax.jit(jnp.negative), [jnp.ones(moved // 8, np.float32)])
    is_finite = all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(ours(*on_device)))
    yield row if is_finite else row | {"status": "FAILED", "cause": "a result is not finite"}
