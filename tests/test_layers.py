"""Imports run one way."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from orchestrator import field, lya

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    *(
        "errors",
        "notices",
        "files",
        "shipped",
        "blocks",
        "inference",
        "tables",
        "settings",
        "field",
        "dispatch",
        "measurements",
        "simulators",
    ),
    *("campaign", "jobs", "report", "examples", "api", "options", "cli", "lya"),
]


def imports(place):
    for file in [place.with_suffix(".py")] if place.with_suffix(".py").exists() else place.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def within(place, package):
    return {name.split(".")[1] for name in imports(place) if name.startswith(f"{package}.")}


def test_a_layer_imports_only_those_below_it_and_the_workers_records():
    for height, layer in enumerate(LAYERS):
        assert within(ROOT / "orchestrator" / layer, "orchestrator") <= set(LAYERS[: height + 1]), layer
        assert within(ROOT / "orchestrator" / layer, "simkernels") <= {"records", "placeholders", "faults"}, layer


def test_only_the_package_itself_names_the_forest():
    """Not even in a string, from which it could be imported. Patterns of headings may have the word."""
    package = ROOT / "orchestrator"
    naming = set()
    for file in set(package.rglob("*.py")) - set((package / "lya").rglob("*.py")):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        words = [word for node in nodes for _, word in ast.iter_fields(node) if isinstance(word, str)]
        if any(re.search(r"(^|[./])lya($|[./:])", word) for word in words):
            naming.add(file)
    assert naming == {package / "__init__.py"}


def test_the_forest_supplies_every_part_of_a_field_as_it_is_declared():
    assert lya.PARTS.keys() == field.Field.__annotations__.keys()
    assert all(getattr(field.FIELD, part) for part in lya.PARTS)
    for protocol, module in ((field.Units, field.FIELD.units), (field.Spectra, field.FIELD.spectra)):
        for name in (name for name in vars(protocol) if not name.startswith("_")):
            _, *declared = inspect.signature(getattr(protocol, name)).parameters
            assert list(inspect.signature(getattr(module, name)).parameters) == declared, name


FIRST_IMPORTS = """
import pkgutil, sys
for first in sys.argv[1:]:
    for name in [name for name in sys.modules if name.startswith("orchestrator")]:
        del sys.modules[name]
    pkgutil.resolve_name(first)
"""


def test_any_part_of_the_forest_can_be_the_first_import():
    """A part that imported a module that asks for it would close a circle which no import statement shows."""
    subprocess.run([sys.executable, "-c", FIRST_IMPORTS, *lya.PARTS.values()], cwd=ROOT, check=True)


def test_workers_know_nothing_of_the_orchestrator():
    assert not within(ROOT / "simkernels", "orchestrator")


def test_inference_knows_nothing_of_files_clocks_or_launchers():
    used = {name.split(".")[0] for name in imports(ROOT / "orchestrator" / "inference")}
    assert not used & {"os", "pathlib", "time", "datetime", "parsl", "mpi4py", "simkernels"}


def test_every_part_of_the_orchestrator_has_its_layer():
    parts = {file.relative_to(ROOT / "orchestrator").parts[0] for file in (ROOT / "orchestrator").rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} - {"__init__"} == set(LAYERS)


@pytest.mark.parametrize("package", ["orchestrator", "simkernels"])
def test_no_import_runs_in_a_circle_even_within_a_function(package):
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / package).rglob("*.py")
    }

    def module_of(name):
        return name if name in files else name.rpartition(".")[0]

    graph = {name: {module_of(used) for used in imports(file)} & files.keys() for name, file in files.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_nothing_but_a_kind_of_simulator_asks_which_kind_it_is():
    kinds = "skewers|nyx|python|command|table"
    switch = re.compile(
        rf"""kind"?\]? (==|!=|in|not in) \(?"({kinds})"|isinstance\(.*(Skewers|Nyx|Python|Command|Lookup|Forest)"""
    )
    files = [file for file in (ROOT / "orchestrator").rglob("*.py") if switch.search(file.read_text())]
    assert not files
