"""Write `tests/reference/corners.csv`: oracle values at strong drift and deep in the tails.

Run as `python -m tools.reference`; it takes several minutes. The oracle's cost grows steeply with
the drift, and a point that it cannot finish in a few seconds is left out.
"""

import contextlib
import csv
import itertools
import math
import multiprocessing

from tools import oracle
from tools.output import ROOT

T = (100.0, 35.0, 6.0, 0.9, 0.07)
M = (-200, -40, -3, 0, 3, 40, 200)
SCORES = (-12, 0.5, 25)
SECONDS = 6


def position(t: float, m: float, score: float) -> float:
    """An x about `score` standard deviations from the middle of the law."""
    middle = math.log(math.expm1(2 * m) / (2 * m)) if m else 0.0
    step = score * math.sqrt(t * (4 if m > 0 else 1 / (0.75 - m)))
    return float(f"{max(t * math.exp(min(middle + step, 680)), 1 / (score**2 + 4 * (1 + abs(m)) / t)):.8g}")


def values(x: float, t: float, nu: float) -> list[float]:
    logpdf, logcdf, logsf = (float(f(x, t, nu).log()) for f in (oracle.pdf, oracle.cdf, oracle.sf))
    # The oracle resolves the larger tail only to 1e-22 of 1, so its logarithm comes from the smaller.
    larger = math.log1p(-math.exp(min(logcdf, logsf)))
    return [logpdf, logcdf, larger] if logcdf < logsf else [logpdf, larger, logsf]


def main() -> None:
    with (ROOT / "tests" / "reference" / "corners.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["x", "t", "nu", "logpdf", "logcdf", "logsf"])
        for t, m, score in itertools.product(T, M, SCORES):
            point = position(t, m, score), t, m / t
            with multiprocessing.Pool(1) as pool, contextlib.suppress(multiprocessing.TimeoutError):
                writer.writerow([*point, *pool.apply_async(values, point).get(SECONDS)])
                file.flush()


if __name__ == "__main__":
    main()
