"""Imports point one way, for type checking too, and what has moved is still found."""

import ast
import graphlib
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import evinv
from evinv import _compat

PACKAGE = Path(evinv.__file__).parent
# Each part imports only from those before it.
ORDER = [
    *("_compat", "errors", "settings", "camera", "_cache", "_tensors", "_containers", "events"),
    *("checkpoints", "downloads", "kernels", "_ops", "io", "imaging", "motion", "operators"),
    *("solvers", "priors", "frames", "pipelines", "video", "simulate", "runs", "evaluation"),
    *("training", "cli", "__main__"),
]
FILES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
    if file != PACKAGE / "__init__.py"
}


def imported_by(module):
    """The modules of evinv that any line of this one imports."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                is_module = name.removeprefix("evinv.") in FILES or node.module == "evinv"
                found.add(name if is_module else node.module)
    return {name[6:] for name in found if name.startswith("evinv.")} - {"__version__"}


IMPORTS = {module: imported_by(module) for module in FILES}


def test_folders_import_only_from_those_before_them():
    def rank(module):
        return ORDER.index(module.split(".")[0])

    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [pair for pair in pairs if pair[1] not in FILES] == []
    assert [pair for pair in pairs if rank(pair[0]) < rank(pair[1])] == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_what_users_import_needs_no_recipe():
    users = {m for m, others in IMPORTS.items() if any("_recipes" in name for name in others)}
    assert {module for module in users if "_recipes" not in module} == {"training.__main__"}


def test_each_operation_has_its_definition_beside_its_kernels():
    for folder in PACKAGE.glob("_ops/[a-z]*/"):
        assert {"reference.py", "cuda.py"} <= {file.name for file in folder.iterdir()}


@pytest.mark.parametrize("key", _compat.MOVED)
def test_an_old_path_gives_the_object_of_the_new_one(key):
    module, _, only = key.partition(":")
    old = importlib.import_module(f"evinv.{module}")
    for home in (importlib.import_module(f"evinv.{name}") for name in _compat.MOVED[key]):
        own = [k for k, v in vars(home).items() if getattr(v, "__module__", 0) == home.__name__]
        assert own or only
        for name in [only] if only else own:
            assert getattr(old, name) is getattr(home, name)
    assert all(hasattr(old, name) for name in old.__all__)
    with pytest.raises(AttributeError, match="nothing_of_the_kind"):
        _ = old.nothing_of_the_kind


def test_a_saved_object_finds_its_class_under_the_old_name():
    assert (
        pickle.loads(b"cevinv.pipelines.video\nVideoReconstructor\n.") is evinv.VideoReconstructor
    )


def test_old_names_work_as_the_first_import_and_as_attributes():
    program = (
        "import sys, evinv; assert 'torch' not in sys.modules\n"
        "from evinv.pipelines import *\n"
        "assert VideoReconstructor is evinv.pipelines.video.VideoReconstructor\n"
        "assert evinv.iwe.Warp is evinv.imaging.Warp"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
