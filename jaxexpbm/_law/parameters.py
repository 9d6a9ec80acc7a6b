"""From a user's (t, nu, scale) to the variables of the mathematics."""

from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote
from jaxexpbm._engine.forms import flushed
from jaxexpbm._integral import origin, perpetuity
from jaxexpbm._numerics.domain import WIDE, Domain
from jaxexpbm._numerics.special import nan_unless, positive, product_error


def t_and_m(t: Any, nu: Any) -> tuple[Any, Any]:
    return t, nu * t


class Parameters(NamedTuple):
    """The law of `unit * exp(u)`. The first three are NaN where a user's parameter is unsupported."""

    t: Array
    m: Array
    unit: Array
    scale: Array  # unit / t, kept so that it has no derivative in t
    # The part that rounding took from scale t and from nu t, where the type is too short to neglect it.
    unit_error: Array | float = 0.0
    m_error: Array | float = 0.0

    @classmethod
    def of(cls, t: Array, nu: Array, scale: Array, domain: Domain) -> "Parameters":
        law = cls.checked(*t_and_m(t, nu), flushed(scale * t), domain, scale)
        if not origin.is_used(t):
            return law
        return law._replace(unit_error=product_error(scale, t, law.unit), m_error=product_error(nu, t, law.m))

    @classmethod
    def checked(cls, t: Array, m: Array, unit: Array, domain: Domain, scale: Array | None = None) -> "Parameters":
        valid = domain.holds(t, m)
        # t and m keep their own shape, so that points with their own scale can share an interpolant.
        return cls(
            nan_unless(valid, t),
            nan_unless(valid, m),
            nan_unless(valid & positive(unit), unit),
            unit / t if scale is None else scale,
        )

    def holding(self) -> "Parameters":
        """With the derivatives that the kernels of the density and the tails expect: see `perpetuity`."""
        growth = perpetuity.growth(self.t, self.m)
        return self._replace(m=self.m / growth, unit=self.unit / growth)


def point_and_law(x: ArrayLike, t: ArrayLike, nu: ArrayLike, scale: ArrayLike) -> tuple[Array, Parameters]:
    """The first argument of a public function and its law, in one type. The law is as from `holding`, but exactly."""
    x, t, nu, scale = promote(x, t, nu, scale)
    law = Parameters.of(perpetuity.held(t, nu * t), nu, scale, WIDE)
    return x, law._replace(t=nan_unless(WIDE.holds(t, nu * t), t))
