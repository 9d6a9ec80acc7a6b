"""Draw the figures of the manual, and print the accuracy table. Run as `python -m tools.figures`."""

import json

import jax
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import stats

import jaxexpbm as eb
from jaxexpbm._integral import shape
from tools.output import ROOT


def save(figure: Figure, name: str) -> None:
    figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=110)


def against_lognormal() -> None:
    law = eb.ExpFunctional.from_gbm(spot=1.0, mu=0.0, sigma=0.8, horizon=2.0)
    variance = np.log1p(law.var() / law.mean() ** 2)
    guess = stats.lognorm(np.sqrt(variance), scale=law.mean() * np.exp(-variance / 2))
    figure = Figure(figsize=(9, 3), layout="constrained")
    body, tails = figure.subplots(1, 2)
    for axes, x in ((body, np.linspace(0.01, 3.5, 300)), (tails, np.geomspace(0.04, 200, 300))):
        axes.plot(x, law.pdf(x), label="exact law")
        axes.plot(x, guess.pdf(x), "--", label="lognormal, same mean and variance")
        axes.set_xlabel("average / spot")
    body.set(ylabel="density", ylim=(0, 1.35))
    body.legend(frameon=False)
    tails.set(xscale="log", yscale="log", ylim=(1e-12, 10))
    figure.suptitle("The two-year average of a price with 80% volatility")
    save(figure, "law")


def series_region() -> None:
    x, t = np.meshgrid(np.geomspace(2e-3, 1e8, 220), np.geomspace(0.01, 100, 140))
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    truncations = {
        "All the terms": {"n_terms": 256, "m_terms": 160},
        "n_terms=40, m_terms=64": {"n_terms": 40, "m_terms": 64},
    }
    for axes, (title, size) in zip(panels, truncations.items(), strict=True):
        estimate = np.asarray(eb.series.error_estimate(x, t, **size))
        kept = ~np.isnan(eb.series.logpdf(x, t, **size))
        image = axes.pcolormesh(x, t, np.where(kept, estimate, np.nan), norm=LogNorm(1e-15, 1e-6))
        for q in (0.001, 0.999):
            axes.plot(eb.ppf(q, t[:, 0]), t[:, 0], "r--", linewidth=1)
        axes.set(xscale="log", yscale="log", xlabel="x", xlim=(x.min(), x.max()), title=title)
    panels[0].set_ylabel("t")
    figure.colorbar(image, ax=panels, label="estimated relative error")
    save(figure, "series")


def measure(got: np.ndarray, want: np.ndarray, t: np.ndarray) -> np.ndarray:
    return abs(np.asarray(got, float) - want) / np.maximum(1, abs(want)) / np.sqrt(np.maximum(1, 0.01 / t))


def errors() -> None:
    files = [
        np.genfromtxt(ROOT / "tests" / "reference" / f"{name}.csv", delimiter=",", names=True)
        for name in ("law", "corners")
    ]
    x, t, nu = (np.concatenate([rows[name] for rows in files]) for name in ("x", "t", "nu"))
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, name in zip(panels, ("logpdf", "logcdf", "logsf"), strict=True):
        function = getattr(eb, name)
        error = measure(function(x, t, nu), np.concatenate([rows[name] for rows in files]), t)
        print(f"{name}: {error.max():.1e}")
        order = np.argsort(error)
        dots = axes.scatter(t[order], (nu * t)[order], c=error[order] + 1e-16, s=9, norm=LogNorm(1e-16, 1e-12))
        axes.set(xscale="log", xlabel="t", title=name)
        axes.set_yscale("symlog", linthresh=0.1)
    panels[0].set_ylabel("nu t")
    figure.colorbar(dots, ax=panels, label="error in float64")
    save(figure, "errors")

    rows = files[0][~np.isnan(files[0]["dlogpdf_dx"])]
    x, t, nu = rows["x"], rows["t"], rows["nu"]
    units = {"x": x * np.sqrt(np.minimum(t, 1)), "t": t * np.sqrt(np.minimum(t, 1)), "nu": 1}
    for function in (eb.logpdf, eb.logcdf):
        slopes = jax.grad(lambda *args, f=function: f(*args).sum(), (0, 1, 2))(x, t, nu)
        for slope, (name, unit) in zip(slopes, units.items(), strict=True):
            if (column := f"d{function.__name__}_d{name}") in rows.dtype.names:
                print(f"{column}: {measure(slope * unit, rows[column] * unit, t)[~np.isnan(rows[column])].max():.1e}")


def float32_over_the_domain() -> None:
    rng, n = np.random.default_rng(0), 20_000
    t, m = np.exp(rng.uniform(np.log(1e-5), np.log(100), n)), rng.choice([-1, 1], n) * np.geomspace(0.1, 199, n)
    log_x = np.log(t) + shape.centre(m) + shape.spread(t, m) * rng.uniform(-8, 8, n)
    x, t, _ = single = np.array([np.exp(np.clip(log_x, -40, 70)), t, m / t], np.float32)
    double, s = single.astype(float), np.sqrt(np.minimum(t, 1))
    for function in (eb.logpdf, eb.logcdf, eb.logsf):
        error = measure(function(*single), np.asarray(function(*double)), t)
        print(f"{function.__name__} in float32, over the domain: {error.max():.1e}")
    gradient = jax.jit(jax.grad(lambda *args: eb.logpdf(*args).sum(), (0, 1, 2)))
    for name, unit, got, want in zip(
        ["x", "t", "nu"], (x * s, t * s, 1), gradient(*single), gradient(*double), strict=True
    ):
        error = measure(got * unit, np.asarray(want) * unit, t)
        print(
            f"logpdf's slope in {name}: {np.quantile(error, 0.99):.1e} at 99% of the points, {error.max():.1e} at all"
        )


def sums() -> None:
    def read(name: str) -> list[dict]:
        return [json.loads(line) for line in (ROOT / "tests" / "reference" / f"{name}.jsonl").read_text().splitlines()]

    body = [row | {"log_option": np.minimum(row["log_call"], row["log_put"])} for row in read("sums")]
    rows = body + read("sum_tails")

    def padded(name: str, mode: str) -> np.ndarray:
        longest = max(len(row[name]) for row in rows)
        return np.array([np.pad(row[name], (0, longest - len(row[name])), mode) for row in rows])

    x, logpdf, logcdf, logsf, log_option = (padded(k, "edge") for k in ("x", "logpdf", "logcdf", "logsf", "log_option"))
    tail = np.exp(np.minimum(logcdf, logsf))
    for dtype, depths in ((np.float64, (1e-3, 1e-7, 1e-50)), (np.float32, (1e-3, 1e-7, 1e-20))):
        means, variances = (padded(k, "constant")[:, None].astype(dtype) for k in ("means", "variances"))
        law, at = eb.LognormalSum(means, variances), x.astype(dtype)
        prices = eb.asian.discrete.on_curve(
            means, at, variances, 1.0, weights=np.sign(means), is_call=at > means.sum(-1)
        )
        errors = {
            "logpdf": np.asarray(law.logpdf(at)) - logpdf,
            "logsf": np.asarray(law.logsf(at)) - logsf,
            "logcdf": np.asarray(law.logcdf(at)) - logcdf,
            "log price": np.log(prices) - log_option,
            "quantile": np.where(logcdf < logsf, law.ppf(tail.astype(dtype)), law.isf(tail.astype(dtype))) / x - 1,
        }
        for name, error in errors.items():
            print(
                f"sums, {dtype.__name__}, {name}, for tails above {depths}:",
                *(f"{abs(error[tail > d]).max():.0e}" for d in depths),
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    against_lognormal()
    series_region()
    errors()
    sums()
    float32_over_the_domain()
