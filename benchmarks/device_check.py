"""Check the reference values on the device that JAX finds, and print the benchmark's main table there.

Run as `python -m benchmarks.device_check`, in a checkout. It needs the library alone, and fails if a value is off.
"""

import json
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxexpbm as eb
from benchmarks import jobs
from benchmarks.timing import heading, row
from jaxexpbm.asian import discrete
from tools.output import ROOT

REFERENCE = ROOT / "tests" / "reference"
Check = tuple[str, np.ndarray, float]  # a name, the errors, and their bound


def table(name: str, dtype: type) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns in the given type, and the exact rows."""
    rows = np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",", names=True)
    with np.errstate(over="ignore"):
        return {column: rows[column].astype(dtype) for column in rows.dtype.names}, rows


def ragged(name: str, dtype: type, **modes: str) -> dict[str, np.ndarray]:
    """Columns of lists, padded as `numpy.pad` does in the given modes."""
    rows = [json.loads(line) for line in (REFERENCE / f"{name}.jsonl").read_text().splitlines()]

    def column(key: str) -> np.ndarray:
        lists = [np.atleast_1d(entry[key]) for entry in rows]
        return np.array([np.pad(a, (0, max(map(len, lists)) - len(a)), modes[key]) for a in lists], dtype)

    return {key: column(key) for key in modes}


def of_law(dtype: type) -> Iterator[Check]:
    given, rows = table("law", dtype)
    # Rounding the inputs to float32 would itself move a narrow law, or a far tail.
    is_fair = dtype == np.float64 or (rows["t"] > 1e-3) & (abs(rows["logpdf"]) < 50) & (
        abs(rows["nu"] * rows["t"]) < 10
    )
    for name in ("logpdf", "logcdf", "logsf"):
        got = np.asarray(jax.jit(getattr(eb, name))(given["x"], given["t"], given["nu"]))
        errors = abs(got - rows[name]) / np.maximum(1, abs(rows[name])) / np.sqrt(np.maximum(1, 0.01 / rows["t"]))
        yield f"`{name}`", errors[is_fair & ~np.isnan(rows[name])], 1e-11 if dtype == np.float64 else 1e-4


def of_series(dtype: type) -> Iterator[Check]:
    is_double = dtype == np.float64
    given, rows = table("tolmatz_table1", dtype)
    got = jax.jit(eb.series.pdf)(given["x"], 1.0)
    yield "`series.pdf`, on Tolmatz's Table 1", abs(got - rows["pdf"]), 5.1e-11 if is_double else 1e-5

    given, rows = table("law", dtype)
    in_body = (rows["nu"] == 0) & (rows["t"] >= 0.15) & (np.minimum(rows["logcdf"], rows["logsf"]) > np.log(1e-3))
    in_body &= ~np.isnan(rows["dlogpdf_dt"]) & (rows["x"] < 1e15)
    x, t, rows = given["x"][in_body], given["t"][in_body], rows[in_body]
    in_x, in_t = jax.jit(jax.grad(lambda x, t: eb.series.logpdf(x, t).sum(), (0, 1)))(x, t)
    errors = np.maximum(x * abs(in_x - rows["dlogpdf_dx"]), t * abs(in_t - rows["dlogpdf_dt"]))
    yield "`series.logpdf`, its slopes in log x and log t", errors, 1e-10 if is_double else 1e-2


def of_options(dtype: type) -> Iterator[Check]:
    is_double = dtype == np.float64
    given, rows = table("asian", dtype)
    got = jax.jit(eb.asian.price)(**{name: column for name, column in given.items() if name not in ("call", "put")})
    yield "`asian.price`, over the spot", abs(got - rows["call"]) / rows["spot"], 1e-11 if is_double else 1e-5

    given, rows = table("sabr", dtype)
    terms = {name: column for name, column in given.items() if name not in ("side", "price")}
    got = jax.jit(eb.sabr.price)(**terms, is_call=given["side"])
    yield "`sabr.price`, relative", abs(got / rows["price"] - 1), 1e-9 if is_double else 1e-4


def of_sums(dtype: type) -> Iterator[Check]:
    is_double = dtype == np.float64
    for name in ("sums", "sum_tails"):
        given = ragged(name, dtype, means="constant", variances="constant", x="edge")
        rows = ragged(name, np.float64, logpdf="edge", logcdf="edge", logsf="edge")
        got = jax.jit(lambda m, v, x: eb.LognormalSum(m[:, None], v[:, None]).logpdf(x))(*given.values())
        is_promised = np.minimum(rows["logcdf"], rows["logsf"]) > np.log(1e-50 if is_double else 1e-20)
        yield f"`LognormalSum.logpdf`, `{name}`", abs(got - rows["logpdf"])[is_promised], 1e-8 if is_double else 2e-3

    per_fixing = ragged("futures", dtype, **dict.fromkeys(("forwards", "fixings", "vols", "expiries"), "constant"))
    counts = np.sign(per_fixing["forwards"])
    per_fixing["weights"] = counts / counts.sum(-1, keepdims=True)
    terms = {name: a[:, None] for name, a in per_fixing.items()} | ragged("futures", dtype, strike="edge", decay="edge")
    miss = (
        np.asarray(jax.jit(discrete.on_futures)(**terms, is_call=False))
        - ragged("futures", np.float64, put="edge")["put"]
    )
    forward = (terms["weights"] * terms["forwards"]).sum(-1)
    yield "`discrete.on_futures`, over the forward", abs(miss) / forward, 1e-10 if is_double else 1e-5


def main() -> bool:
    passed = True
    for dtype in (np.float32, np.float64):
        jax.config.update("jax_enable_x64", dtype == np.float64)
        heading("Function", "Largest error", "Bound", "")
        for name, errors, bound in (
            check for checks in (of_law, of_series, of_options, of_sums) for check in checks(dtype)
        ):
            holds = bool((errors <= bound).all())
            passed &= holds
            row(name, f"{np.max(errors):.0e}", f"{bound:.0e}", "ok" if holds else "FAILED")
    jobs.main()
    return passed


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
