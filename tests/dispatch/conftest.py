import contextlib
import functools
import os

import pytest

from tests.dispatch.cluster import UNPACKED, obstacle, private_cluster

SLURMS = {"installed": None, "unpacked": UNPACKED}
USUAL = os.environ.get("FEWSIM_SLURM", "installed")
on_both_slurms = pytest.mark.parametrize("cluster", SLURMS, indirect=True)


@pytest.fixture(scope="session")
def clusters():
    """Gives the private cluster of one of `SLURMS`. Tests are marked xdist_group("slurm"), so that they share it."""
    with contextlib.ExitStack() as stack:

        @functools.cache
        def started(slurm):
            if reason := obstacle(SLURMS[slurm]):
                (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(reason)
            return stack.enter_context(private_cluster(SLURMS[slurm]))

        yield started


@pytest.fixture
def cluster(clusters, request):
    """That of the Slurm which FEWSIM_SLURM names, or each in turn for a test that is `on_both_slurms`."""
    return clusters(getattr(request, "param", USUAL))


@pytest.fixture
def slurm(no_job, cluster, monkeypatch):
    """The cluster, with this process on its login node."""
    for name, text in cluster.variables.items():
        monkeypatch.setenv(name, text)
    return cluster


@pytest.fixture
def no_job(monkeypatch):
    """The environment of a machine that is in no Slurm job and can reach no cluster."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "CRAY_")) or name == "OMP_NUM_THREADS":
            monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", os.devnull)
