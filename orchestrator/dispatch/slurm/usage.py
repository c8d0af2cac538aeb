"""What a campaign's jobs have held, and may yet hold: their nodes, times their time.

Slurm forgets a job minutes after its end, and not every cluster keeps accounts. So each job's script also runs a meter,
which appends the job's nodes and seconds to a file for as long as the job lives.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from orchestrator.dispatch.slurm.job_files import jobs_folder
from orchestrator.dispatch.slurm.scheduler import Job, Run
from orchestrator.files import entries_of
from simkernels.records import retry

_METER = re.compile(r"(\d+)\.(\d+)\.used")  # as slurm/job.sh.j2 names it
_READING = re.compile(rb"(?m)^(\d+) (\d+)\n")


class Use(NamedTuple):
    nodes: int
    seconds: int

    @property
    def node_hours(self) -> float:
        return self.nodes * self.seconds / 3600


@dataclass(frozen=True)
class Usage:
    """Of the runs that have not been settled."""

    used: dict[Run, Use]  # so far, by those that have begun
    seen: list[Job]  # all that Slurm knows of
    live: dict[Run, Job]  # those of them that wait or run

    @property
    def over(self) -> dict[Run, Use]:
        return {run: use for run, use in self.used.items() if run not in self.live}

    @property
    def spent(self) -> float:
        return sum(use.node_hours for use in self.used.values())

    @property
    def committed(self) -> float:
        """What will have been spent if every job runs to its limit."""
        return sum(use.node_hours for use in self.over.values()) + sum(map(self.most, self.live))

    def most(self, run: Run) -> float:
        job, use = self.live[run], self.used.get(run, Use(0, 0))
        return Use(max(job.nodes, use.nodes), max(job.limit or 0, use.seconds)).node_hours


def usage(directory: Path, settled: Collection[Run], ask: Callable[[], list[Job]]) -> Usage:
    """Slurm's figures where `ask` gives them, and otherwise the meters'."""
    used = _metered(directory, settled)  # first, or a job that began meanwhile would seem to be over
    seen, live = ask(), {}
    for job in seen:
        # A job that is requeued shows as completing under its next run, with the time of its last.
        begun = job.run in used or (job.used > 0 and job.state != "COMPLETING" and not job.waiting)
        if begun and job.run not in settled:
            used[job.run] = Use(used.get(job.run, job).nodes or job.nodes, job.used)
        if not (job.ended or (job.state == "COMPLETING" and (begun or job.run in settled))):
            live[job.run] = job
    return Usage(used, seen, live)


def _metered(directory: Path, settled: Collection[Run]) -> dict[Run, Use]:
    found = {}
    for file in entries_of(jobs_folder(directory)):
        name = _METER.fullmatch(file.name)
        if name and (run := (name[1], int(name[2]))) not in settled:
            *_, last = [(0, 0), *_READING.findall(retry(file.read_bytes))]
            found[run] = Use(*map(int, last))
    return found
