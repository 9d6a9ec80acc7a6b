"""Tracing and compilation, against those of a lognormal. Run as `python -m benchmarks.first_call`."""

import jax
import numpy as np

import jaxexpbm as eb
from benchmarks.law import own_parameters, summed_gradient
from benchmarks.timing import heading, lognormal_logpdf, row, seconds, task


def main() -> None:
    heading("First call", "Seconds", "Baseline, s", "Ratio")
    own = own_parameters(1000)
    few, many = (0.05 * np.exp(0.25 * np.random.default_rng(0).standard_normal(n)) for n in (1000, 10**5))
    seconds(task(lambda x: x + 1, few))
    for name, function, args in [
        ("`logpdf`, own", eb.logpdf, own),
        ("`logpdf`, shared", eb.logpdf, (many, 0.05, 2.0)),
        ("its gradient, own", summed_gradient(eb.logpdf), own),
        ("its gradient, shared", summed_gradient(eb.logpdf), (many, 0.05, 2.0)),
        ("`fit`, 1000 points", eb.fit, (few,)),
    ]:
        times = []
        for run in [task(lognormal_logpdf, args[0], -3.0, 0.25)] * 5 + [task(function, *args)]:
            jax.clear_caches()
            times.append(seconds(run))
        baseline = np.median(times[:-1])
        row(name, f"{times[-1]:.1f}", f"{baseline:.3f}", f"{times[-1] / baseline:.0f}")


if __name__ == "__main__":
    main()
