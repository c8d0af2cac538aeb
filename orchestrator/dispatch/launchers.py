"""The MPI on this machine, and the line that starts ranks with it."""

import functools
import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path

from orchestrator.errors import InputError


def search_path() -> str:
    """PATH as it would be with this environment activated."""
    return os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])


def in_allocation() -> bool:
    return "SLURM_JOB_ID" in os.environ and "SLURM_JOB_CPUS_PER_NODE" in os.environ


def has_mpich_wheel() -> bool:
    """Whether mpi4py will load the MPICH from PyPI, whatever MPI the machine has."""
    try:
        importlib.metadata.distribution("mpich")
    except importlib.metadata.PackageNotFoundError:
        return False
    return True


def find_mpiexec() -> str | None:
    """The environment's own mpiexec if it has one, since that is the MPI that mpi4py loads; otherwise PATH's."""
    return shutil.which("mpiexec", path=search_path()) or shutil.which("mpirun", path=search_path())


@functools.cache
def mpi_family(mpiexec: str) -> str | None:
    """Which of Open MPI and MPICH the launcher says that it belongs to, if either."""
    try:
        answer = subprocess.run([mpiexec, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if b"HYDRA" in answer.stdout:
        return "MPICH"
    return "Open MPI" if any(name in answer.stdout for name in (b"Open MPI", b"OpenRTE")) else None


def local_launcher(ranks: int) -> list[str]:
    """The line that starts a program on `ranks` ranks of this machine, however few cores it has."""
    if not (mpiexec := find_mpiexec()):
        raise InputError(
            f"There is no mpiexec in {Path(sys.executable).parent} or on PATH. "
            "On a cluster, use `fewsim submit`. Elsewhere load your MPI, or install one with `pip install mpich`."
        )
    options = []
    if mpi_family(mpiexec) == "Open MPI":
        # Left to itself, Open MPI binds every simulation to the same first cores.
        options = ["--oversubscribe", "--bind-to", "none", *(["--allow-run-as-root"] if os.geteuid() == 0 else [])]
    elif mpi_family(mpiexec) == "MPICH" and "SLURM_JOB_ID" in os.environ:
        options = ["-launcher", "fork", "-hosts", "localhost"]  # or it would go through srun
    return [mpiexec, *options, "-n", str(ranks)]


def local_environment(ranks: int) -> dict[str, str]:
    """Variables that let `ranks` ranks in all share this machine's cores. Those that the user has set are kept."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    variables = {"OMP_NUM_THREADS": str(max(1, cores // ranks)), "I_MPI_PIN": "0"}
    if ranks > cores:
        # A rank that spins while it waits would take the core from the one it is waiting for.
        variables |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    return {name: value for name, value in variables.items() if name not in os.environ}
