"""A small network predicts the law of next week's average oil price from the recent past.

It trains by minibatches in a plain optax loop, in float32, with `exp` for t and no clipping. The data are the daily
West Texas Intermediate spot prices of the U.S. Energy Information Administration, as the `arch` package ships them.
Needs the `examples` extra.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.lib.stride_tricks import sliding_window_view

import jaxexpbm as eb

WEEK = 5  # trading days
WINDOWS = (1, 5, 20, 60)  # of past days, for the features
HIDDEN = (16, 16)
BATCH = 128
HELD_OUT = 0.25  # the latest share of the days

Layers = list[tuple[jax.Array, jax.Array]]
Data = tuple[np.ndarray, np.ndarray]  # features [day, feature], and the next week's average over the day's price
LogDensity = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def with_drift(ratio: jax.Array, t: jax.Array, nu: jax.Array) -> jax.Array:
    """The average over its starting price is A / t, where t is a quarter of the week's variance."""
    return eb.logpdf(ratio, t, nu, scale=1 / t)


def by_series(ratio: jax.Array, t: jax.Array, _: jax.Array) -> jax.Array:
    """The same without drift, by the series of Tolmatz."""
    return eb.series.logpdf(ratio * t, t) + jnp.log(t)


def load_prices() -> np.ndarray:
    from arch.data import wti

    return wti.load().iloc[:, 0].dropna().to_numpy()


def examples_from(prices: np.ndarray) -> tuple[Data, Data]:
    """For training and held out, with a week between them. The features are past returns and their log sizes."""
    past, future = np.split(sliding_window_view(prices, max(WINDOWS) + WEEK + 1), [max(WINDOWS) + 1], axis=1)
    returns = np.diff(np.log(past))
    sizes = [np.log(np.mean(returns[:, -days:] ** 2, axis=1) + 1e-6) for days in WINDOWS]
    features = np.column_stack([*sizes, *(returns[:, -days:].sum(1) for days in WINDOWS)])
    ratios = np.trapezoid(np.column_stack([past[:, -1], future])) / WEEK / past[:, -1]
    split = int(len(ratios) * (1 - HELD_OUT))
    features = (features - features[:split].mean(0)) / features[:split].std(0)
    return (features[:split], ratios[:split]), (features[split + WEEK :], ratios[split + WEEK :])


def initial_layers(key: jax.Array, features: int) -> Layers:
    shapes = list(itertools.pairwise((features, *HIDDEN, 2)))
    keys, he = jax.random.split(key, len(shapes)), jax.nn.initializers.he_normal()
    return [
        (he(key, shape, np.float32), jnp.zeros(shape[1], np.float32)) for key, shape in zip(keys, shapes, strict=True)
    ]


def predict(layers: Layers, features: jax.Array) -> tuple[jax.Array, jax.Array]:
    """t and nu."""
    for weights, bias in layers[:-1]:
        features = jax.nn.relu(features @ weights + bias)
    log_t, nu = (features @ layers[-1][0] + layers[-1][1]).T
    return jnp.exp(log_t), nu


def loss(log_density: LogDensity, layers: Layers, features: jax.Array, ratios: jax.Array) -> jax.Array:
    return -log_density(ratios, *predict(layers, features)).mean()


@functools.partial(jax.jit, static_argnums=0)
def step(log_density: LogDensity, rate: float, layers: Layers, state: optax.OptState, *batch: jax.Array) -> tuple:
    value, gradient = jax.value_and_grad(loss, 1)(log_density, layers, *batch)
    updates, state = optax.adam(rate).update(gradient, state)
    return optax.apply_updates(layers, updates), state, value


def train(log_density: LogDensity, data: Data, seed: int, rate: float, steps: int) -> tuple[Layers, np.ndarray]:
    """The layers, and the loss at each step."""
    features, ratios = (a.astype(np.float32) for a in data)
    layers = initial_layers(jax.random.key(seed), features.shape[1])
    state = optax.adam(rate).init(layers)
    losses = []
    for rows in np.random.default_rng(seed).integers(len(ratios), size=(steps, BATCH)):
        layers, state, value = step(log_density, rate, layers, state, features[rows], ratios[rows])
        losses.append(value)
    return layers, np.array(losses)


def main(steps: int = 4000) -> dict[str, float]:
    training, (features, ratios) = examples_from(load_prices())
    constant = eb.fit_gbm(1.0, training[1], horizon=1.0).params
    scores = {"a constant volatility": eb.ExpFunctional.from_gbm(1.0, **constant, horizon=1.0).logpdf(ratios).mean()}
    for name, log_density in {"the network, by logpdf": with_drift, "the network, by series.logpdf": by_series}.items():
        layers, _ = train(log_density, training, seed=0, rate=3e-3, steps=steps)
        scores[name] = -loss(log_density, layers, features.astype(np.float32), ratios.astype(np.float32))
    print(f"Mean log-likelihood of the next week's average, on {len(ratios)} later days that were held out:")
    for name, score in scores.items():
        print(f"  {name:32}{score:7.3f}")
    return {name: float(score) for name, score in scores.items()}


if __name__ == "__main__":
    main()
