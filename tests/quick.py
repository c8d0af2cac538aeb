"""`pytest --quick` leaves out the slow tests. Most need no mark, since they show themselves by what they start."""

import os
import subprocess

import pytest

SLOW_MARKS = {"slow", "statistical", "mpi"}
SLOW_FIXTURES = {"cluster", "tab"}
SLOW_STEPS = [
    "tests.forked.Forked.__init__",
    "parsl.DataFlowKernel.__init__",
    "emcee.EnsembleSampler.run_mcmc",
    "matplotlib.figure.Figure.savefig",
]
BRIEF_PROGRAMS = {"simkernels.check", "--version", "ldd"}  # a line with any of these words takes next to no time


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(_is_known_to_be_slow, items)))
        items[:] = [item for item in items if not _is_known_to_be_slow(item)]


def _is_known_to_be_slow(item):
    return SLOW_MARKS & {mark.name for mark in item.iter_markers()} or SLOW_FIXTURES & set(item.fixturenames)


def _skip(*_, **__):
    pytest.skip("slow")


@pytest.fixture(autouse=True)
def _skip_at_a_slow_step(request):
    """Fixtures that tests share are set up before this one, so they may take such steps."""
    if not request.config.getoption("quick") or request.node.get_closest_marker("quick"):
        yield
        return
    start = subprocess.Popen.__init__

    def start_if_brief(self, args, *rest, **options):
        if isinstance(args, str | os.PathLike) or BRIEF_PROGRAMS.isdisjoint(map(str, args)):
            _skip()
        start(self, args, *rest, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subprocess.Popen, "__init__", start_if_brief)
        for step in SLOW_STEPS:
            patch.setattr(step, _skip)
        yield
