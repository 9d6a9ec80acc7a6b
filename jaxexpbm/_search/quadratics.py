"""The quadratic model m(s) = g's + s'Hs / 2 of the change of an objective, with H as a matrix or as its factor.

In the eigenvectors of H the model falls apart into parabolas. That gives Newton's step, and the lowest point within a
radius, at the cost of one decomposition. See Moré, The Levenberg-Marquardt algorithm (1978), and Nocedal and Wright,
Numerical Optimization, section 4.3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._numerics.special import by_type, epsilon, smallest

# Of a matrix scaled to a unit diagonal, or to columns of length 1, these many epsilons are rounding.
_LEAST_EIGENVALUE = 100
_LEAST_SINGULAR_VALUE = 4
_RADIUS_SLACK = 1.1  # a step may be this much longer than the radius
_MAX_DAMPING_STEPS = 20


def norm(v: Array, axis: int | None = None) -> Array:
    return jnp.sqrt((v * v).sum(axis))


def finite(a: Array) -> Array:
    """0 for what is not finite, on which LAPACK may never return. The search rejects such a point in any case."""
    return where(jnp.isfinite(a), a, 0)


def scale_of(sizes: Array) -> Array:
    """The factor that makes each size 1, or 1 where a size is 0. It has no derivative."""
    sizes = lax.stop_gradient(sizes)
    return 1 / where(sizes > smallest(sizes), sizes, 1)


def restricted(matrix: Array, free: Array) -> Array:
    """With the rows and columns of the identity for the parameters that are not free."""
    return where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))


class _Damping(NamedTuple):
    shift: Array
    steps: Array


class Spectrum(NamedTuple):
    """The model in coordinates c, where s = directions @ c: the sum of slopes * c + curvatures * c^2 / 2."""

    directions: Array  # [parameter, coordinate]. They are 0 in a parameter that is not free
    slopes: Array
    curvatures: Array
    is_null: Array  # the curvature is lost in rounding

    def lowest_within(self, radius: Array, inward: Array) -> Array:
        """The s that minimises the model for |c| <= radius. `inward` gives the sign that each parameter prefers.

        It is c = -slopes / (curvatures + shift), for the least shift that makes all denominators positive and c short
        enough. 1 / |c| is concave in the shift and nearly linear, so Newton's method from below converges at once.
        """
        lowest = self.curvatures.min()
        curvatures = self.curvatures - jnp.minimum(lowest, 0)

        def divided(numerators: Array, shift: Array) -> Array:
            return where(self.slopes == 0, 0, numerators / (curvatures + shift))

        def is_too_long(state: _Damping) -> Array:
            length = norm(divided(self.slopes / radius, state.shift))
            return (length > _RADIUS_SLACK) & (state.steps < _MAX_DAMPING_STEPS)

        def raise_shift(state: _Damping) -> _Damping:
            c = divided(self.slopes / radius, state.shift)
            increase = (norm(c) - 1) * (c * c).sum() / divided(c * c, state.shift).sum()
            return _Damping(state.shift + increase, state.steps + 1)

        # No single coordinate may exceed the radius, which bounds the shift from below.
        least_shift = jnp.maximum((abs(self.slopes) / radius - curvatures).max(), 0)
        shift = while_loop(is_too_long, raise_shift, _Damping(least_shift, jnp.int32(0))).shift
        c = divided(-self.slopes, shift)

        # At a saddle the slope vanishes along the most negative curvature. The rest of the radius is spent there.
        is_way_off = (self.curvatures == lowest) & (lowest < 0) & (self.slopes == 0) & ~self.is_null
        way_off = matmul(self.directions, is_way_off.astype(c.dtype))
        rest = radius * jnp.sqrt(jnp.maximum(1 - norm(c / radius) ** 2, 0))
        return matmul(self.directions, c) + where((way_off * inward).sum() < 0, -rest, rest) * way_off


class Newton(NamedTuple):
    """What the model says about the minimum over the free parameters, with no limit on the step."""

    step: Array
    promise: Array  # the decrease of the model
    doubtful: Array  # [parameter, direction]: along these the model alone cannot vouch for a minimum. Others are 0
    weakest: Array  # the direction of least curvature
    log_determinant: Array  # of H, where its collapse is a sign that no optimum exists; otherwise 0
    curves_down: Array  # H has a negative eigenvalue
    is_flat: Array  # H is singular, and the objective must not be
    is_rank_unclear: Array  # H is singular, and rounding may be the cause


def _column(matrix: Array, scores: Array) -> Array:
    """The column with the highest score. Columns that tie are added."""
    return matmul(matrix, (scores == scores.max()).astype(matrix.dtype))


class Hessian(NamedTuple):
    """The model of an objective whose minimum must be strict, such as minus a log-likelihood."""

    gradient: Array
    matrix: Array

    @property
    def may_be_singular(self) -> bool:
        return False

    @property
    def sizes(self) -> Array:
        """The natural scale of each parameter's inverse. Where the objective is linear, its slope has those units."""
        diagonal = abs(jnp.diagonal(self.matrix))
        return where(diagonal > smallest(diagonal), jnp.sqrt(diagonal), abs(self.gradient))

    def change(self, s: Array) -> Array:
        return (s * (self.gradient + matmul(self.matrix, s) / 2)).sum()

    def spectrum(self, origin: Array, free: Array, scale: Array) -> Spectrum:
        """About the step `origin`, in the free parameters times `scale`."""
        unit = scale_of(scale)
        values, vectors = jnp.linalg.eigh(finite(restricted(self.matrix * unit[:, None] * unit[None], free)))
        directions = where(free[:, None], unit[:, None] * vectors, 0)
        slopes = matmul(self.gradient + matmul(self.matrix, origin), directions)
        return Spectrum(directions, slopes, values, abs(values) < _LEAST_EIGENVALUE * epsilon(values))

    def newton(self, x: Array, free: Array) -> Newton:
        eps = epsilon(x)
        directions, slopes, curvatures, _ = self.spectrum(jnp.zeros_like(x), free, self.sizes)
        positive = jnp.maximum(abs(curvatures), _LEAST_EIGENVALUE * eps)

        # Along each of these steps the model rises by 1/2. One that is far longer than x itself is in doubt: far out
        # on a likelihood without a maximum, the slope rounds to 0 while a tiny curvature remains.
        unit_steps = directions / jnp.sqrt(positive)[None]
        lengths = (abs(unit_steps) / jnp.maximum(abs(x), 1)[:, None]).max(0)
        is_in_doubt = lengths.max() > by_type(x, float64=1e3, float32=30)
        return Newton(
            step=matmul(directions, -slopes / positive),
            promise=(slopes**2 / positive).sum() / 2,
            doubtful=where(is_in_doubt, _column(unit_steps, lengths), 0)[:, None],
            weakest=_column(directions, -curvatures) * where(self.sizes > 0, self.sizes, 1),
            log_determinant=jnp.log(positive).sum() - 2 * jnp.log(where(free, scale_of(self.sizes), 1)).sum(),
            # Beside a curved ridge the curvature along it is of the size of the gradient, with either sign.
            curves_down=curvatures.min() < -(eps**0.5),
            is_flat=curvatures.min() <= by_type(x, float64=1e3, float32=30) * eps,
            is_rank_unclear=jnp.zeros_like(is_in_doubt),
        )


class Factor(NamedTuple):
    """The Gauss-Newton model (|R s + z|^2 - |z|^2) / 2 of a sum of squares, where J = QR and z = Q' residuals.

    J'J is never formed: that would square the condition number, and a weak direction would look like rounding.
    """

    triangle: Array  # R, which is square
    projection: Array  # z

    @classmethod
    def of(cls, jacobian: Array, residuals: Array) -> "Factor":
        rows, size = jacobian.shape
        both = jnp.pad(jnp.column_stack([jacobian, residuals]), ((0, max(size - rows, 0)), (0, 0)))
        triangle = jnp.linalg.qr(finite(both), mode="r")[:size]
        return cls(triangle[:, :-1], triangle[:, -1])

    @property
    def may_be_singular(self) -> bool:
        return True

    @property
    def sizes(self) -> Array:
        """The lengths of the columns of J."""
        return norm(self.triangle, 0)

    def change(self, s: Array) -> Array:
        moved = matmul(self.triangle, s)
        return (moved * (self.projection + moved / 2)).sum()

    def spectrum(self, origin: Array, free: Array, scale: Array) -> Spectrum:
        """About the step `origin`, in the free parameters times `scale`. A null direction has no slope."""
        unit = where(free, scale_of(scale), 0)
        left, values, right = jnp.linalg.svd(finite(self.triangle * unit[None]))
        is_null = values <= _LEAST_SINGULAR_VALUE * epsilon(values) * values[0]
        slopes = values * matmul(self.projection + matmul(self.triangle, origin), left)
        return Spectrum(unit[:, None] * right.T, where(is_null, 0, slopes), values**2, is_null)

    def newton(self, x: Array, free: Array) -> Newton:
        """The shortest of the steps that minimise the model. The null directions are in doubt, as b is at b^2 = 0."""
        is_seen = free & (self.sizes > 0)
        directions, slopes, curvatures, is_null = self.spectrum(jnp.zeros_like(x), is_seen, self.sizes)
        c = where(is_null, 0, -slopes / curvatures)
        unseen = jnp.diag((free & ~is_seen).astype(x.dtype))

        # Parameters that do the same work leave a gap above their null singular values. Without that gap, as for a
        # cubic in calendar years, the null ones may be real and merely too small for this precision.
        is_singular = (~is_null).sum() < is_seen.sum()
        has_gap = (is_null | (curvatures > epsilon(x) ** (2 / 3))).all()
        no = jnp.zeros_like(has_gap)
        return Newton(
            step=matmul(directions, c),
            promise=-(slopes * c).sum() / 2,
            doubtful=jnp.hstack([where(is_singular & is_null[None], directions, 0), unseen]),
            weakest=_column(directions, where(is_null, -jnp.inf, -curvatures)) * self.sizes,
            log_determinant=jnp.zeros_like(x[0]),
            curves_down=no,
            is_flat=no,
            is_rank_unclear=is_singular & ~has_gap,
        )
