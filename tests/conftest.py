import gc
import os
from pathlib import Path

import jax
import pytest

# On a GPU, each worker would otherwise take three quarters of the memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Most of the time goes to compilation, so workers, child processes and later runs share what is compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# The emitters that the library uses outside `jit` compile in 0.6 of the time. Later versions of JAX lack the flag.
# With a worker on each core, splitting a program for parallel compilation only adds work.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Tracing makes millions of small objects and few cycles, and lowering would record a stack for each operation.
gc.set_threshold(100_000, 50, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


# These files take every public function through some transformation. One function of each kind stands for the others,
# which are marked `exhaustive`.
SWEEPS = {"test_contexts.py", "test_meshes.py", "test_transformations.py", "test_isolation.py"}
ONE_OF_EACH_KIND = {
    "logpdf",
    "ppf",
    "series.pdf",
    "asian.price",
    "LognormalSum.stop_loss",
    "discrete.price",
    "discrete.on_futures",
    "basket.price",
    "sabr.normal_vol",
    "averages_logpdf",
    "fit_gbm",
    "calibrate",
}


def pytest_itemcollected(item):
    name = item.callspec.params.get("name") if hasattr(item, "callspec") else None
    if item.path.name in SWEEPS and name is not None and name not in ONE_OF_EACH_KIND:
        item.add_marker(pytest.mark.exhaustive)


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """Every compiled program keeps mappings of memory, of which a process may have only so many."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def four_devices():
    """A CPU is split into four. An accelerator that comes alone leaves the tests of meshes out."""
    if jax.device_count() < 4:
        pytest.skip("needs four devices")


@pytest.fixture
def default_promotion():
    """For code of other libraries and of users, which need not pass the strict settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
