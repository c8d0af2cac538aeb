"""Trouble in Parsl ends no launch that could go on, and is reported."""

from concurrent.futures import Future
from dataclasses import replace

import parsl
import pytest
from parsl.executors.errors import BadStateException

from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.probe import prove_launch
from orchestrator.dispatch.slurm.steps import Demand
from orchestrator.errors import InputError
from orchestrator.settings.site import Site
from tests.project import wait_for

pytestmark = pytest.mark.usefixtures("no_job")

UNTIL_TOLD = ["sh", "-c", "touch began; until [ -e ../go ]; do sleep 0.1; done"]


class Fallible(parsl.ThreadPoolExecutor):
    """Fails as Parsl's executors with blocks do: it gives up its tasks, and its workers go on."""

    executor_exception = None

    def __init__(self, label):
        super().__init__(label=label, max_threads=3)
        self.tasks = []

    def submit(self, *call, **options):
        self.tasks.append(task := Future())
        super().submit(*call, **options).add_done_callback(lambda real: task.done() or task.set_result(real.result()))
        return task

    def fail(self):
        self.executor_exception = RuntimeError(f"no block of {self.label} starts")
        for task in self.tasks:
            task.done() or task.set_exception(BadStateException(self, self.executor_exception))


def backend_with(executors, folder, **site):
    config = parsl.Config(executors, run_dir=str(folder / "parsl"), usage_tracking=0, initialize_logging=False)
    return replace(choose_backend(Site(**site), Demand(1, 3), folder), parsl_config=lambda _: config)


def test_launches_outlive_an_executor_that_fails_and_new_ones_go_to_another(tmp_path, caplog):
    first, second = executors = [Fallible("first"), Fallible("second")]
    folders, ended = [tmp_path / name for name in "abc"], []
    with Dispatcher(backend_with(executors, tmp_path), tmp_path) as dispatcher:
        for folder in folders[:2]:
            dispatcher.start(folder, UNTIL_TOLD)
            wait_for((folder / "began").exists)
        first.fail()
        assert dispatcher.wait(0.1) == []
        dispatcher.start(folders[2], UNTIL_TOLD)
        wait_for((folders[2] / "began").exists)
        assert (len(first.tasks), len(second.tasks), caplog.text.count("executor first has failed")) == (1, 2, 1)
        second.fail()
        with pytest.raises(InputError, match=r"first starts\nno block of second"):
            dispatcher.start(tmp_path / "d", ["true"])
        assert dispatcher.wait(0.1) + dispatcher.wait(1) == []
        (tmp_path / "go").touch()
        wait_for(lambda: ended.extend(dispatcher.wait(0.1)) or len(ended) == 3)
    assert [guard.read_exit(folder).code for folder in folders] == [0, 0, 0]


def test_a_launch_whose_executor_has_failed_can_still_be_halted(tmp_path):
    with Dispatcher(backend_with([only := Fallible("only")], tmp_path), tmp_path) as dispatcher:
        dispatcher.start(tmp_path / "a", UNTIL_TOLD)
        wait_for((tmp_path / "a/began").exists)
        only.fail()
        dispatcher.wait(0.1)
    assert guard.read_exit(tmp_path / "a").ending == "interrupted"


def test_the_reason_for_which_a_worker_cannot_launch_is_given(tmp_path, monkeypatch):
    def without_fewsim(*_, **__):
        raise ModuleNotFoundError("No module named 'orchestrator'")

    monkeypatch.setattr(guard, "guarded", without_fewsim)
    backend = choose_backend(Site(), Demand(1, 1), tmp_path)
    with Dispatcher(backend, tmp_path) as dispatcher, pytest.raises(InputError, match="No module named 'orchestrator'"):
        prove_launch(dispatcher, backend, tmp_path / "probe")


@pytest.mark.parametrize(("environment", "threads"), [({}, "77"), ({"OMP_NUM_THREADS": 5}, "5")])
def test_threads_that_a_workers_set_up_chose_beat_ours_but_not_the_sites(tmp_path, monkeypatch, environment, threads):
    backend = choose_backend(Site(environment=environment), Demand(1, 1), tmp_path)
    placement = backend.placer.alone(Demand(1, 1))
    monkeypatch.setenv("OMP_NUM_THREADS", "77")  # as in a pilot block, whose variables the coordinator cannot see
    with Dispatcher(backend, tmp_path) as dispatcher:
        dispatcher.run(tmp_path / "a", ["printenv", "OMP_NUM_THREADS"], placement=placement)
    assert guard.tail(tmp_path / "a" / guard.STDOUT) == threads
