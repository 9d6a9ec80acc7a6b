"""Calibration of many volatility knots, against a loop over optax's L-BFGS and against SciPy.

Run as `python -m benchmarks.large_fits`. Needs the `benchmarks` extra.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, sparse

import jaxexpbm as eb
from benchmarks.timing import heading, in_float32, medians, row

QUOTES_TO_A_KNOT = 20


def book(knots: int) -> tuple[Callable, np.ndarray, np.ndarray, jax.Array]:
    """The model, the start, the true volatilities, and their prices."""
    rng = np.random.default_rng(0)
    grid = np.linspace(0.25, 3, knots)
    maturity = np.linspace(0.25, 3, knots * QUOTES_TO_A_KNOT)
    strike = rng.uniform(85, 115, maturity.size)

    def model(vols: jax.Array) -> dict:
        return {"spot": 100.0, "strike": strike, "maturity": maturity, "vol": jnp.interp(maturity, grid, vols)}

    truth = 0.25 + 0.05 * np.sin(3 * grid)
    return model, np.full(knots, 0.2), truth, eb.asian.price(**model(truth))


def by_hand(model: Callable, start: jax.Array, quotes: jax.Array) -> jax.Array:
    def loss(vols: jax.Array) -> jax.Array:
        return jnp.mean((eb.asian.price(**model(vols)) - quotes) ** 2)

    optimizer = optax.lbfgs()

    def step(loop: tuple) -> tuple:
        vols, state = loop
        value, grad = optax.value_and_grad_from_state(loss)(vols, state=state)
        updates, state = optimizer.update(grad, state, vols, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(vols, updates), state

    def goes_on(loop: tuple) -> jax.Array:
        count, grad = (optax.tree.get(loop[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 1000) & (optax.tree.norm(grad) > 1e-8))

    return jax.lax.while_loop(goes_on, step, (start, optimizer.init(start)))[0]


def compare(knots: int) -> None:
    model, start, truth, quotes = book(knots)
    loop = jax.jit(lambda start, quotes: by_hand(model, start, quotes))
    residuals = jax.jit(lambda vols: eb.asian.price(**model(vols)) - quotes)
    # SciPy is told that a quote reads two knots, so its differences need few evaluations.
    rows = np.arange(quotes.size)
    left = np.minimum(rows * (knots - 1) // (quotes.size - 1), knots - 2)
    pattern = sparse.coo_array((np.ones(2 * rows.size), (np.tile(rows, 2), np.concatenate([left, left + 1]))))
    model32, start32, _, quotes32 = in_float32(lambda: book(knots))()
    fits = (
        in_float32(lambda: eb.calibrate(model32, start32, quotes32).params),
        lambda: eb.calibrate(model, start, quotes).params,
        lambda: loop(start, quotes),
        lambda: optimize.least_squares(lambda vols: np.asarray(residuals(vols)), start, jac_sparsity=pattern).x,
    )
    times = medians(*fits, repeats=3)
    cells = (f"{time:.2f} s, {abs(np.asarray(fit()) - truth).max():.0e}" for time, fit in zip(times, fits, strict=True))
    row(f"{knots}", *cells, f"{times[1] / times[2]:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    heading("Parameters", "float32: time, error", "float64", "L-BFGS loop", "SciPy", "Ratio to the loop")
    for knots in (300, 2000):
        compare(knots)
