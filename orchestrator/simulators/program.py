"""What the kinds that run a user's own code share: how it is started, and what is removed after it."""

import re
import shlex
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from orchestrator.dispatch.guard import guard
from orchestrator.settings.base import listed
from orchestrator.settings.simulator import Simulator, Task
from orchestrator.simulators.folder import check_pattern, remove
from simkernels.records import SimulationError

VARIABLE = "FEWSIM_LAUNCH"

_HELPER = Path(".launch/fewsim-launch")
_LOG_BYTES = 1 << 18  # enough to hold the first complaint, though each rank has added a traceback since
# What MPICH, Open MPI and Slurm say when a process claims a rank that has been used, or whose connection it lacks.
_RANK_IS_TAKEN = re.compile(
    rb"PMI\w*_Init|PMIU_|MPIR_pmi_init|pmi_init|write_line error|orte_init failed|ompi_rte_init failed|"
    rb"recursive calls of|PMI2 failed to initialize",
    re.IGNORECASE,
)


class Program(Simulator):
    """The user's own code. With `launch = false` it runs once, and starts its MPI steps as `$FEWSIM_LAUNCH ./step`."""

    OPERATIONAL = Simulator.OPERATIONAL | {"launch", "remove"}

    launch: bool = True
    remove: Annotated[list[Annotated[str, AfterValidator(check_pattern)]], BeforeValidator(listed)] = Field(
        default_factory=list
    )

    def started(self, task: Task, words: list[str]) -> list[str]:
        """The line that runs `words`."""
        if self.launch:
            return [*task.launcher, *words]
        if _survives_a_shell(task.launcher) and "=" not in words[0]:
            return ["env", f"{VARIABLE}={' '.join(task.launcher)}", *words]
        # A shell splits a variable at every space and heeds no quotes in it, so it names a script that is on PATH.
        script = f'export PATH="$PWD/{_HELPER.parent}:$PATH" {VARIABLE}={_HELPER.name}; exec "$@"'
        return ["sh", "-c", script, "sh", *words]

    def stage(self, task: Task, folder: Path) -> None:
        super().stage(task, folder)
        if not self.launch:
            (folder / _HELPER.parent).mkdir(exist_ok=True)
            (folder / _HELPER).write_text(f'#!/bin/sh\nexec {shlex.join(task.launcher)} "$@"\n', encoding="utf-8")
            (folder / _HELPER).chmod(0o755)

    def clean_up(self, folder: Path) -> None:
        remove(folder, self.remove)

    def blame_launcher(self, folder: Path, problem: str) -> None:
        """Raise `SimulationError` if the logs show that a second MPI program was started under the one launcher."""
        logs = (guard.last_bytes(folder / name, _LOG_BYTES) for name in (guard.STDERR, guard.STDOUT))
        if self.launch and any(_RANK_IS_TAKEN.search(log) for log in logs):
            raise SimulationError(
                f"{problem} MPI could not start, as happens when code that runs under the launcher starts a second "
                f"MPI program. If it does, set launch = false in [simulator], and start each as ${VARIABLE} ./program."
            )


def _survives_a_shell(words: list[str]) -> bool:
    return all(re.fullmatch(r"[\w@%+=:,./-]+", word) for word in words)
