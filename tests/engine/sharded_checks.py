"""Run by test_devices.py in fresh processes, as the number of devices is fixed when JAX starts."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from tests.comparisons import assert_close

SPLIT, WHOLE = PartitionSpec("data"), PartitionSpec()
X = np.append(np.exp(0.3 * np.random.default_rng(0).standard_normal(255)), 1e3) / 10


def likelihood(x, t):
    log_density, pullback = jax.vjp(lambda x, t: eb.logpdf(x, t, 1.0), x, t)
    return log_density, *pullback(jnp.ones_like(log_density))


def fit(x, **options):
    return eb.fit(x, t=0.1, **options).params["nu"]


def monthly(x):
    return eb.asian.discrete.price(1.0, 1.0, np.arange(1, 13) / 12, 0.1 + x / (1 + x) / 2)


def spread(mesh):
    return jax.make_array_from_callback(X.shape, NamedSharding(mesh, SPLIT), X.__getitem__)


def assert_split_like(got, want, x):
    assert got.sharding.is_equivalent_to(x.sharding, 1)
    for shard in got.addressable_shards:
        assert_close(shard.data, want[shard.index], rtol=1e-10)


def assert_best(nu):
    """The single-device log-likelihood has its peak at nu."""
    left, right = (eb.logpdf(X, 0.1, float(nu) + h).sum() for h in (-1e-4, 1e-4))
    assert abs(left - right) < 1e-9


def single_device_slopes():
    def slope(x, t, h):
        return (np.asarray(eb.logpdf(X * (1 + x), 0.1 + t, 1.0)) - np.asarray(eb.logpdf(X * (1 - x), 0.1 - t, 1.0))) / (
            2 * h
        )

    return slope(1e-5, 0, 1e-5 * X), slope(0, 1e-6, 1e-6).sum()


def check(kind):
    mesh = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto if kind == "auto" else AxisType.Explicit,))
    x = spread(mesh)
    work = lambda x, **options: (*likelihood(x, 0.1), fit(x, **options))  # noqa: E731
    if kind == "shard_map":
        work = jax.shard_map(
            lambda x, f=work: f(x, axis_name="data"), mesh=mesh, in_specs=SPLIT, out_specs=(SPLIT, SPLIT, WHOLE, WHOLE)
        )
    program = jax.jit(work).lower(x).compile()
    assert "all-gather" not in program.as_text()
    log_density, in_x, in_t, nu = program(x)
    assert_split_like(log_density, np.asarray(eb.logpdf(X, 0.1, 1.0)), x)
    assert in_x.sharding.is_equivalent_to(x.sharding, 1)
    want_x, want_t = single_device_slopes()
    for shard in in_x.addressable_shards:
        assert_close(shard.data, want_x[shard.index], rtol=1e-6, atol=1e-6)
    assert_close(in_t, want_t, rtol=1e-7)
    assert_best(nu)
    if kind == "explicit":
        prices = jax.jit(limited_to(Effort.FAST_PATH, monthly))(x)
        assert_split_like(prices, np.asarray(monthly(X)), x)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "process":
        jax.config.update("jax_num_cpu_devices", 2)
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            address, num_processes=2, process_id=int(sys.argv[2]), coordinator_bind_address=address
        )
        check("explicit")
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        for kind in sys.argv[1:]:
            check(kind)
    print("checked")
