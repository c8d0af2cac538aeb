"""What a Slurm job holds, however it was asked for."""

import os
import re
from dataclasses import dataclass, field

from orchestrator.dispatch.slurm import scheduler
from orchestrator.settings.site import Site


@dataclass(frozen=True)
class Allocation:
    cores: list[int]  # on each node
    threads: int = 1  # Slurm's CPUs in a core
    gpus: list[int] | None = None  # on each node, where that is known
    names: list[str] = field(default_factory=list)  # of the nodes, once the job has begun
    nested: bool = False  # we are in a step ourselves, as under `srun --pty bash`


def present_allocation(site: Site, ranks: int) -> Allocation:
    """The allocation that this process is in, which is meant to hold at least so many ranks."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_JOB_CPUS_PER_NODE"])  # such as 8(x2),4
    cpus = [int(count) for count, repeats in groups for _ in range(int(repeats or 1))]
    nodes = os.environ.get("SLURM_JOB_NODELIST", "")
    threads = _number("SLURM_THREADS_PER_CORE") or site.threads_per_core or scheduler.threads_per_core(nodes)
    if sum(count // threads // (site.cores_per_rank or 1) for count in cpus) < ranks:
        threads = 1  # `salloc -n 8` may give 4 cores, and was meant for 8 ranks
    names = scheduler.node_names(nodes)
    if len(names) != len(cpus):
        names = []
    step = _number("SLURM_STEP_ID")  # those of salloc's shell and of a batch script are numbered near 2³²
    nested = step is not None and step < 2**31
    return Allocation([count // threads for count in cpus], threads, _gpus(site, names, len(cpus)), names, nested)


def _gpus(site: Site, names: list[str], nodes: int) -> list[int] | None:
    """Only Slurm knows where it put the GPUs of `--gpus` or `--gpus-per-task`. The variables serve if it is silent."""
    if names and (held := scheduler.gpus_of_job(os.environ["SLURM_JOB_ID"])):
        return [held.get(name, 0) for name in names]
    each = _number("SLURM_GPUS_PER_NODE")
    if each is None and site.gpus_per_node:
        each = _number("SLURM_GPUS_ON_NODE") or site.gpus_per_node
    return None if each is None else [each] * nodes


def _number(variable: str) -> int | None:
    last = os.environ.get(variable, "").rpartition(":")[2]  # GPUs may have a type, as in a100:4
    return int(last) if last.isdecimal() else None
