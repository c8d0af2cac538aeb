"""Starts srun on the nodes of a pilot block that belong to the Parsl worker above it.

The coordinator writes a launch line before Parsl chooses the block and the worker, so it gives every worker's nodes:

    python -m orchestrator.dispatch.parsl.slot 0+1,2+3 srun --nodes=2 ...
"""

import os
import sys

from orchestrator.dispatch.slurm import scheduler
from simkernels.records import python_module


def in_own_slot(slots: list[tuple[int, ...]], launcher: list[str]) -> list[str]:
    """`slots` are the positions in the block of each worker's nodes."""
    return [*python_module(__name__), ",".join("+".join(map(str, nodes)) for nodes in slots), *launcher]


def main() -> None:
    _, slots, srun, *options = sys.argv
    nodes = slots.split(",")[int(os.environ["PARSL_WORKER_RANK"])].split("+")
    if names := scheduler.node_names(os.environ["SLURM_JOB_NODELIST"]):
        options.insert(0, f"--nodelist={','.join(names[int(node)] for node in nodes)}")
    os.execvp(srun, [srun, *options])


if __name__ == "__main__":
    main()
