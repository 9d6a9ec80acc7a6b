"""Every public function against a closed form, worst first. Run as `python -m benchmarks.every_function`.

Each is timed plainly, under `jit`, and with its gradient under `jit`, at four sizes. A ratio is the time over that of
a lognormal's `logpdf` on as many points, in the same way. For a fit, the size is that of its data. The whole run takes
about an hour; name some functions or sizes to time those alone.
"""

import argparse
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from benchmarks.closed_forms import lognormal_logpdf
from benchmarks.timing import heading, medians, row, seconds
from tools.calls import CALLS, SIZE, Call

SIZES = (1, 100, 5000, 100_000)
LONGEST_CALL = 2.0  # seconds. A size that would take longer is left out
RNG = np.random.default_rng(0)


def drawn(call: Call, size: int) -> dict[str, np.ndarray]:
    """New arguments, each row between two neighbouring rows of the call's own."""
    rows, share = RNG.integers(SIZE - 1, size=size), RNG.uniform(size=size)
    return {name: (a[rows].T + share * (a[rows + 1] - a[rows]).T).T for name, a in call.arguments.items()}


def ways(function: Callable[..., jax.Array]) -> dict[str, Callable[[dict], object]]:
    def plain(arguments: dict) -> jax.Array:
        return function(**arguments)

    return {"plain": plain, "jit": jax.jit(plain), "grad": jax.jit(jax.grad(lambda a: plain(a).sum()))}


def timings(name: str, sizes: list[int], chosen: list[str]) -> Iterator[tuple[float, str, str, int, float]]:
    call, peers = CALLS[name], ways(lognormal_logpdf)
    for way, ours in ways(call.function).items():
        per_point = 0.0
        for size in sizes if way in chosen else ():
            if (call.is_fit and size < SIZE) or (size > SIZES[1] and per_point * size > LONGEST_CALL):
                continue
            seconds(functools.partial(ours, drawn(call, size)))
            given = drawn(call, size), dict(zip(("x", "mu", "sigma"), RNG.uniform(1, 2, (3, size)), strict=True))
            given = given if way == "plain" else jax.device_put(given)
            time, of_peer = medians(*map(functools.partial, (ours, peers[way]), given), repeats=3)
            per_point = time / size if size > 1 else 0.0
            yield time / of_peer, name, way, size, time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CALLS))
    parser.add_argument("--sizes", nargs="+", type=int, default=list(SIZES))
    parser.add_argument("--ways", nargs="+", default=["plain", "jit", "grad"])
    options = parser.parse_args()
    found = []
    for name in options.names:
        found += timings(name, options.sizes, options.ways)
        jax.clear_caches()
    heading("Function", "Call", "Points", "µs a point", "Ratio to a lognormal")
    for ratio, name, way, size, time in sorted(found, reverse=True):
        row(f"`{name}`", way, f"{size:,}", f"{time / size * 1e6:,.3g}", f"{ratio:,.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
