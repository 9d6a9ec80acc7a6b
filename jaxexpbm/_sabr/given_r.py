"""The lognormal model given r = exp(y) / t, where the log forward is normal inverse Gaussian.

Let U = sigma / tau, b = (rho r - U / 2) / rho', a = hypot(r, b), and Y = (k / U + rho) / rho'. In the variable
b + u = a sin(theta), the option is K / (2 pi i) times the integral of

    exp(r + b Y - a (Y sin(theta) + cos(theta))) c / (u (u - c)) du,        c = rho' U.

On the line theta = arctan(Y) + i s the exponent is real and falls as cosh(s). The poles at u = 0 and u = c hold the
payoff's kink. Each adds its residue times a sigmoid of its distance, which is exact for the midpoint rule.

Here a, b and r are times t, and u, s and the angles of the two main poles are over tau.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import flattened, materialise, where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._numerics.polynomials import horner
from jaxexpbm._numerics.special import by_type, sigmoid

_NODES_AT_ONCE = 4
_MOST_NODES = 120
_FAR = 1e4  # a distance, in steps, at which a sigmoid is 0 or 1
_LARGEST_EXPONENT = 80.0
_ARCTAN = [(-1) ** n / (2 * n + 1) for n in range(9)]
_SINH = [1 / math.factorial(2 * n + 1) for n in range(7)]


class ScaledOption(NamedTuple):
    k: Array
    sigma: Array
    tau: Array
    rho: Array
    side: Array

    @property
    def across(self) -> Array:
        """rho'."""
        return jnp.sqrt((1 - self.rho) * (1 + self.rho))


class Crossing(NamedTuple):
    """Where the line of steepest descent crosses the real axis."""

    r: Array
    b: Array
    slope: Array  # Y
    radius: Array  # a cos(theta) there
    steepness: Array  # a sqrt(1 + Y^2)
    sine: Array  # of the angle from the pole at u = 0, times `steepness` and over tau
    cosine: Array  # of that angle, times `steepness`
    exponent: Array
    u: Array

    @classmethod
    def of(cls, option: ScaledOption, y: Array) -> "Crossing":
        k, sigma, tau, rho, _ = option
        r = jnp.exp(y)
        b = (rho * r - sigma * tau / 2) / option.across
        slope = (k / sigma * tau + rho) / option.across
        secant = jnp.sqrt(1 + slope * slope)
        steepness = materialise(jnp.sqrt(r * r + b * b) * secant)
        sine = (k * r / sigma + sigma / 2) / option.across
        cosine = r + slope * b
        exponent = -where(cosine > 0, sine * sine / (steepness + cosine), (steepness - cosine) / (tau * tau))
        u = (sine - slope * tau * exponent) / secant**2
        return cls(r, b, slope, steepness / secant**2, steepness, sine, cosine, exponent, u)

    def log_size(self, option: ScaledOption) -> Array:
        """Chernoff's bound on the value, over the smaller of forward and strike."""
        k, sigma, tau, rho, side = option
        call_is_far = (self.u > option.across * sigma) & (self.r > rho * sigma * tau)
        return where(side > 0, where(call_is_far, k + self.exponent, 0), where(self.u < 0, self.exponent, 0))


def _angle(sine: Array, cosine: Array, tau: Array) -> Array:
    """arctan2(tau sine, cosine) / tau."""
    tangent = sine / cosine
    is_small = (cosine > 0) & (abs(tau * tangent) < 0.1)
    series = tangent * horner(_ARCTAN, (tau * tangent) ** 2)
    return where(is_small, series, materialise(jnp.arctan2(tau * sine, cosine)) / tau)


class _Line(NamedTuple):
    nodes: Array
    total: Array
    sinh_half: Array  # at the next node
    cosh_half: Array


def _along_line(option: ScaledOption, at: Crossing, step: Array) -> Array:
    """The midpoint rule, over K exp(exponent). Nodes are added until the last is negligible."""
    tau = option.tau
    t = tau * tau
    c = option.across * option.sigma
    depth = by_type(tau, float64=25.0, float32=14.0)

    def term(sinh_half: Array, cosh_half: Array) -> Array:
        rise = 2 * sinh_half**2  # (cosh s - 1) / t
        sinh = 2 * sinh_half * cosh_half
        u_real = at.u + at.radius * at.slope * tau * rise
        u_imaginary = at.radius * sinh
        poles_real = u_real * (u_real - c) - u_imaginary**2
        poles_imaginary = u_imaginary * (2 * u_real - c)
        quotient = (1 + t * rise) * poles_real - at.slope * tau * sinh * poles_imaginary
        return jnp.exp(-at.steepness * rise) * quotient / (poles_real**2 + poles_imaginary**2)

    def of_half(s: Array) -> tuple[Array, Array]:
        """sinh(tau s / 2) / tau and cosh(tau s / 2), for no more than a step."""
        sinh_half = materialise(s / 2 * horner(_SINH, t * s * s / 4))
        return sinh_half, materialise(jnp.sqrt(1 + t * sinh_half**2))

    sinh_step, cosh_step = of_half(step)

    def add_nodes(state: _Line) -> _Line:
        nodes, total, sinh_half, cosh_half = state
        for _ in range(_NODES_AT_ONCE):
            total += term(sinh_half, cosh_half)
            sinh_half, cosh_half = (
                sinh_half * cosh_step + cosh_half * sinh_step,
                cosh_half * cosh_step + t * sinh_half * sinh_step,
            )
        return _Line(nodes + _NODES_AT_ONCE, total, sinh_half, cosh_half)

    def matters(state: _Line) -> Array:
        return 2 * at.steepness * state.sinh_half**2 < depth

    start = _Line(jnp.int32(0), jnp.zeros_like(step), *of_half(step / 2))
    end = while_loop(lambda state: matters(state).any() & (state.nodes < _MOST_NODES), add_nodes, start)
    return where(matters(end), jnp.nan, end.total * c * at.radius * step / math.pi)


def _from_poles(option: ScaledOption, at: Crossing, step: Array, log_size: Array) -> Array:
    """Over the size of the value."""
    k, sigma, tau, rho, side = option
    shift = rho * sigma * tau
    first = _angle(at.sine, at.cosine, tau)
    pull = sigma * (at.r - shift / 2) / option.across
    apart = _angle(pull, at.r * (at.r - shift) + at.b * (at.b + option.across * sigma * tau), tau)
    apart = where(apart < 0, apart + 2 * math.pi / tau, apart)
    # Beyond this distance a pole's correction would exceed the error that it corrects.
    reach = jnp.minimum(2 * math.pi / (step * at.steepness), math.pi / 2 / tau)
    per_step = 2 * math.pi / step

    # The two main poles merge as sigma goes to 0, so their difference is formed directly.
    first_is_near = abs(first) < reach
    second_is_near = where(apart * per_step < 1, first_is_near, abs(first - apart) < reach)
    x0 = where(first_is_near, first * per_step, jnp.sign(first) * _FAR)
    x1 = where(second_is_near, (first - apart) * per_step, jnp.sign(first - apart) * _FAR)
    between = sigmoid(x0) * sigmoid(-x1) * where(first_is_near & second_is_near, -jnp.expm1(-apart * per_step), 1)
    main = between - jnp.expm1(side * k) * sigmoid(where(side > 0, -x0, x1))
    main *= jnp.exp(jnp.minimum(-log_size, _LARGEST_EXPONENT))

    # The sine takes each value again beyond +-pi / 2. Those poles come near the line where r is small.
    def image(log_residue: Array, distance: Array) -> Array:
        x = distance / tau * per_step
        is_near = abs(distance) < tau * reach
        share = where(is_near, jnp.exp(-jnp.maximum(x, 0) + log_residue - log_size) * sigmoid(abs(x)), 0)
        return where(~is_near & (distance < 0), jnp.exp(log_residue - log_size), share)

    theta = materialise(jnp.arctan(at.slope))
    theta0 = theta - tau * first
    theta1 = theta0 + tau * apart
    log_forward = where(side > 0, 0, -k)
    log_mirrored = log_forward + 2 * (at.r - shift) / (tau * tau)
    is_above = theta + theta0 > 0
    has_turned = theta1 > math.pi / 2
    of_first = image(log_forward + k + 2 * at.r / (tau * tau), math.pi - abs(theta + theta0))
    above = image(log_mirrored, math.pi - theta - theta1)
    distance = theta + where(has_turned, 2 * math.pi - theta1, math.pi + theta1)
    below = image(where(has_turned, log_forward, log_mirrored), distance)
    return main + where(is_above, of_first, -of_first) - above + below


def value(option: ScaledOption, y: Array) -> tuple[Array, Array]:
    """The value over the smaller of forward and strike, as the logarithm of its size and a factor."""
    shape = y.shape
    *terms, y = flattened(*option, y)
    option = ScaledOption(*terms)
    at = Crossing(*map(materialise, Crossing.of(option, y)))
    log_size = lax.stop_gradient(at.log_size(option))
    # One term is the step that suits the exponent's peak, and the other the step that suits the strip |Im s| < pi / 2.
    on_peak, on_strip = by_type(y, float64=(0.74, 0.33), float32=(1.0, 0.55))
    step = materialise(lax.stop_gradient(lax.rsqrt(at.steepness / on_peak**2 + (option.tau / on_strip) ** 2)))
    front = jnp.exp(where(option.side > 0, option.k, 0) + at.exponent - log_size)
    factor = front * _along_line(option, at, step) + _from_poles(option, at, step, log_size)
    return log_size.reshape(shape), materialise(factor).reshape(shape)
