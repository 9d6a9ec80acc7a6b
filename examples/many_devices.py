"""Evaluate and fit data that are spread over several devices. On a CPU it makes four virtual ones."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxexpbm as eb


def main(points_per_device: int = 100_000) -> eb.FitResult:
    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    draws = eb.sample(jax.random.key(0), t=0.1, nu=1.0, shape=points_per_device * mesh.size)
    x = jax.device_put(np.asarray(draws), NamedSharding(mesh, PartitionSpec("data")))

    # Nothing else changes: each device works on its own part, and only sums cross between them.
    log_density = eb.logpdf(x, 0.1, 1.0)
    print(f"{mesh.size} devices; the log-density is sharded as {log_density.sharding.spec}")
    result = eb.fit(x, nu=1.0)
    for name, estimate in result.params.items():
        print(f"{name} = {estimate:.4f} +- {result.stderr[name]:.4f}")
    return result


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    main()
