"""What a simulation demands, and the `srun` line that starts it as a step of a job."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from orchestrator.dispatch.launchers import MPICH, OPEN_MPI, find_mpiexec, has_mpich_wheel, mpi_family
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.node_lists import node_list
from orchestrator.errors import InputError
from orchestrator.settings.site import Site


@dataclass(frozen=True)
class Demand:
    """What a campaign's simulations of one fidelity need."""

    ranks: int
    parallel: int  # simulations at once, of all fidelities together
    steps: int = 1  # that one simulation has running at a time
    launches: bool = True  # otherwise its simulations are only looked up
    nodes: int | None = None  # that its ranks must be spread over
    grace: float | None = None  # seconds between TERM and KILL
    mpi4py: bool = True  # otherwise the ranks are a program with an MPI of its own
    mpi: str | None = None  # the family of that MPI, where it is known

    def check_nodes(self) -> None:
        if self.nodes and self.nodes > self.ranks:
            raise InputError(f"simulator.nodes is {self.nodes}, but there are only {self.ranks} rank(s). Lower it.")


Demands = Demand | Sequence[Demand]


def listed(demands: Demands) -> list[Demand]:
    return [demands] if isinstance(demands, Demand) else list(demands)


def longest_grace(demands: Demands) -> float:
    return max(demand.grace or 0 for demand in listed(demands))


@dataclass(frozen=True)
class Step:
    """Where one simulation's ranks go."""

    demand: Demand
    nodes: tuple[int, ...]  # by their positions in the allocation; none if Slurm is to choose
    ranks: tuple[int, ...]  # on each of those
    cores: int  # of one rank
    cpus: int  # the same, as Slurm counts
    gpus: int | None = None  # on each of its nodes; None leaves them to the site's gpus_per_rank, or to the job
    overlap: bool = False  # what it uses is held by other steps as well
    whole: bool = False  # no other simulation fits on its nodes, so Slurm may deal out its ranks as it likes

    @property
    def even(self) -> bool:
        return len(set(self.ranks)) == 1

    @property
    def dictated(self) -> bool:
        """Whether Slurm has to be told the node of every rank."""
        return bool(self.ranks) and not (self.even or self.whole)


def step_launcher(site: Site, step: Step, names: Sequence[str] = (), beside: bool = False) -> list[str]:
    """The line that starts a simulation's ranks or, `beside` them, others. `names` are the allocation's nodes."""
    ranks, dictated = step.demand.ranks, bool(names) and step.dictated
    # From 23.11 on, Slurm refuses a count of nodes beside an arbitrary distribution.
    line = ["srun"] if dictated else ["srun", f"--nodes={len(step.nodes) or f'1-{ranks}'}"]
    line += [f"--ntasks={ranks}"]
    if beside or step.overlap:
        line += ["--overlap", "--cpu-bind=none"]
    else:
        line += [f"--cpus-per-task={step.cpus}", "--exact", *(["--cpu-bind=cores"] if site.cores_per_node else [])]
    if step.even and len(step.nodes) > 1:
        line += [f"--ntasks-per-node={step.ranks[0]}"]  # or Slurm would fill the first nodes
    if dictated:
        each = [names[node] for node, count in zip(step.nodes, step.ranks, strict=True) for _ in range(count)]
        line += [node_list(each), "--distribution=arbitrary"]
    elif names:
        line += [node_list([names[node] for node in step.nodes])]
    line += _gpu_options(site, step)
    if plugin := site.mpi or _mpi_plugin(step.demand):
        line += [f"--mpi={plugin}"]
    # With --mem=0 a step may use the job's memory without keeping it from the others.
    return [*line, "--mem=0", "--kill-on-bad-exit=1", "--export=ALL", *site.srun_options]


def _gpu_options(site: Site, step: Step) -> list[str]:
    """A step that names no generic resources takes all of the job's, and keeps every other step waiting."""
    if step.gpus:
        # Counted by the node, a simulation's GPUs are visible to all its ranks there, which can then talk directly.
        return [f"--gpus-per-node={step.gpus}"]
    if site.gpus_per_rank:
        return [f"--gpus-per-task={site.gpus_per_rank}"]
    return ["--gres=none"] if 0 in (step.gpus, site.gpus_per_rank) else []


def step_environment(step: Step) -> dict[str, str]:
    """Variables that give a rank's threads its cores, unless the user has set them."""
    return {} if "OMP_NUM_THREADS" in os.environ else {"OMP_NUM_THREADS": str(step.cores)}


# srun takes these variables for options (src/srun/opt.c, Slurm 22.05 to 26.05), and a job sets many of them.
# Whole families are named, so that a later Slurm's additions to them are covered.
_OPTIONS = re.compile(
    r"""
    SLURM_( GPU | GRES | STEP_GRES | TRES | CPUS_PER | CPU_BIND | CPU_FREQ | MEM_
          | NTASKS | NPROCS | NCORES | NSOCKETS | JOB_NUM_NODES | CORE_SPEC | THREAD_SPEC | THREADS$ | HINT
          | DIST | HOSTFILE | ARBITRARY | SPREAD | CONSOLIDATE | USE_MIN_NODES | CONSTRAINT | REQ_SWITCH | RESV_PORTS
          | EXACT | EXCLUSIVE | OVERLAP | OVERCOMMIT | EXTERNAL_LAUNCHER | SRUN_MULTI | BCAST | COMPRESS | SEND_LIBS
          | STD(IN|OUT|ERR)MODE | LABELIO | OPEN_MODE | UNBUFFEREDIO | REMOTE_CWD | WORKING_DIR | EXPORT_ENV
          | TIMELIMIT | WAIT | SIGNAL | NO_KILL | KILL_BAD_EXIT | OOM_KILL_STEP | DISABLE_STATUS | EXIT_
          | DEPENDENCY | BURST_BUFFER | TEST_EXEC )
    | SRUN_( CPUS_PER_TASK | EXPORT_ENV | INPUT | OUTPUT | ERROR | SEGMENT_SIZE )
    | PMIX?_(?!MCA_) (RANK | SIZE | FD | JOBID | NAMESPACE | SERVER_URI)
    """,
    re.VERBOSE,
)


def without_options(environment: Mapping[str, str]) -> dict[str, str]:
    """The variables, less those by which the way that a job was asked for would shape its steps.

    What says which job and cluster this is stays, as do the site's MPI, network, prologs and container.
    """
    return {name: text for name, text in environment.items() if not _OPTIONS.match(name)}


def _mpi_plugin(demand: Demand) -> str | None:
    """The plugin that the ranks' MPI speaks, or None for the cluster's default."""
    if "CRAY_MPICH_DIR" in os.environ and demand.mpi != OPEN_MPI:
        if not (demand.mpi4py and has_mpich_wheel()):
            return None  # Cray's has no mpiexec, so one on PATH is some other MPI's
        raise InputError(
            "The mpich wheel shadows Cray's MPI, and cannot use this machine's network. Replace it:\n"
            "  pip uninstall mpich\n"
            '  MPICC="cc -shared" pip install --force-reinstall --no-cache-dir --no-binary=mpi4py mpi4py'
        )
    family = demand.mpi or (mpi_family(mpiexec) if (mpiexec := find_mpiexec()) else None)
    if family == MPICH:
        return "pmi2"
    return "pmix" if family == OPEN_MPI and "pmix" in scheduler.mpi_plugins() else None
