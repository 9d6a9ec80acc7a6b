"""What each atlas holds, and where: the true values, and the error that counts. `tools/atlas.py` fits them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._integral import by_interpolant, by_quadrature, conditional, tails
from jaxexpbm._integral.shape import Outline, centre
from jaxexpbm._numerics.black import log_black
from jaxexpbm._numerics.interpolant import Grid
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, normal_log_odds
from jaxexpbm._tables.layout import QUANTILE_REACH

Values = np.ndarray | jax.Array
Equations = list[tuple[Values, Values, Values]]  # (a, b, c): the error that counts is a f + b df/dd - c
Truth = Callable[..., tuple[Values, ...]]


class Problem(NamedTuple):
    m_cuts: list[float]
    tau_cuts: list[float]
    reach: Callable[[float, float], tuple[float, float]]  # the normal scores to cover, from a box's least m and tau
    tolerance: float
    prepare: Callable[[Values, Values], Values]  # (m, t): work that all d share
    at_nodes: Truth  # (d, prepared, m, t): values for every d at each (m, t)
    by_quadrature: Truth  # (d, m, t): the same values point by point, by another method
    equations: Callable[..., Equations]  # (d, t, *values)
    scores: Callable[..., Values]  # (d, largest t, a function that gives `at_nodes` at that d): rough normal scores


def fine_grid(t: Values, m: Values) -> Grid:
    return Grid(jnp.where(t > 1, 0, centre(m)), jnp.ones_like(t), jnp.full_like(t, 1e-11), 13)


@jax.jit
def sample_density(m: Values, t: Values) -> Values:
    return jax.lax.map(lambda p: by_interpolant.log_density(fine_grid(*p).nodes, *p), (t[:, None], m[:, None]))


def for_each_law(function: Truth) -> Truth:
    """`function(d, density, outline)`, with the interpolated density of each (m, t) in turn."""

    def one(d: Values, samples: Values, m: Values, t: Values) -> tuple[Values, ...]:
        return function(d, by_interpolant.Curve.through(fine_grid(t, m), samples), Outline.of_law(t, m))

    return jax.jit(lambda d, samples, m, t: jax.lax.map(lambda p: one(d, *p), (samples, m[:, None], t[:, None])))


def log_odds(u: Values, density: by_interpolant.Curve, outline: Outline) -> Values:
    return tails.log_odds(by_interpolant.log_tail(density, u, outline, outline.side(u)), outline.side(u))


# The score: d is u


def normal_score(log_odds: np.ndarray) -> np.ndarray:
    log_tail = -np.logaddexp(0, abs(log_odds))
    z = special.ndtri_exp(log_tail)
    z -= (special.log_ndtr(z) - log_tail) * special.erfcx(-z / np.sqrt(2)) * np.sqrt(np.pi / 2)
    return -np.sign(log_odds) * z


@for_each_law
def score_at_nodes(d: Values, density: by_interpolant.Curve, outline: Outline) -> tuple[Values, ...]:
    return density(d), log_odds(d, density, outline)


@jax.jit
def score_by_quadrature(d: Values, m: Values, t: Values) -> tuple[Values, ...]:
    args = d, t, m, jnp.array(-jnp.inf)
    return Kernel(InChunks(by_quadrature.log_density, 64))(*args), Kernel(InChunks(by_quadrature.log_odds, 8))(*args)


def score_equations(d: Values, t: Values, log_density: Values, log_odds: Values) -> Equations:
    """One for the tails and one for the density."""
    z = normal_score(log_odds)
    root = np.sqrt(t)
    width = np.maximum(root, 0.1)
    w = z * root
    slope = root * np.exp(log_density + z * z / 2 + LOG_SQRT_2PI)
    tail = 2 / np.maximum(width, abs(w) / 4)
    density = root / width / np.maximum(1, z * z / 12)
    a = -density * z / root
    b = density / slope
    return [(tail, 0 * tail, tail * w), (a, b, a * w + b * slope)]


def score_reach(m: float, tau: float) -> tuple[float, float]:
    """Without a strong positive drift the left tail is so thin that data near the body have very low scores."""
    return (-14 if m < 2 else -6.5, 6.5) if tau < 2 else (-5.5, 5.5)


def score_scores(d: float, t: float, values: Truth) -> Values:
    return normal_score(np.asarray(values()[1]))


# The quantiles, of the law and of the bridge: d is the normal score times sqrt(t)


@for_each_law
def quantile_at_nodes(d: Values, density: by_interpolant.Curve, outline: Outline) -> tuple[Values, ...]:
    def bounded(u: Values) -> Values:
        value = log_odds(u, density, outline)
        return jnp.where(jnp.isnan(value), outline.side(u) * 1e15, value)

    return (tails.invert(bounded, normal_log_odds(d / jnp.sqrt(outline.t)), outline) - outline.middle,)


@jax.jit
def quantile_by_quadrature(d: Values, m: Values, t: Values) -> tuple[Values, ...]:
    return (Kernel(InChunks(by_quadrature.quantile, 4))(normal_log_odds(d / jnp.sqrt(t)), t, m, t) - centre(m),)


@jax.jit
def bridge_by_quadrature(d: Values, b: Values, t: Values) -> tuple[Values, ...]:
    # The law about its centre is even in b, and on the negative side u is smaller, and so better rounded.
    return (
        Kernel(InChunks(conditional.quantile_by_quadrature, 128))(normal_log_odds(d / jnp.sqrt(t)), -b, t) - centre(-b),
    )


def quantile_equations(d: Values, t: Values, offset: Values) -> Equations:
    weight = 2 / np.maximum(np.clip(np.sqrt(t), 0.1, 1), abs(offset) / 4)
    return [(weight, 0 * weight, weight * offset)]


def quantile_reach(m: float, tau: float) -> tuple[float, float]:
    """Moments and the Laplace transform need the long reach."""
    return QUANTILE_REACH if -6 <= m < 6 else (-5.5, 5.5)


def quantile_scores(d: float, t: float, values: Truth) -> Values:
    return np.array(d / np.sqrt(t))


# The volatility: d is log(strike / forward), and the atlas's m is nu t + t


@for_each_law
def option_at_nodes(d: Values, density: by_interpolant.Curve, outline: Outline) -> tuple[Values, ...]:
    u = centre(outline.m + outline.t) + d
    return (by_interpolant.log_tail(density, u, outline, jnp.where(d < 0, -1.0, 1.0), tails.log_payoff),)


@jax.jit
def option_by_quadrature(d: Values, mu: Values, t: Values) -> tuple[Values, ...]:
    return (Kernel(InChunks(by_quadrature.log_option, 8))(centre(mu) + d, t, mu - t, jnp.where(d < 0, -1.0, 1.0)),)


@jax.jit
def black_deviation(d: Values, guess: Values, log_value: Values) -> Values:
    def step(_: Values, x: Values) -> Values:
        side = jnp.where(d < 0, -1.0, 1.0)
        value, slope = jax.jvp(lambda x: log_black(d, jnp.exp(x), side), (x,), (jnp.ones_like(x),))
        return x - jnp.clip((value - log_value) / slope, -0.2, 0.2)

    return jnp.exp(jax.lax.fori_loop(0, 25, step, jnp.log(guess)))


def volatility_equations(d: Values, t: Values, log_option: Values) -> Equations:
    volatility = np.asarray(black_deviation(d, np.sqrt(t), log_option + d)) / np.sqrt(t)
    return [(1 / volatility, 0 * t, 1 + 0 * t)]


def option_scores(d: float, t: float, values: Truth) -> Values:
    return -np.sign(d) * special.ndtri_exp(np.minimum(values()[0] + max(d, 0), np.log(0.5)))


_M_CUTS = [-10, -6, -2, 0, 2, 6, 10]
_TAU_CUTS = [0, 0.5, 1.5, 2, 3.125]

PROBLEMS = {
    "score": Problem(
        m_cuts=_M_CUTS,
        tau_cuts=_TAU_CUTS,
        reach=score_reach,
        tolerance=4e-13,
        prepare=sample_density,
        at_nodes=score_at_nodes,
        by_quadrature=score_by_quadrature,
        equations=score_equations,
        scores=score_scores,
    ),
    "quantile": Problem(
        m_cuts=_M_CUTS,
        tau_cuts=_TAU_CUTS[:3],
        reach=quantile_reach,
        tolerance=4e-13,
        prepare=sample_density,
        at_nodes=quantile_at_nodes,
        by_quadrature=quantile_by_quadrature,
        equations=quantile_equations,
        scores=quantile_scores,
    ),
    "bridge": Problem(
        m_cuts=[0, 2, 6, 10],
        tau_cuts=_TAU_CUTS[:4],
        reach=lambda b, tau: (-5.5, 5.5),
        tolerance=2e-13,
        prepare=lambda b, t: b,
        at_nodes=lambda d, _, b, t: bridge_by_quadrature(d[None], b[:, None], t[:, None]),
        by_quadrature=bridge_by_quadrature,
        equations=quantile_equations,
        scores=quantile_scores,
    ),
    "volatility": Problem(
        m_cuts=[-2, 0, 2],
        tau_cuts=_TAU_CUTS[:3],
        reach=lambda mu, tau: (-8, 8),
        tolerance=4e-13,
        prepare=lambda mu, t: sample_density(mu - t, t),
        at_nodes=lambda d, samples, mu, t: option_at_nodes(d, samples, mu - t, t),
        by_quadrature=option_by_quadrature,
        equations=volatility_equations,
        scores=option_scores,
    ),
}
