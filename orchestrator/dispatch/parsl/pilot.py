"""Pilot blocks: the coordinator stays where it is, and Parsl gets and releases allocations as simulations need them.

Each block runs one pool of Parsl workers on its first node, with a worker for each slot. A worker starts `srun` steps.
Simulations that need blocks of different sizes have an executor each.
A block in which a simulation is running is never cancelled from here. It ends by itself once it has lost its workers.
"""

import contextlib
import logging
import shlex
import socket
import time
from collections.abc import Callable, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import parsl
import psutil
from parsl.executors.high_throughput.executor import DEFAULT_LAUNCH_CMD
from parsl.executors.status_handling import BlockProviderExecutor
from parsl.jobs.states import JobState, JobStatus
from parsl.launchers import SimpleLauncher
from parsl.providers import SlurmProvider

from orchestrator.dispatch.guard import guard, lease
from orchestrator.dispatch.parsl import block, interchange, workers
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.job_files import BLOCK_SCRIPT, blocks_at_work, end_mark, job_log, job_name, jobs_folder
from orchestrator.dispatch.slurm.scheduler import SlurmError
from orchestrator.dispatch.slurm.script import SETUP_FAILED, job_script
from orchestrator.dispatch.slurm.sites import limit_of
from orchestrator.dispatch.slurm.sizing import Size
from orchestrator.errors import InputError
from orchestrator.files import SIMULATIONS, status_of
from orchestrator.settings.site import Site
from simkernels.records import python_module

POLL = 60.0  # seconds between questions to Slurm
LOOK = 4.0  # and between looks for the marks that blocks leave as they end
SILENCE = 30  # seconds without a heartbeat, after which a block gets no more simulations
IDLE = 120.0  # seconds for which a block without work is kept
START_UP = 60.0  # seconds that a block's workers may take to start
ATTEMPTS = 3  # blocks in a row that may fail to start


def pilot_config(site: Site, sizes: dict[str, Size], parallel: int, queue: "Queue", run_dir: Path) -> parsl.Config:
    """`sizes` are those of each executor's blocks, by its label."""
    queue.take_over()
    return parsl.Config(
        [_executor(Blocks(pool, site, size, ceil(parallel / len(size.steps)), queue)) for pool, size in sizes.items()],
        run_dir=str(run_dir),
        strategy="htex_auto_scale",
        strategy_period=1,
        max_idletime=IDLE,
        usage_tracking=0,
        initialize_logging=False,
    )


def _executor(provider: "Blocks") -> parsl.HighThroughputExecutor:
    keeper = shlex.join([*python_module(block.__name__), str(provider.directory.resolve())])
    return _Executor(
        label=provider.pool,
        provider=provider,
        address=_address(provider.site.address),
        encrypted=True,  # which is the default only from Parsl 2026.01.19 on
        max_workers_per_node=len(provider.size.steps),
        cores_per_worker=1e-6,  # workers only wait for srun, so the node's cores must not limit their number
        heartbeat_period=SILENCE // 6,
        heartbeat_threshold=SILENCE,
        launch_cmd=f"{workers.literal(keeper)} {workers.started_by_this_python(DEFAULT_LAUNCH_CMD)}",
        interchange_launch_cmd=python_module(interchange.__name__),
        block_error_handler=provider.fail_if_none_starts,
    )


def _address(given: str | None) -> str:
    """Parsl, left to find its own address, would ask hosts on the internet."""
    name = given or socket.gethostname()
    for address in psutil.net_if_addrs().get(name, []):
        if address.family == socket.AF_INET:
            return address.address
    try:
        with socket.socket() as listener:
            listener.bind((name, 0))
            return listener.getsockname()[0]
    except OSError:
        raise InputError(
            f"{name} is not an address of this machine. "
            f"Set site.address to the interface that compute nodes can reach: {', '.join(psutil.net_if_addrs())}."
        ) from None


class _Executor(parsl.HighThroughputExecutor):
    def initialize_scaling(self) -> None:
        """Parsl puts paths into a shell line as they are, so they are quoted first."""
        for name, path in (("{cert_dir}", self.cert_dir), ("{logdir}", self.worker_logdir)):
            self.launch_cmd: str = self.launch_cmd.replace(name, workers.literal(shlex.quote(str(path))))
        super().initialize_scaling()

    def scale_in(self, blocks: int, max_idletime: float | None = None) -> list[str]:
        """Asked to release none, as it is while a block has a slot to spare, Parsl would cancel all that are queued."""
        return super().scale_in(blocks, max_idletime) if blocks > 0 else []


class Queue:
    """The campaign's blocks of all sizes in Slurm's queue, where they have one name."""

    def __init__(self, directory: Path, admit: Callable[[Size, set[str]], str | None] = lambda *_: None) -> None:
        self._admit = admit
        self.capped: dict[str, str] = {}  # why each pool that has no block may not have one
        self.directory, self.name = directory, job_name(directory, block=True)
        self.known: set[str] = set()  # every job that was submitted
        self.failure = ""  # why the campaign has given up on blocks, once it has
        self.spent: set[str] = set()  # the pools that have had their blocks, where a job may not follow another
        self._gone: set[str] = set()
        self._asked = self._looked = time.monotonic()
        self._busy_until = float("-inf")

    def beyond_cap(self, size: Size) -> str | None:
        """Why the campaign's node hours do not allow a further block."""
        return self._admit(size, self._gone)

    def take_over(self) -> None:
        """Release the idle blocks of a coordinator that was killed."""
        if (jobs_folder(self.directory) / BLOCK_SCRIPT).exists():
            with contextlib.suppress(SlurmError):
                self.release({job.id for job in scheduler.jobs_named(self.name)})

    def ended(self, jobs: set[str]) -> set[str]:
        """Those of the jobs that are known to be over."""
        if jobs and time.monotonic() > self._looked + LOOK:
            self._looked = time.monotonic()
            # One listing serves for any number of blocks.
            with contextlib.suppress(OSError):
                listed = set(jobs_folder(self.directory).iterdir())
                for job in self.known - self._gone:
                    if (mark := end_mark(self.directory, job)) in listed:
                        self._gone.add(job)
                        mark.unlink(missing_ok=True)
        if jobs - self._gone and time.monotonic() > self._asked + POLL:
            self._asked = time.monotonic()
            with contextlib.suppress(SlurmError):
                alive = {job.id for job in scheduler.jobs_named(self.name)}
                self._gone |= self.known - alive
                self.release(alive - self.known)  # accepted long after sbatch had given up
        return jobs & self._gone

    def release(self, jobs: set[str]) -> set[str]:
        """Cancel those of the blocks in which no simulation is running, and say which."""
        try:
            idle = jobs - blocks_at_work(self.directory) if jobs else jobs
        except OSError:
            return set()  # what cannot be read may be running
        if idle:
            scheduler.call("scancel", *sorted(idle))
        return idle

    def busy(self) -> bool:
        """Whether a simulation is running in any block, or was a moment ago. What cannot be read may be running."""
        if time.monotonic() < self._busy_until:
            return True
        with contextlib.suppress(OSError):
            folder = self.directory / SIMULATIONS
            if not status_of(folder) or not any(map(lease.attended, sorted(folder.iterdir(), reverse=True))):
                return False
        self._busy_until = time.monotonic() + LOOK
        return True

    def cancel_all(self) -> None:
        with contextlib.suppress(SlurmError):
            scheduler.cancel_named(self.name)


class Blocks(SlurmProvider):
    """Parsl's provider with the site's job script, and with Slurm's commands run so that they cannot hang or repeat."""

    def __init__(self, pool: str, site: Site, size: Size, blocks: int, queue: Queue) -> None:
        # To Parsl a block is one node, however many it has, because it holds one pool of workers.
        super().__init__(nodes_per_block=1, init_blocks=0, max_blocks=blocks, launcher=SimpleLauncher())
        # Parsl's repr wants an attribute for each argument.
        self.pool, self.site, self.size, self.blocks, self.queue = pool, site, size, blocks, queue
        self.directory = queue.directory
        self._refusal = ""
        self._capped: tuple[str, int, float] | None = None  # why it was denied a block, how many it had, and when
        self._chains = limit_of(site)[1].chain is not False
        self.resources: dict[Any, dict[str, JobStatus]] = {}  # by job id

    def execute_wait(self, cmd: str, timeout: int | None = None) -> tuple[int, str, str]:
        """Only Parsl's trial of sacct comes here. Many clusters lack it, and squeue says enough."""
        return 1, "", ""

    @property
    def status_polling_interval(self) -> int:
        return 1  # the queue rations its own questions

    def submit(self, command: str, tasks_per_node: int, job_name: str = "") -> str:
        # Parsl counts from the start of its workers, and the shell's SECONDS are those that site.setup has taken.
        left = f"{self._open_for()} - SECONDS"
        command = command.replace("--drain_period=None", f"--drain_period=$(({left} > 10 ? {left} : 10))")
        script = jobs_folder(self.directory) / BLOCK_SCRIPT
        notes = [f"A pilot block for {len(self.size.steps)} simulation(s) at a time."]
        # Parsl swallows whatever is raised here and tries again, so the reason is kept for `fail_if_none_starts`.
        try:
            if capped := self.queue.beyond_cap(self.size):
                self._capped, self.max_blocks = (capped, len(self._active()), time.monotonic()), 0
                raise RuntimeError(capped)
            script.parent.mkdir(exist_ok=True)
            script.write_text(job_script(self.site, self.size, self.directory, command, notes, "block"), "utf-8")
            job = scheduler.submit_script(script, self.queue.name, self.queue.known)
        except SlurmError as error:
            self._refusal = f"Slurm did not take {script}:\n{error}"
            raise
        except (InputError, OSError) as error:
            self._refusal = f"Cannot write {script}:\n{error}"
            raise
        self._refusal = ""
        self.queue.known.add(job)
        self.resources[job] = {"status": JobStatus(JobState.PENDING)}
        job_log(self.directory, job).touch()  # tells `fewsim submit` that Slurm took it
        return job

    def _open_for(self) -> int:
        """For how long a new block takes simulations: while the longest of this pool's would still finish in it."""
        work = self.size.time - self.size.warning
        exits = (guard.read_exit(folder) for folder in (self.directory / SIMULATIONS).glob("*"))
        durations = [ended.seconds for ended in exits if ended and ended.ok and ended.pool in (self.pool, None)]
        if durations or not self._chains:
            return int(work - max(durations, default=0) - START_UP)
        return work // 2

    def _active(self) -> set[str]:
        return {job for job, entry in self.resources.items() if not entry["status"].terminal}

    def _status(self) -> None:
        for job in self.queue.ended(self._active()):
            self.resources[job]["status"] = JobStatus(JobState.COMPLETED)

    def cancel(self, job_ids: Sequence[Any]) -> list[bool]:
        try:
            released = self.queue.release(set(job_ids))
        except SlurmError:
            return [False] * len(job_ids)
        for job in released:
            self.resources[job]["status"] = JobStatus(JobState.CANCELLED)
        return [job in released for job in job_ids]

    def fail_if_none_starts(self, executor: BlockProviderExecutor, blocks: dict[str, JobStatus]) -> None:
        """Fail the waiting simulations when blocks are refused, or end without their workers having called in.

        That ends every block, of every pool. So while a simulation is running in one, it only stops asking for more.
        """
        if executor.bad_state_is_set:
            return
        if self._capped:
            self._await_node_hours(*self._capped)
        elif not self._chains and any(status.state == JobState.COMPLETED for status in blocks.values()):
            self.max_blocks = 0
            if all(status.terminal for status in blocks.values()):
                self.queue.spent.add(self.pool)
        elif not self.queue.failure:
            if not (problem := self._why_none_starts(executor, blocks)):
                self.max_blocks = self.blocks
            elif not self.queue.busy():
                self.queue.cancel_all()
                self.queue.failure = problem
            elif self.max_blocks:
                self.max_blocks = 0
                logging.getLogger("fewsim").warning("Warning: %s\nThe running simulations go on.", problem)
        if self.queue.failure:
            executor.set_bad_state_and_fail_all(InputError(self.queue.failure))

    def _await_node_hours(self, reason: str, blocks: int, since: float) -> None:
        """A block that ends early gives some back, so Parsl may then ask again."""
        if len(self._active()) < blocks or time.monotonic() > since + POLL:
            self._capped, self.max_blocks = None, self.blocks
            self.queue.capped.pop(self.pool, None)
        elif not blocks:
            self.queue.capped[self.pool] = reason

    def _why_none_starts(self, executor: BlockProviderExecutor, blocks: dict[str, JobStatus]) -> str | None:
        latest = sorted(blocks, key=int)[-ATTEMPTS:]
        failed = [one for one in latest if blocks[one].state in (JobState.FAILED, JobState.MISSING)]
        logs = [job_log(self.directory, job) for one in failed if (job := executor.blocks_to_job_id.get(one))]
        if self._refusal and (not self.resources or len(failed) == ATTEMPTS):
            return self._refusal
        if logs and SETUP_FAILED in (end := guard.tail(logs[-1])):
            return f"A pilot block could not be set up. The end of {logs[-1]}:\n{end}"
        if logs and len(failed) == ATTEMPTS:
            return (
                f"{ATTEMPTS} pilot blocks in a row ended without reaching the coordinator. Check that compute nodes "
                f"can reach site.address. The end of {logs[-1]}:\n{guard.tail(logs[-1])}"
            )
        return None
