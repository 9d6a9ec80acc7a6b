"""At a closed, finite end of an argument's range, the derivative is the one-sided one."""

import functools

import jax
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm import asian, bridge, sabr
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close
from tests.helpers import soon

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]

TIMES = np.array([1.0, 2.0, 3.0])
FIRST, LAST = np.eye(3)[[0, -1]]


def of_payments(method, payments, times, sigma, x):
    return getattr(eb.LognormalSum.from_payments(payments, times, 0.05, sigma), method)(x)


def of_deposits(end, q):
    return eb.LognormalSum.from_deposits(1.0, TIMES, end, 0.05, 0.2).ppf(q)


def on_futures(fixings, vols, decay):
    return discrete.on_futures(50.0, 60.0, fixings, vols, expiries=TIMES, decay=decay)


MARKET = {"spot": 1.0, "strike": 1.1, "vol": 0.3, "rate": 0.03}
SMILE = {"forward": 1.0, "strike": 1.5, "expiry": 2.0, "alpha": 0.2, "rho": -0.3, "volvol": 0.5}
SMILE_ENDS = [
    ("expiry", 0, 1),
    ("volvol", 0, 1),
    ("rho", 0.999, -1),
    ("rho", -0.999, 1),
    ("volvol", 6**0.5 - 1e-15, -1),
]
PLAN = {"payments": np.ones(3), "times": TIMES, "sigma": np.full(3, 0.2)}
PLAN_ENDS = [
    ("times", TIMES - 1, FIRST),
    ("times", TIMES * LAST, 1 - LAST),
    ("times", np.array([1.0, 3, 3]), LAST),
    ("payments", 1 - LAST, LAST),
    ("sigma", 0.2 * (1 - FIRST), FIRST),
]

# A function, its usual arguments, and its ends: the argument, its value there, and the direction into the range.
CASES = {
    "mean": (eb.mean, {"t": 1.0, "nu": -1.0}, [("t", 100, -1), ("nu", -200, 1)]),
    "laplace": (eb.laplace, {"p": 1.0, "t": 0.3}, [("p", 0, 1)]),
    "cdf": (eb.cdf, {"x": 1.0, "t": 0.3}, [("x", 0, 1)]),
    "bridge.mean": (bridge.mean, {"b": -1.0, "t": 0.3}, [("b", -1000, 1)]),
    "asian.price": (
        asian.price,
        MARKET | {"strike": 0.9, "maturity": 1.0, "elapsed": 0.5, "average": 1.0},
        [(name, 0, 1) for name in ("spot", "strike", "maturity", "vol", "elapsed", "average")],
    ),
    "discrete.price": (
        discrete.price,
        MARKET | {"fixings": TIMES / 3, "weights": np.full(3, 1 / 3), "payment": 1.5},
        [
            ("spot", 0, 1),
            ("vol", 0, 1),
            ("payment", 1, 1),
            ("weights", (1 - LAST) / 2, LAST),
            ("fixings", np.ones(3), LAST),
        ],
    ),
    "discrete.average_strike": (
        discrete.average_strike,
        {"spot": 1.0, "fixings": TIMES / 3, "vol": 0.3, "rate": 0.03, "expiry": 1.5},
        [("expiry", 1, 1), ("vol", 0, 1)],
    ),
    "discrete.on_futures": (
        on_futures,
        {"fixings": np.full(3, 0.5), "vols": np.array([0.4, 0.35, 0.3]), "decay": 0.0},
        [("decay", 0, 1), ("fixings", np.full(3, 0.5), LAST)],
    ),
    **{
        name: (functools.partial(of_payments, name), PLAN | {"x": 2.6}, PLAN_ENDS)
        for name in ("logpdf", "sf", "stop_loss")
    },
    "from_deposits": (of_deposits, {"end": 4.0, "q": 0.05}, [("end", 3, 1)]),
    "sabr.price": (functools.partial(sabr.price, beta=0), SMILE, [*SMILE_ENDS, ("alpha", 0, 1)]),
    "sabr.black_vol": (functools.partial(sabr.black_vol, beta=1), SMILE, SMILE_ENDS),
}


@pytest.mark.parametrize("name", CASES)
def test_one_sided_derivatives(name):
    function, usual, ends = CASES[name]
    points = {
        key: np.array([end if key == at else value for at, end, _ in ends], float) for key, value in usual.items()
    }
    inward = {
        key: np.array([0 * value + (way if key == at else 0) for at, _, way in ends]) for key, value in usual.items()
    }

    def moved(steps):
        def one(step, point, way):
            return function(**{key: point[key] + step * way[key] for key in usual})

        values, pullback = jax.vjp(lambda steps: jax.vmap(one)(steps, points, inward), steps)
        return values, pullback(np.ones(len(ends)))[0]

    is_sum = name in ("logpdf", "sf", "stop_loss", "from_deposits") or name.startswith("discrete.")
    program = jax.jit(moved, compiler_options={"xla_backend_optimization_level": 0}) if is_sum else soon(moved)
    h = 5e-6
    (a, slopes), (b, _), (c, _) = (program(np.full(len(ends), k * h)) for k in range(3))
    assert_close(slopes, (4 * b - 3 * a - c) / (2 * h), rtol=2e-4, atol=2e-6)
