"""Slurm's commands. Each call is one request with a time limit, and silence is never taken for "no such job"."""

import contextlib
import functools
import os
import re
import signal
import subprocess
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from orchestrator.dispatch import kinship
from orchestrator.dispatch.slurm.environment import before_setup
from orchestrator.errors import InputError
from orchestrator.settings.clock import seconds

PATIENCE = 60.0  # seconds for one command
LATE = 5  # times as long may pass before a busy controller shows a job that it was sent

_JOB_FIELDS = ("JobID", "State", "TimeLeft", "TimeLimit", "RestartCnt", "PreemptTime", "Reason")
_FURTHER_FIELDS = ("Name", "UserName", "NumNodes", "TimeUsed", "StartTime", "Command")
_ENDED = {
    "COMPLETED",
    "CANCELLED",
    "FAILED",
    "TIMEOUT",
    "NODE_FAIL",
    "PREEMPTED",
    "OUT_OF_MEMORY",
    "BOOT_FAIL",
    "DEADLINE",
}
_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_CLUSTERS", "SLURM_MPI_TYPE")
# The variables that beat an option of a script, where they are not named after it.
_OVERRIDES = {
    "time": "SBATCH_TIMELIMIT",
    "mem": "SBATCH_MEM_PER_NODE",
    "requeue": "SBATCH_NO_REQUEUE",
    "no-requeue": "SBATCH_REQUEUE",
}
# With these a job would run several times, log its errors elsewhere, or keep sbatch from answering.
_NEVER = {"SBATCH_ARRAY_INX", "SBATCH_ERROR", "SBATCH_WAIT"}


class SlurmError(InputError):
    """A Slurm command is missing, refused a request or did not answer. The message has Slurm's own words."""


class SilenceError(SlurmError):
    """No answer came, so the request may yet be carried out."""


Run = tuple[str, int]  # a job's id, and how often it had been requeued


@dataclass(frozen=True)
class Job:
    id: str
    state: str  # Slurm's word, such as PENDING, RUNNING or COMPLETING
    left: int | None  # seconds, where there is a limit
    limit: int | None
    restarts: int
    preempted: bool
    reason: str
    name: str = ""
    user: str = ""
    nodes: int = 0
    used: int = 0  # seconds
    start: str | None = None  # when it began or is expected to, by the cluster's clock
    script: str = ""

    @property
    def run(self) -> Run:
        return self.id, self.restarts

    @property
    def waiting(self) -> bool:
        return self.state == "PENDING"

    @property
    def ended(self) -> bool:
        return self.state in _ENDED


@dataclass(frozen=True)
class Partition:
    name: str
    time: int | None  # the longest job, in seconds
    nodes: int  # the largest job
    cores: list[int]  # of each node, largest first


def call(*line: str, patience: float | None = None) -> str:
    """The standard output of a Slurm command."""
    with _started(line, dict(os.environ)) as process:
        return _answer(process, line[0], patience or PATIENCE)


@contextlib.contextmanager
def _started(line: tuple[str, ...], environment: dict[str, str]) -> Iterator[subprocess.Popen[str]]:
    # A user's defaults for these commands would filter the jobs that we are looking for, or respell their times.
    defaults = ("SQUEUE_", "SINFO_", "SCANCEL_", "SLURM_TIME_FORMAT")
    try:
        process = subprocess.Popen(
            line,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={name: text for name, text in environment.items() if not name.startswith(defaults)},
            errors="replace",
            start_new_session=True,
            # Or an sbatch could queue its job after whoever takes over from us has looked for that.
            preexec_fn=kinship.die_with_parent if line[0] == "sbatch" else None,
        )
    except OSError as error:
        cure = "Slurm's commands must be on PATH, as they are on a cluster's login node."
        raise SlurmError(f"Cannot run {line[0]}: {error.strerror}. {cure}") from None
    with process:
        try:
            yield process
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # sites wrap these commands in scripts


def _answer(process: subprocess.Popen[str], name: str, patience: float) -> str:
    try:
        output, errors = process.communicate(timeout=patience)
    except subprocess.TimeoutExpired:
        raise SilenceError(f"{name} did not answer within {patience:g} s.") from None
    if process.returncode:
        message = (errors or output).strip() or f"{name} failed with exit code {process.returncode}."
        raise (SilenceError if re.search("timed out|Zero Bytes", message) else SlurmError)(message)
    return output


def recent_jobs(names: Collection[str], patience: float | None = None) -> list[Job]:
    """Anybody's jobs of these names, with those that ended in the last few minutes."""
    return _jobs(f"--name={','.join(names)}", patience=patience)


def jobs_named(name: str, patience: float | None = None) -> list[Job]:
    """Anybody's jobs of that name which are waiting, running or completing."""
    return [job for job in recent_jobs([name], patience) if not job.ended]


@functools.cache
def hides_others_jobs() -> bool:
    return re.search(r"(?m)^PrivateData\s*=.*\bjobs\b", call("scontrol", "show", "config")) is not None


def find_job(job: str, patience: float | None = None) -> Job | None:
    """The job, or None once Slurm has forgotten it, some minutes after its end."""
    try:
        # The last task of a job array has the array's id, for which Slurm lists the other tasks too.
        return next((found for found in _jobs(f"--jobs={job}", patience=patience) if found.id == job), None)
    except SlurmError as error:
        if "Invalid job id" in str(error):
            return None
        raise


def cancel_named(name: str) -> None:
    call("scancel", f"--user={os.getuid()}", f"--name={name}")


def _jobs(*filters: str, patience: float | None = None) -> list[Job]:
    columns = ",".join(f"{name}:|" for name in (*_JOB_FIELDS, *_FURTHER_FIELDS))
    # Without --all, a job in a hidden partition is not shown even to its owner.
    output = call("squeue", "--noheader", "--all", "--states=all", f"--Format={columns}", *filters, patience=patience)
    rows = (line.strip().removesuffix("|").split("|") for line in output.splitlines())
    return [_job(row) for row in rows if len(row) >= len(_JOB_FIELDS)]  # anything else is a site's banner


def _job(row: list[str]) -> Job:
    fields = [field.strip() for field in row] + [""] * len(_FURTHER_FIELDS)
    job, state, left, limit, restarts, preempted, reason, name, user, nodes, used, start = fields[:12]
    never = ("", "N/A", "None", "Unknown")
    return Job(
        job,
        state,
        _length(left),
        _length(limit),
        int(restarts),
        preempted not in never,
        reason,
        name,
        user,
        int(nodes) if nodes.isdecimal() else 0,
        _length(used) or 0,
        None if start in never else start,
        "|".join(row[12:]).strip(),
    )


def _length(text: str) -> int | None:
    """Slurm prints MM:SS below an hour, and a word where there is no limit."""
    return seconds(text) if text.count(":") == 2 else seconds(f"0:{text:0>5}")


def find_partition(name: str | None) -> Partition | None:
    """What a partition allows, or the default one. None if Slurm does not say; `sbatch` then has the last word."""
    try:
        output = call("sinfo", "--noheader", "--exact", "--format=%P|%l|%s|%D|%X|%Y", patience=PATIENCE / 6)
        rows = [line.split("|") for line in output.splitlines()]
        rows = [row for row in rows if (row[0].rstrip("*") == name if name else row[0].endswith("*"))]
        cores = [int(sockets) * int(each) for *_, count, sockets, each in rows for _ in range(int(count))]
    except (SlurmError, ValueError):
        return None
    if not cores:
        return None
    name, longest, sizes = rows[0][:3]
    most = sizes.rpartition("-")[2]
    nodes = min(int(most), len(cores)) if most.isdecimal() else len(cores)
    return Partition(name.rstrip("*"), _length(longest), nodes, sorted(cores, reverse=True))


def threads_per_core(nodes: str) -> int:
    """How many of Slurm's CPUs make a core on these nodes; 1 if it does not say."""
    try:
        output = call("sinfo", "--noheader", "--exact", f"--nodes={nodes}", "--format=%Z", patience=PATIENCE / 6)
    except SlurmError:
        return 1
    return max([1, *(int(word) for word in output.split() if word.isdecimal())])


def node_names(nodes: str) -> list[str]:
    """The names in a list such as nid[001-004], or none if Slurm does not say. This does not reach the controller."""
    if "[" not in nodes:
        return nodes.split(",") if nodes else []
    try:
        return call("scontrol", "show", "hostnames", nodes, patience=PATIENCE / 6).split()
    except SlurmError:
        return []


def gpus_of_job(job: str) -> dict[str, int]:
    """How many GPUs the job holds on each of its nodes. Empty if Slurm does not say."""
    try:
        output = call("scontrol", "--details", "show", "job", job, patience=PATIENCE / 6)
    except SlurmError:
        return {}
    own = next((text for text in re.split(r"^JobId=", output, flags=re.MULTILINE) if text.startswith(f"{job} ")), "")
    groups: dict[int, list[str]] = {}
    for nodes, resources in re.findall(r"^\s+Nodes=(\S+) CPU_IDs=.* GRES=(\S*)", own, re.MULTILINE):
        # Such as gpu:a100:2(IDX:0-1), gpu:2(IDX:0,3) or gpu(CNT:2).
        counts = re.findall(r"(?:^|,)gpu(?::[^,(]*)?(?::|\(CNT:)(\d+)(?=[(),]|$)", resources)
        groups.setdefault(sum(map(int, counts)), []).append(nodes)
    return {name: count for count, nodes in groups.items() for name in node_names(",".join(nodes))}


def steps_of(job: str, host: str, pids: set[int]) -> dict[int, str]:
    """The ids of the job's steps that were started by these srun processes on this host, by process.

    One that still waits for its nodes has no number, and is left out.
    """
    output = call("scontrol", "--oneliner", "show", "step", job, patience=PATIENCE / 12)
    found = re.findall(r"^StepId=(\S+\.\d+) .*SrunHost:Pid=(\S*):(\d+)", output, re.MULTILINE)
    short = host.partition(".")[0]
    return {int(pid): step for step, at, pid in found if int(pid) in pids and at.partition(".")[0] == short}


@functools.cache
def mpi_plugins() -> list[str]:
    """The usual values of srun's --mpi that this Slurm was built with."""
    try:
        answer = subprocess.run(["srun", "--mpi=list"], capture_output=True, errors="replace", timeout=PATIENCE / 6)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [name for name in ("pmi2", "pmix", "cray_shasta") if name in (answer.stdout + answer.stderr).split()]


def submit_script(script: Path, name: str, known: Collection[str]) -> str:
    """Queue a script whose job has this name, and return its id. `known` are the ids that had the name before.

    A busy controller can accept a job late, and fail to say so. Trying again would queue it twice, so it is looked for.
    """
    pause, interval, end = 0.5, PATIENCE / 4, time.monotonic() + LATE * PATIENCE
    with _started(("sbatch", "--parsable", str(script)), _submission_environment(script)) as process:
        while True:
            if process.returncode is None:
                try:
                    return _job_id(_answer(process, "sbatch", interval))
                except SlurmError as error:
                    failure = error
            else:
                pause = min(2 * pause, interval)
                time.sleep(pause)
            with contextlib.suppress(SlurmError):
                if new := [job.id for job in jobs_named(name) if job.id not in known]:
                    return new[0]
            if not isinstance(failure, SilenceError):
                raise failure
            if time.monotonic() > end:
                raise SilenceError(f"{failure} No job appeared in {LATE * PATIENCE:g} s.")


def _job_id(output: str) -> str:
    if match := re.search(r"^(?:Submitted batch job )?(\d+)(?:;\S+)?\s*$", output, re.MULTILINE):
        return match[1]
    raise SlurmError(f"sbatch gave no job id: {output.strip()}")


def _submission_environment(script: Path) -> dict[str, str]:
    """Ours, without what describes a job that we are in, and without SBATCH_* defaults that would beat the script."""
    options = re.findall(r'^#SBATCH "?--([a-z-]+)', script.read_text(errors="replace"), re.MULTILINE)
    unwanted = {_OVERRIDES.get(name, f"SBATCH_{name.upper().replace('-', '_')}") for name in options} | _NEVER
    inherited = ("SLURM_", "SLURMD_", "SRUN_CPUS_PER_TASK", "PMI_", "PMIX_") if "SLURM_JOB_ID" in os.environ else ()
    return {
        name: text
        for name, text in before_setup().items()
        if name in _SETTINGS or not (name in unwanted or name.startswith(inherited))
    }
