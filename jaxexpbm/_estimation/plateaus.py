"""Whether a fit stopped only because the model has ceased to respond, as prices do at a tiny volatility."""

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._estimation.jacobians import Jacobian
from jaxexpbm._estimation.optimise import Minimum
from jaxexpbm._estimation.squares import Squares
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._search import box as boxes
from jaxexpbm._search.box import Box
from jaxexpbm._search.quadratics import finite, scale_of
from jaxexpbm._search.status import Status, first_index, largest_index

_RUN_OFF = 8  # a parameter that has lost its effect at this multiple of its start was on its way to infinity
_VISIBLE = 1e-3  # a relative error in an estimate that a user would notice
_CANCELLED = 1e-4  # a squared effect, over that without cancellation, which rounding could give in float32
_CLEAR = 30  # roundings of the largest quote


def _moves_an_argument(objective: Squares, x: Array) -> Array:
    """The third result of the objective's formula holds the pricer's arguments, end to end."""
    arguments, jacobian = objective.linearise(lambda x: objective.formula(objective.numbers, x * objective.unit)[2], x)
    if isinstance(jacobian, Jacobian):
        jacobian = Jacobian(finite(jacobian.matrix))
    return jacobian.column_sizes(jnp.ones_like(arguments)) > 0


def with_plateau(found: Minimum, objective: Squares, box: Box | None) -> Minimum:
    """With the status of a plateau, if it lies on one. A parameter that the model ignores is no sign of that."""
    objective, box, x, value = lax.stop_gradient((objective, box, found.x, found.value))
    may_move = boxes.may_move(box, x)
    is_numb = may_move & (found.expansion.extras.response * (1 + abs(x)) <= epsilon(x) ** 0.75)
    has_lost_effect = is_numb & _moves_an_argument(objective, x) & ((value > epsilon(x)) | (abs(x) > _RUN_OFF))
    nothing_moves = (is_numb == may_move).all() & (may_move & found.is_inside).any() & (value > epsilon(x) ** 2)
    suspects = where(nothing_moves, may_move, has_lost_effect)

    def has(status: Status) -> Array:
        return found.status == status.value

    # A slope that vanishes where a parameter is exactly 0 comes from symmetry.
    is_explained = has(Status.BAD_DATA) | has(Status.STEP_LIMIT) | (has(Status.SADDLE) & (~suspects | (x == 0)).all())
    has_run_off = suspects & (abs(x) > _RUN_OFF)
    found = found.failing(suspects.any() & ~is_explained, Status.PLATEAU, first_index(suspects))
    return found.failing(has_run_off.any() & ~has(Status.BAD_DATA), Status.NO_FINITE_OPTIMUM, first_index(has_run_off))


def with_lost_direction(found: Minimum) -> Minimum:
    """Ill-conditioned, if the quotes see a direction that their weights have lost in the rounding of the heavy rows.

    The search cannot tell such a direction from one without data, and stops anywhere along it.
    """
    extras, x = lax.stop_gradient((found.expansion.extras, found.x))
    if extras.factor is None:
        return found
    sizes = extras.factor.sizes
    directions, _, curvatures, _ = extras.factor.spectrum(jnp.zeros_like(x), found.is_inside & (sizes > 0), sizes)
    # A step along each direction that moves some parameter by `_VISIBLE` of its size.
    lengths = _VISIBLE * scale_of((abs(directions) / jnp.maximum(abs(x), 1)[:, None]).max(0))
    rounding = matmul(extras.rounding, abs(directions)) * scale_of(matmul(sizes, abs(directions)))
    is_hidden = lengths * jnp.sqrt(curvatures) < rounding
    # Without the weights it is seen, unless the parameters' effects cancel there too.
    plain = (directions * matmul(extras.plain_gram, directions)).sum(0)
    apart = matmul(jnp.sqrt(jnp.diagonal(extras.plain_gram)), abs(directions))
    is_seen = (plain > _CANCELLED * apart**2) & (lengths * jnp.sqrt(abs(plain)) > _CLEAR * epsilon(x))
    is_lost = is_hidden & is_seen & ~extras.is_exact
    culprit = largest_index(matmul(directions, is_lost.astype(x.dtype)) / jnp.maximum(abs(x), 1))
    return found.failing(found.converged & is_lost.any(), Status.ILL_CONDITIONED, culprit)


def with_run_off(found: Minimum) -> Minimum:
    """For a likelihood on a plateau. An optimiser may leap so far along a slope that all curvature rounds to 0."""
    has_run_off = (jnp.diagonal(found.expansion.extras.hessian) == 0) & (abs(found.x) > _RUN_OFF)
    is_plateau = found.status == Status.PLATEAU.value
    return found.failing(is_plateau & has_run_off.any(), Status.NO_FINITE_OPTIMUM, first_index(has_run_off))
