"""Imports run one way."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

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
        "dispatch",
        "lya",
        "measurements",
        "simulators",
    ),
    *("campaign", "jobs", "report", "examples", "api", "cli"),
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
        assert within(ROOT / "orchestrator" / layer, "simkernels") <= {"records", "placeholders"}, layer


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
