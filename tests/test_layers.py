"""Imports point one way."""

import ast
import collections
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import pytest

import beam_partition as bp

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "beam_partition"
LAYERS = [
    "cli",
    "transforms",
    "graph",
    "audit",
    "engine",
    "known_keys",
    "outputs",
    "inputs",
    "strategies",
    "kernels",
    "privacy",
]
# Within a layer, the first folder never imports the second.
APART = [
    ("cli.options", "cli.commands"),
    ("cli.options", "cli.jobs"),
    ("cli.jobs", "cli.commands"),
    ("privacy.curves", "privacy.noise"),
    ("privacy.noise", "privacy.curves"),
]


def imports_of(path):
    """The full name of all that a file imports, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which this test cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(folder, imported):
    files = sorted(PACKAGE.joinpath(*folder.split(".")).rglob("*.py"))
    assert files
    return [
        path.name for path in files if any(f"{name}.".startswith(f"{imported}.") for name in imports_of(path))
    ]


@pytest.mark.parametrize(
    ("folder", "other"), [*((layer, above) for n, layer in enumerate(LAYERS) for above in LAYERS[:n]), *APART]
)
def test_imports_point_down(folder, other):
    assert importers(folder, f"beam_partition.{other}") == []


def test_no_imports_go_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {each for name in imports_of(path) for each in (name, name.rpartition(".")[0])} & set(paths)
        for module, path in paths.items()
    }
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_no_two_files_have_one_name():
    names = collections.Counter(path.name for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []


def test_each_transform_has_a_file_that_is_named_for_it():
    classes = [getattr(bp, name) for name in bp.__all__]
    transforms = [each for each in classes if isinstance(each, type) and issubclass(each, beam.PTransform)]
    files = {re.sub(r"(?<!^)(?=[A-Z])", "_", each.__name__).lower() for each in transforms}
    assert files == {path.stem for path in (PACKAGE / "transforms").glob("*.py")} - {"__init__"}


def test_the_manual_lists_every_folder_in_this_order():
    table = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)/`", table, re.M) == LAYERS
    folders = {path.parent.name for path in PACKAGE.glob("*/**/__init__.py")}
    assert folders == set(re.findall(r"`(\w+)/`", table)) - {PACKAGE.name, "tests"}


def test_the_tests_mirror_the_package():
    folders = [path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")]
    assert [folder for folder in folders if not list((ROOT / "tests" / folder).glob("test_*.py"))] == []


def test_below_the_graph_only_the_adapters_for_buckets_import_beam():
    assert [name for layer in LAYERS[3:] for name in importers(layer, "apache_beam")] == [
        "storage.py",
        "ledger_file.py",
    ]


def test_selection_in_memory_never_loads_beam():
    code = "import sys, beam_partition as bp; bp.select_partitions([(1, 2)], 1, 1e-5)"
    code += "; sys.exit('apache_beam' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("module", "name"), [("cli.main", "main"), ("privacy.noise_baselines", "truncated_gaussian")]
)
def test_the_two_public_import_paths_stay(module, name):
    assert callable(getattr(importlib.import_module(f"beam_partition.{module}"), name))
