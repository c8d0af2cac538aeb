"""Imports run one way."""

import ast
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ["errors", "shipped", "inference", "inputs", "dispatch", "campaign", "report", "examples", "api", "cli"]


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
        assert within(ROOT / "orchestrator" / layer, "simkernels") <= {"records"}, layer


def test_workers_know_nothing_of_the_orchestrator():
    assert not within(ROOT / "simkernels", "orchestrator")


def test_inference_knows_nothing_of_files_clocks_or_launchers():
    used = {name.split(".")[0] for name in imports(ROOT / "orchestrator" / "inference")}
    assert not used & {"os", "pathlib", "time", "datetime", "parsl", "mpi4py", "simkernels"}
