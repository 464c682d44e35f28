"""PySpark's private names are used in one module, since any version may change them."""

import ast
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.logs import ROOT

HOME = ROOT / "sketchmill/engines/spark/internals.py"
PYSPARK = Path(find_spec("pyspark").origin).parent
# These modules define the objects that the code handles, in a classic or a Connect session.
DEFINING = ("context.py", "conf.py", "rdd.py", "session.py", "dataframe.py", "column.py")


def private_names(path):
    """Return the private names of a module's own classes, and those that it uses of others."""
    own, names = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute):
            (own if getattr(node.value, "id", "") == "self" else names).add(node.attr)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            names |= {str(each.value) for each in node.args[1:2] if isinstance(each, ast.Constant)}
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("pyspark"):
            names |= {*node.module.split("."), *(alias.name for alias in node.names)}
    private = {name for name in own | names if name.startswith("_") and not name.endswith("__")}
    return private & own, private - own


@pytest.fixture(scope="module")
def names_of_pyspark():
    folders = (PYSPARK / name for name in ("", "core", "sql", "sql/classic", "sql/connect"))
    paths = (folder / name for folder in folders for name in DEFINING)
    found = set().union(*(each for path in paths if path.exists() for each in private_names(path)))
    return found - {"_replace", "_asdict", "_make", "_fields"}  # Those of a named tuple are public.


def test_the_search_finds_the_names_in_their_module(names_of_pyspark):
    assert private_names(HOME)[1] & names_of_pyspark >= {"_jvm", "_gateway", "_jsc"}


def test_no_other_module_uses_a_private_name_of_pyspark(names_of_pyspark):
    sources = (
        path for top in ("jobs", "sketches", "sketchmill") for path in (ROOT / top).rglob("*.py")
    )
    found = {
        str(path.relative_to(ROOT)): names
        for path in sources
        if path != HOME and (names := private_names(path)[1] & names_of_pyspark)
    }
    assert found == {}
