import compileall
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

from orchestrator.cli import NEW_OBJECTS

# Tests run side by side and start ranks of their own, so threaded BLAS would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# So would ranks that spin while they wait for one another.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

gc.set_threshold(NEW_OBJECTS)

pytest_plugins = ["tests.quick"]

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]
REFERENCE_DATA = ROOT.parent / "shared" / "data"


def pytest_sessionstart():
    """Tests start hundreds of processes. Where Python is told to keep no bytecode, each would compile the source."""
    for package in ("orchestrator", "simkernels"):
        compileall.compile_dir(ROOT / package, quiet=2)


def pytest_collection_modifyitems(items):
    """Short tests go last, so that xdist's workers end together."""
    items.sort(key=lambda item: item.path.parent.name in ("measurements", "settings"))


def pytest_collection_finish():
    gc.freeze()  # what has been imported is no garbage


@pytest.fixture
def no_report(monkeypatch):
    """For a campaign that is run in this process: drawing its report would take longer than all the rest."""
    from tests.undrawn import leave_out_the_report

    leave_out_the_report(monkeypatch.setattr)


@pytest.fixture(scope="session")
def reference_data():
    """Published measurements, model suites and real Nyx output, which are not ours to ship."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data are not beside the checkout, in ../shared/data")
    return REFERENCE_DATA
