"""The checks of values. Each group yields a name, some errors and their bound, and runs in a process of its own."""

import json
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxexpbm as eb
from jaxexpbm.asian import discrete
from tools.output import ROOT

REFERENCE = ROOT / "tests" / "reference"
MANY = 100_000  # points, which are several chunks of every method on an accelerator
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


def measure(got: Any, want: np.ndarray, t: np.ndarray) -> np.ndarray:
    return abs(np.asarray(got, float) - want) / np.maximum(1, abs(want)) / np.sqrt(np.maximum(1, 0.01 / t))


def fair_law(dtype: type) -> tuple[list[np.ndarray], np.ndarray]:
    """x, t and nu, and the exact rows. Rounding the inputs to float32 would itself move a narrow law, or a far tail."""
    given, rows = table("law", dtype)
    is_mild = (rows["t"] > 1e-3) & (abs(rows["logpdf"]) < 50) & (abs(rows["nu"] * rows["t"]) < 10) & (rows["x"] < 1e15)
    is_fair = is_mild | (dtype == np.float64)
    return [given[name][is_fair] for name in ("x", "t", "nu")], rows[is_fair]


def of_density(dtype: type) -> Iterator[Check]:
    bound = 1e-11 if dtype == np.float64 else 1e-4
    point, rows = fair_law(dtype)
    far, far_rows = table("far", dtype)
    point = [np.append(column, far[name]) for column, name in zip(point, ("x", "t", "nu"), strict=True)]
    want, t = (np.append(rows[name], far_rows[name]) for name in ("logpdf", "t"))
    got = jax.jit(eb.logpdf)(*(np.resize(column, MANY) for column in point))
    yield "`logpdf`, in chunks", measure(got, np.resize(want, MANY), np.resize(t, MANY)), bound
    yield "`logpdf`, outside `jit`", measure(eb.logpdf(*map(jnp.asarray, point)), want, t), bound
    tiny = jnp.asarray(np.array([np.finfo(dtype).tiny / 8, 1], dtype))
    in_x, in_t = np.asarray(jax.jit(eb.logpdf)(tiny, tiny[::-1]))
    yield "`logpdf`, of a subnormal x or t", np.array([in_x != -np.inf, in_t == in_t], float), 0.0


def of_gradients(dtype: type) -> Iterator[Check]:
    point, rows = fair_law(dtype)
    is_known = ~np.isnan(rows["dlogpdf_dt"])
    point, rows = [column[is_known] for column in point], rows[is_known]
    s = np.sqrt(np.minimum(rows["t"], 1))
    units = np.array([rows["x"] * s, rows["t"] * s, np.ones_like(s)])
    want = np.array([rows[f"dlogpdf_d{name}"] for name in ("x", "t", "nu")])
    gradient = jax.grad(lambda *point: eb.logpdf(*point).sum(), (0, 1, 2))
    for name, function in {"under `jit`": jax.jit(gradient), "outside `jit`": gradient}.items():
        errors = measure(np.array(function(*point)) * units, want * units, rows["t"])
        yield f"The gradient of `logpdf`, {name}", errors, 1e-9 if dtype == np.float64 else 2e-3


def of_tails(dtype: type) -> Iterator[Check]:
    point, rows = fair_law(dtype)
    for name in ("logcdf", "logsf"):
        errors = measure(jax.jit(getattr(eb, name))(*point), rows[name], rows["t"])
        yield f"`{name}`", errors[~np.isnan(rows[name])], 1e-11 if dtype == np.float64 else 1e-4


def of_quantiles(dtype: type) -> Iterator[Check]:
    (_, t, nu), rows = fair_law(dtype)
    is_left = (rows["logcdf"] < -0.5) & (rows["logcdf"] > -30)
    got = jax.jit(eb.ppf)(np.exp(rows["logcdf"][is_left]).astype(dtype), t[is_left], nu[is_left])
    errors = abs(np.log(np.asarray(got) / rows["x"][is_left])) / np.sqrt(1 + t[is_left])
    yield "`ppf`, in log x", errors, 1e-11 if dtype == np.float64 else 1e-4


def of_one_law(dtype: type) -> Iterator[Check]:
    """At t = 100 and nu = -1 the law is Dufresne's, with cdf = exp(-1 / (2x))."""
    bound = 1e-11 if dtype == np.float64 else 1e-4
    q = np.linspace(0.001, 0.999, MANY, dtype=dtype)
    x = -0.5 / np.log(q.astype(float))
    t, nu = dtype(100), dtype(-1)
    yield (
        "`logpdf`, interpolated",
        measure(jax.jit(eb.logpdf)(x.astype(dtype), t, nu), np.log(q / (2 * x * x)), t),
        bound,
    )
    yield "`ppf`, interpolated", abs(np.log(np.asarray(jax.jit(eb.ppf)(q, t, nu)) / x)), bound


def of_fits(dtype: type) -> Iterator[Check]:
    """Their searches factorise small matrices, which on a GPU is the work of cuSOLVER."""
    bound = 1e-7 if dtype == np.float64 else 2e-3
    # Three calls of Linetsky (2004), at a volatility of 0.5 and a rate of 0.05.
    book = {"spot": np.array([1.9, 2.0, 2.1]), "strike": 2.0, "maturity": 1.0}
    fitted = eb.calibrate(lambda p: book | p, {"vol": 0.3, "rate": 0.0}, [0.1931737903, 0.2464156905, 0.3062203648])
    errors = abs(np.array([fitted.params["vol"] - 0.5, fitted.params["rate"] - 0.05, ~fitted.converged], float))
    yield "`calibrate`", errors, bound

    strikes, rho = np.linspace(0.02, 0.04, 9), np.linspace(-0.5, 0.5, 40)
    quotes = eb.sabr.normal_vol(0.03, strikes, 5.0, 0.009, 0, rho[:, None], 0.4)
    fitted = eb.sabr.fit(0.03, strikes, 5.0, 0, normal_vols=quotes)
    yield "`sabr.fit`, a batch", np.where(fitted.converged, abs(fitted.params["rho"] - rho), 1), bound


def of_likelihoods(dtype: type) -> Iterator[Check]:
    """Against the same fit on the host."""
    averages = np.exp(0.1 * np.random.default_rng(0).standard_normal(200).cumsum())
    got = eb.fit_averages(averages, 1 / 12)
    with jax.default_device(jax.devices("cpu")[0]):
        want = jax.device_get(eb.fit_averages(averages, 1 / 12))
    errors = [abs(got.params[name] - want.params[name]) / want.stderr[name] for name in want.params]
    yield (
        "`fit_averages`, in standard errors",
        np.array([*errors, ~got.converged], float),
        1e-5 if dtype == np.float64 else 2e-2,
    )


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


def of_futures(dtype: type) -> Iterator[Check]:
    is_double = dtype == np.float64
    per_fixing = ragged("futures", dtype, **dict.fromkeys(("forwards", "fixings", "vols", "expiries"), "constant"))
    per_fixing["expiries"] += 2  # only their distances count, and some rows have them before their fixings
    counts = np.sign(per_fixing["forwards"])
    per_fixing["weights"] = counts / counts.sum(-1, keepdims=True)
    terms = {name: a[:, None] for name, a in per_fixing.items()} | ragged("futures", dtype, strike="edge", decay="edge")
    miss = (
        np.asarray(jax.jit(discrete.on_futures)(**terms, is_call=False))
        - ragged("futures", np.float64, put="edge")["put"]
    )
    forward = (terms["weights"] * terms["forwards"]).sum(-1)
    yield "`discrete.on_futures`, over the forward", abs(miss) / forward, 1e-10 if is_double else 1e-5


def of_baskets(dtype: type) -> Iterator[Check]:
    rows = [json.loads(line) for line in (REFERENCE / "baskets.jsonl").read_text().splitlines()]
    given = ragged("baskets", dtype, forwards="constant", weights="constant", strike="edge")
    terms = given["forwards"].shape[-1]

    def covariance(row: dict) -> np.ndarray:
        matrix = eb.basket.covariance(
            **{k: np.array(row[k]) for k in ("fixings", "vols", "correlation", "expiries", "reversion")}
        )
        return np.pad(matrix, (0, terms - len(matrix)))

    forwards, weights, matrices = (
        a[:, None] for a in (given["forwards"], given["weights"], np.array(list(map(covariance, rows)), dtype))
    )
    got = jax.jit(eb.basket.price)(forwards, given["strike"], matrices, is_call=False, weights=weights)
    miss = np.asarray(got) - ragged("baskets", np.float64, put="edge")["put"]
    yield (
        "`basket.price`, over the gross forward",
        abs(miss) / abs(forwards * weights).sum(-1),
        1e-7 if dtype == np.float64 else 2e-5,
    )


FIRST = {"series": of_series, "density": of_density, "gradients": of_gradients, "options": of_options}
LATER = {
    "tails": of_tails,
    "quantiles": of_quantiles,
    "one law": of_one_law,
    "fits": of_fits,
    "likelihoods": of_likelihoods,
    "sums": of_sums,
    "futures": of_futures,
    "baskets": of_baskets,
}
