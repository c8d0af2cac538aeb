"""`pytest --quick` leaves out the slow tests. Most need no mark, since they show themselves by what they start."""

import os
import pkgutil
import threading

import pytest

SLOW_MARKS = {"slow", "statistical", "mpi"}
SLOW_FIXTURES = {"cluster", "tab"}
SLOW_STEPS = [
    "subprocess.Popen.__init__",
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


def _is_brief(_, args, *__, **___):
    return not isinstance(args, str | os.PathLike) and not BRIEF_PROGRAMS.isdisjoint(map(str, args))


def _skipping(step, unless):
    def guarded(*arguments, **options):
        # From another thread the skip would not reach the test, which might then wait for ever.
        if threading.current_thread() is threading.main_thread() and not (unless and unless(*arguments, **options)):
            pytest.skip("slow")
        return step(*arguments, **options)

    return guarded


@pytest.fixture(autouse=True)
def _skip_at_a_slow_step(request):
    """Fixtures that tests share are set up before this one, so they may take such steps."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick") and not request.node.get_closest_marker("quick"):
            # All are imported first, since an import may itself start a process.
            for name, step in {name: pkgutil.resolve_name(name) for name in SLOW_STEPS}.items():
                patch.setattr(name, _skipping(step, _is_brief if "Popen" in name else None))
        yield
