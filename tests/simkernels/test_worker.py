"""The worker and its hooks, on real ranks."""

import subprocess
from textwrap import dedent
from types import SimpleNamespace

import numpy as np
import pytest

from simkernels import records
from simkernels.check import check
from simkernels.insitu import Run, couple
from simkernels.records import Failure, Request, SimulationError
from tests.simkernels.snapshot_files import random_fields, write_hdf5
from tests.simkernels.workers import launch, run_worker, skewers


def users(folder, source, points=({"a": 2.0},), ranks=2, redshift=None, **functions):
    """A request for the user's code, which lives apart from the simulation's folder."""
    (folder / "code").mkdir(exist_ok=True)
    (path := folder / "code/model.py").write_text(dedent(source))
    references = {key: f"{path}:{name}" for key, name in functions.items()}
    return Request({"kind": "python", "ranks": ranks, **references}, list(points), redshift=redshift)


def test_a_function_runs_on_every_rank_for_every_point_and_can_import_its_neighbours(tmp_path):
    source = """
        import numpy as np
        from mpi4py import MPI
        buffer = np.zeros(2)

        def predict(parameters):
            from neighbour import OFFSET
            buffer[:] = MPI.COMM_WORLD.allreduce(parameters["a"]), OFFSET
            return buffer if MPI.COMM_WORLD.rank == 0 else None
    """
    request = users(tmp_path, source, [{"a": 1.0}, {"a": 4.0}], function="predict")
    (tmp_path / "code/neighbour.py").write_text("OFFSET = 7")
    (result,), process = launch(tmp_path, request)
    assert (result.values, result.final, process.returncode) == ([[2, 7], [8, 7]], True, 0)


@pytest.mark.quick
def test_puppets_share_arrays_and_each_result_is_on_disk_before_the_next_step(tmp_path):
    source = """
        import numpy as np
        from simkernels import records

        def simulate(run):
            u = run.shared["u"] = np.ones(3)
            for step in range(3):
                assert run.comm.rank or len(records.read(run.folder)) == step
                u *= run.parameters["a"]
                run.derived["step"] = step
                yield

        def analyse(run):
            u, total = run.shared["u"], 0
            while True:
                total += run.comm.allreduce(u.sum())
                yield [total]
    """
    found, _ = launch(tmp_path, users(tmp_path, source, simulation="simulate", analysis="analyse"))
    told = [(result.values[0][0], result.derived["step"], result.final) for result in found]
    assert told == [(12, 0, False), (36, 1, False), (84, 2, False), (84, 2, True)]


def test_only_the_last_step_must_be_finite_and_the_analysis_must_live_to_see_it(tmp_path):
    def simulate(run):
        for run.shared["x"] in (np.nan, 1.0, 2.0):
            yield

    def once(run):
        yield [5.0]

    run = Run(Request({"kind": "python"}, [{}]), SimpleNamespace(rank=0), tmp_path)
    assert couple(run, simulate, lambda run: [run.shared["x"]]).values == [[2]]
    assert [result.values for result in records.read(tmp_path)] == [[[1]], [[2]]]
    with pytest.raises(SimulationError, match="ended before the simulation"):
        couple(run, simulate, once)


@pytest.mark.parametrize("redshift", [4.2, 3.0])
def test_a_users_gas_gets_the_forest_analysis_and_must_end_at_the_datas_redshift(tmp_path, redshift):
    source = """
        import numpy as np
        from simkernels.gas import Block, Cosmology, Gas

        def simulate(run):
            density = np.tile([0.5, 1.5], (1, 2, 4))
            block = Block((run.comm.rank, 0, 0), density, 8e3 * density**0.4, [None, None, 0 * density])
            for z in (5.0, 4.2):
                run.shared["gas"] = Gas((2, 2, 8), (1, 1, 4), z, Cosmology(0.7, 0.3, 0.05), [block])
                yield
    """
    request = users(tmp_path, source, [{"mean_flux": 0.4}], redshift=redshift, simulation="simulate")
    (first, _, last), _ = launch(tmp_path, request)
    assert (first.redshift, first.final) == (5.0, False)
    if redshift == 4.2:
        assert last.derived == pytest.approx({"T0": 8e3, "gamma": 1.4}, rel=1e-5)
    else:
        assert "at redshift 4.2, but the data are at 3" in last.message


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 / (1 - world.rank); world.Barrier()", "model.py, line 4: ZeroDivisionError: division by zero (rank 1)"),
        ("return [1 / (1 - world.rank)]", "ZeroDivisionError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("return [1.0, float('nan')]", "gave nan as output 2"),
        ("return None", "must give a list or array of real numbers"),
    ],
)
def test_a_failure_on_any_rank_ends_them_all_and_is_recorded_once(tmp_path, body, message):
    source = f"from mpi4py import MPI\nworld = MPI.COMM_WORLD\ndef predict(parameters):\n    {body}\n"
    (failure,), process = launch(tmp_path, users(tmp_path, source, function="predict"))
    assert message in failure.message
    assert process.returncode != 0


@pytest.mark.parametrize("ending", ["return [1.0]", "1 / (1 - run.comm.rank); run.comm.Barrier()"])
def test_an_ending_that_cannot_be_recorded_still_ends_every_rank(tmp_path, ending):
    source = f"def predict(parameters, run):\n    (run.folder / 'results.jsonl').mkdir(exist_ok=True)\n    {ending}\n"
    users(tmp_path, source, function="predict").write(tmp_path)
    process = run_worker(tmp_path, ranks=2)
    assert process.returncode != 0
    assert "Is a directory" in process.stderr


@pytest.mark.parametrize("ranks_that_fail", ["(0, 1)", "(1,)"])
def test_a_failure_that_no_retry_can_mend_is_recorded_as_fatal(tmp_path, ranks_that_fail):
    source = f"""
        from simkernels.records import SimulationError

        def predict(parameters, run):
            if run.comm.rank in {ranks_that_fail}:
                raise SimulationError("No licence.", fatal=True)
            run.comm.Barrier()
    """
    assert launch(tmp_path, users(tmp_path, source, function="predict"))[0] == [Failure("No licence.", fatal=True)]


def test_a_worker_with_the_wrong_number_of_ranks_does_nothing(tmp_path):
    (failure,), _ = launch(tmp_path, skewers(ranks=2), ranks=1)
    assert "1 rank(s) where 2 were asked for" in failure.message


def test_one_two_and_three_ranks_agree_on_a_snapshot(tmp_path):
    path = str(write_hdf5(tmp_path / "gas.h5", random_fields()))
    (one,), (two,), (three,) = (launch(tmp_path, skewers(snapshot=path, ranks=ranks))[0] for ranks in (1, 2, 3))
    np.testing.assert_allclose([two.values, three.values], [one.values] * 2, rtol=1e-5)


def test_a_box_too_large_for_the_machine_is_refused_before_it_is_made(tmp_path):
    (failure,), process = launch(tmp_path, skewers(box={"cells": 65536}))
    assert "ranks with that much memory each" in failure.message
    assert "Traceback" not in process.stderr


def test_the_check_reads_a_users_file_without_running_it(tmp_path):
    source = "raise RuntimeError\nfrom elsewhere import model as imported\ndef predict(p): ...\n"
    check(users(tmp_path, source, function="imported"))
    with pytest.raises(SimulationError, match=r"no function named perdict\. It defines predict"):
        check(users(tmp_path, source, function="perdict"))
    with pytest.raises(SimulationError, match=r"model\.py, line 2"):
        check(users(tmp_path, "x = 1\ndef predict(:\n", function="predict"))


def test_the_check_records_a_failure_without_importing_mpi_or_a_compiler(tmp_path):
    skewers(k=[1e-5]).write(tmp_path)
    python, *rest = records.python_module("simkernels.check")
    process = subprocess.run([python, "-X", "importtime", *rest], cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 2
    assert isinstance(records.read(tmp_path)[0], Failure)
    assert not any(name in process.stderr for name in ("mpi4py", "numba", "llvmlite"))
