import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side and start ranks of their own, so threaded BLAS would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("quick")

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def reference_data():
    """Published measurements, model suites and real Nyx output, which are not ours to ship."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data are not beside the checkout, in ../shared/data")
    return REFERENCE_DATA
