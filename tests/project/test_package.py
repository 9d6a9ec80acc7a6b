import tomllib

from tests.helpers import ROOT, finish, public_functions, start_python
from tools import api

IMPORT = """
import importlib, sys, jax
before = dict(jax.config.values)
import jaxexpbm
assert {name: jax.config.values[name] for name in before} == before
assert not jax._src.xla_bridge.backends_are_initialized()
assert not {"numpyro", "matplotlib", "pandas", "mpmath"} & set(sys.modules)
importlib.reload(jaxexpbm)
print("clean")
"""


def test_import_has_no_side_effect():
    assert "clean" in finish(start_python("-c", IMPORT))


def test_the_folders_of_the_tests_follow_the_layers():
    [contract] = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    stored, _public_modules, *lower = contract["layers"]
    layers = {name.strip(" _") for row in (stored, *lower) for name in row.split("|")} - {"tables"}
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == layers | {"public", "project"}


def test_the_api_page_is_that_of_the_code():
    assert api.PAGE.read_text() == api.page(), "Run python -m tools.api"
    for name in public_functions():
        assert f"| `{name.rpartition('.')[2]}(" in api.page()
