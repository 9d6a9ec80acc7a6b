"""The series of Tolmatz (2008): his Table 1, the density for a few t, and a fit of t by a plain optax loop.

Needs the `examples` extra. The printed table is in `tests/reference/`, so run it in a checkout.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxexpbm as eb

TABLE = Path(__file__).parents[1] / "tests" / "reference" / "tolmatz_table1.csv"
TRUE_T, FIRST_T = 1.0, 2.5


def table_1() -> float:
    """The density at t = 1. Returns the largest difference from the paper, which prints ten decimals."""
    paper = np.genfromtxt(TABLE, delimiter=",", names=True)
    ours = np.asarray(eb.series.pdf(paper["x"], t=1.0))
    print("     x         paper          here")
    for x, printed, computed in list(zip(paper["x"], paper["pdf"], ours, strict=True))[9::20]:
        print(f"{x:6.2f}  {printed:.10f}  {computed:.10f}")
    difference = abs(ours - paper["pdf"]).max()
    print(f"Over all {len(ours)} entries the largest difference is {difference:.1e}.")
    return difference


def draw(path: Path) -> None:
    x, t = np.linspace(0.03, 3, 300), np.array([0.25, 0.5, 1.0, 2.0])
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, eb.series.pdf(x[:, None], t), label=[f"t = {value:g}" for value in t])
    axes.set(title="The density of A, by the series", xlabel="x")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def fit_t(draws: jax.Array, steps: int = 200) -> float:
    """Maximum likelihood in log t, which keeps t positive. `eb.fit_model` would add a standard error."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    @jax.jit
    def step(log_t: jax.Array, state: optax.OptState, draws: jax.Array) -> tuple[jax.Array, optax.OptState]:
        gradient = jax.grad(lambda log_t: -eb.series.logpdf(draws, jnp.exp(log_t)).mean())(log_t)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(log_t, update), state

    log_t = jnp.log(jnp.array(FIRST_T, draws.dtype))
    state = optimizer.init(log_t)
    for _ in range(steps):
        log_t, state = step(log_t, state, draws)
    return float(jnp.exp(log_t))


def main(plot: Path = Path("tolmatz_series.png"), size: int = 2000) -> tuple[float, float]:
    difference = table_1()
    draw(plot)
    t = fit_t(eb.sample(jax.random.key(0), TRUE_T, shape=size))
    print(f"From {size} draws with t = {TRUE_T:g}, Adam finds t = {t:.3f}.")
    return difference, t


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
