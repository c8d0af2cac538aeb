import os

import pytest

from tests.dispatch.cluster import obstacle, private_cluster


@pytest.fixture(scope="session")
def cluster():
    """A private Slurm cluster. Tests that use it are marked xdist_group("slurm"), so that they share one."""
    if reason := obstacle():
        (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(reason)
    with private_cluster() as running:
        yield running


@pytest.fixture
def no_job(monkeypatch):
    """The environment of a machine that is in no Slurm job and can reach no cluster."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "CRAY_")) or name == "OMP_NUM_THREADS":
            monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", os.devnull)
