"""What works by hand works as a simulation: MPI steps, a program's own MPI, and its own columns and times."""

import os
import shutil
import subprocess
import sys

import pytest

from orchestrator.campaign.definition.settings import load_campaign
from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.launchers import local_launcher
from orchestrator.errors import InputError
from orchestrator.examples import copy_example
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.settings.simulator import Task
from orchestrator.simulators import python
from simkernels.records import SimulationError
from tests.project import Project
from tests.simulators.programs import Bench

STEP = "from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 0: print(MPI.COMM_WORLD.size)"
TWO_STEPS = f'#!/bin/sh\nset -e; mkdir work; cd work; for _ in 1 2; do @ "{sys.executable}" ../step.py >> ../out; done'
CALLER = """
import os, subprocess, sys
def predict(parameters):
    line = [*os.environ.get("FEWSIM_LAUNCH", "").split(), sys.executable, os.path.dirname(__file__) + "/step.py"]
    return [float(subprocess.check_output(line)), parameters["b"]]
"""


@pytest.mark.parametrize("folder", ["plain", "with space's"])
@pytest.mark.quick
def test_a_script_outside_the_launcher_starts_each_step_on_all_ranks(tmp_path, folder):
    (project := tmp_path / folder).mkdir()
    mpiexec, *options = local_launcher(2)
    (project / "launcher").write_text(f'#!/bin/sh\nexec "{mpiexec}" "$@"')
    (project / "launcher").chmod(0o755)
    contents = {"step.py": STEP, "sim": TWO_STEPS.replace("@", "$FEWSIM_LAUNCH")}
    bench = Bench(project, contents, command=["./sim"], files=["step.py"], launch=False, ranks=2)
    assert bench.run(bench.task(launcher=[str(project / "launcher"), *options])).values == [[2, 2]]


def test_a_script_with_two_steps_under_the_launcher_is_told_the_cure(tmp_path):
    bench = Bench(tmp_path, {"step.py": STEP, "sim": TWO_STEPS.replace("@", "")}, command=["./sim"], files=["step.py"])
    with pytest.raises(SimulationError, match="launch = false"):
        bench.run(bench.task(launcher=local_launcher(1)))


@pytest.mark.parametrize(("ranks", "launch"), [(1, True), (2, False), (2, True)])
def test_a_python_function_starts_an_mpi_program_or_is_told_how(tmp_path, ranks, launch):
    contents = {"step.py": STEP, "model.py": CALLER}
    bench = Bench(tmp_path, contents, function="model.py:predict", ranks=ranks, launch=launch, remove=["*"])
    task = bench.task(launcher=local_launcher(ranks))
    if ranks > 1 and launch:
        with pytest.raises(SimulationError, match=r"CalledProcessError.*launch = false"):
            bench.run(task)
    else:
        assert bench.run(task).values == [[ranks, 2]]
        bench.simulator.clean_up(bench.folder)
        assert bench.simulator.result(task, bench.folder, succeeded=True).values == [[ranks, 2]]


@pytest.mark.parametrize(
    ("source", "refusal", "note"),
    [
        ("from mpi4py import MPI\nimport no_such_thing", r"model\.py, line 2: ModuleNotFoundError", None),
        ("open('table.txt')", "line 1: FileNotFoundError", None),
        ("def predict(a, b): ...", r"must take \(parameters\)", None),
        ("from mpi4py import MPI\nassert MPI.COMM_WORLD.size == 4", None, "without a simulation"),
        ("import time; time.sleep(600)", None, "could not be tried"),
    ],
)
def test_check_imports_the_model_or_says_why_it_could_not(tmp_path, monkeypatch, source, refusal, note):
    if "sleep" in source:
        monkeypatch.setattr(python, "IMPORT_SECONDS", 0.2)
    bench = Bench(tmp_path, {"model.py": source}, function="model.py:predict")
    if refusal:
        with pytest.raises(InputError, match=refusal):
            bench.simulator.rehearse(bench.task(), {})
    else:
        assert note in bench.simulator.rehearse(bench.task(), {})[0]


TIMES = {"data.csv": "time,value,error\n0,1,0.1\n2,5,0.1\n5,11,0.1\n"}


def writing(tmp_path, table, **keys):
    command = ["cp", "table", "out"]
    return Bench(tmp_path, TIMES | {"table": table}, data='file = "data.csv"', command=command, **keys)


@pytest.mark.quick
def test_a_column_and_its_errors_are_chosen_by_name(tmp_path):
    table = "# Time Lift Drag Spread\n0 9 0.8 0.01\n2 9 0.7 0.02\n5 9 0.6 0.03\n"
    result = writing(tmp_path, table, columns={"x": "Time", "value": "Drag", "error": "Spread"}).run()
    assert (result.values, result.errors) == ([[0.8, 0.7, 0.6]], [[0.01, 0.02, 0.03]])


def test_an_output_on_its_own_times_is_read_at_the_datas_and_never_beyond_its_own(tmp_path):
    rows = ["time,value", *(f"{t},{1 + 2 * t}" for t in (0, 1, 2, 4, 6))]
    assert writing(tmp_path, "\n".join(rows)).run().values == [pytest.approx([1, 5, 11])]
    with pytest.raises(InputError, match="time"):
        writing(tmp_path, "\n".join(rows[:4])).run()


def test_missing_outputs_are_let_through_only_when_allowed(tmp_path):
    table = "time,value\n0,1\n2,nan\n5,11\n"
    assert writing(tmp_path, table, partial=True).run().values == [[1, None, 11]]
    with pytest.raises(InputError):
        writing(tmp_path, table).run()


def test_lammps_runs_on_two_ranks_under_its_own_mpi_and_agrees_with_the_examples_data(tmp_path):
    if not shutil.which("lmp") and not os.environ.get("CI"):
        pytest.skip("LAMMPS is not installed")
    campaign = load_campaign(copy_example("lammps", tmp_path))
    simulator, (data, _, _) = campaign.simulator, read_dataset(campaign.tables)
    place = choose_backend(campaign.site, campaign.demands, tmp_path).placer.place(campaign.demands[0])
    task = Task([{"epsilon": 0.238, "sigma": 3.405, "steps": 3000}], data, lambda: None, place.launcher, seed=5)
    (folder := tmp_path / "run").mkdir()
    simulator.stage(task, folder)
    variables = os.environ | place.environment | {"OMPI_MCA_mpi_yield_when_idle": "1"}  # other tests want the cores too
    log = subprocess.check_output(simulator.launch_line(task), cwd=folder, env=variables)
    assert log.count(b"on 2 procs for 3000 steps") == 1
    assert simulator.result(task, folder, succeeded=True).values == [pytest.approx(data.values, abs=0.08)]

    for script in ("cd .\nlmp -in x # mpirun", "true && $FEWSIM_LAUNCH lmp -in x"):
        assert Bench(tmp_path / "run", {"sim": f"#!/bin/sh\n{script}"}, command=["./sim"], launch=False).simulator.mpi

    with pytest.raises(InputError, match="built with Open MPI"):
        mpich = campaign.site.model_copy(update={"launcher": local_launcher(2, "MPICH")})
        choose_backend(mpich, campaign.demands, tmp_path)


def test_a_campaign_gives_a_program_its_seed_and_fidelity_and_trains_on_the_rounded_values(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/in").write_text("{a:.2f} {b} {cells}")
    (tmp_path / "case/run").write_text('cp case/in "$1"; echo {seed} {fidelity} > told; touch dump.0 # {a}')
    simulator = """kind = "command"
        command = ["sh", "case/run", "out"]
        copy = ["case"]
        templates = ["case/in", "case/run"]
        output = "out"
        remove = ["dump.*"]
        [fidelities]
        only = { cost = 1, parameters = { cells = 1 } }
    """
    project = Project(tmp_path, simulator=simulator, budget=2)
    project.run()
    for proposed, completed in zip(project.events("proposed"), project.events("completed"), strict=True):
        ((a, b),), folder = proposed["points"], project.out / f"simulations/{proposed['id']:04}"
        assert completed["values"] == [[round(a, 2), b, 1]]
        assert project.events("started")[proposed["id"]]["given"] == [[round(a, 2), b]]
        assert (folder / "told").read_text().split() == [str(proposed["seed"]), "only"]
        assert not (folder / "dump.0").exists()
