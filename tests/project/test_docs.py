"""The snippets of the manual and of the docstrings."""

import doctest
import importlib
import pkgutil
import re

import pytest

import jaxexpbm
from tests.helpers import ROOT, finish, start_python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]

PAGES = [
    path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in path.read_text()
]
MODULES = [jaxexpbm] + [importlib.import_module(m.name) for m in pkgutil.walk_packages(jaxexpbm.__path__, "jaxexpbm.")]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_page_runs_alone_in_a_fresh_interpreter(path):
    assert all(snippet.startswith(">>>") for snippet in re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL))
    finish(start_python("-W", "error::UserWarning", "-m", "doctest", path, JAX_ENABLE_X64="0"))


def examples(module):
    return [test for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.parametrize("module", [m for m in MODULES if examples(m)], ids=lambda m: m.__name__)
def test_docstrings(module):
    assert not any(doctest.DocTestRunner().run(test).failed for test in examples(module))
