import ast
import logging

import jax
import numpy as np

import jaxexpbm as eb
from tests.helpers import ROOT, finish, start_python

IMPORT = """
import sys, jax
before = dict(jax.config.values)
import jaxexpbm
assert {name: jax.config.values[name] for name in before} == before
assert not jax._src.xla_bridge.backends_are_initialized()
assert not {"numpyro", "matplotlib", "pandas", "mpmath"} & set(sys.modules)
print("clean")
"""


def test_import_has_no_side_effect():
    assert "clean" in finish(start_python("-c", IMPORT))


def test_general_numerics_import_nothing_of_the_law():
    for path in (ROOT / "jaxexpbm" / "_numerics").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxexpbm"):
                assert all(f"{node.module}.{a.name}".split(".")[1] in ("_numerics", "_tables") for a in node.names), (
                    path
                )


def test_eager_calls_do_not_compile_again(caplog):
    eb.logpdf(1.0, 1.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        eb.logpdf(np.ones((3, 200)), t=0.5, nu=[[1], [2], [3]])
    assert not caplog.records
