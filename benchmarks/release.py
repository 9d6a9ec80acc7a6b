"""The last release, as a baseline in the same run. It is read from the history, so this needs a git checkout."""

import atexit
import functools
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np

ROOT = Path(__file__).parents[1]
COMMIT = "6a882d5"
NAME = "jaxexpbm_released"
_FIRST_CALL = """
import time, jax, numpy as np, {package} as eb
jax.config.update("jax_enable_x64", True)
start = time.perf_counter()
jax.block_until_ready({expression})
print(time.perf_counter() - start)
"""


@functools.cache
def _folder() -> Path:
    """It holds the release under another name, so that one process can import both."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", f"--prefix={NAME}/", f"{COMMIT}:jaxexpbm"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for path in folder.rglob("*.py"):
        path.write_text(path.read_text().replace("jaxexpbm", NAME))
    return folder


def released() -> ModuleType:
    sys.path.append(str(_folder()))
    return importlib.import_module(NAME)


def first_call(expression: str, of_release: bool = False) -> float:
    """The seconds that it takes in a fresh process without a cache, imports aside. The package is `eb`."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    program = _FIRST_CALL.format(package=NAME if of_release else "jaxexpbm", expression=expression)
    return float(
        subprocess.check_output([sys.executable, "-c", program], cwd=_folder() if of_release else ROOT, env=environment)
    )


def first_calls(expression: str, processes: int = 7) -> np.ndarray:
    """The median of ours and of the release's, which take turns."""
    return np.median([[first_call(expression, old) for old in (False, True)] for _ in range(processes)], axis=0)
