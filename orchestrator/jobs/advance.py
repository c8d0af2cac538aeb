"""Carrying on a campaign in which each simulation is a job: take stock of the queue, then choose and submit.

No process stays with such a campaign. Whoever has a reason to, such as a job that ends, takes a turn at the journal and
does what is due. That is worked out from the journal, the queue and the simulations' folders alone, so a turn that is
cut short anywhere is made good by the next.
"""

import os
import shlex
from collections.abc import Callable
from functools import cached_property, partial

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation
from orchestrator.campaign.journal.versions import versions
from orchestrator.campaign.provenance.watch import Watch
from orchestrator.campaign.running import approval, choosing, incidents, node_hours, schedule
from orchestrator.campaign.running.control import Control, Pause
from orchestrator.campaign.running.coordinator import finish
from orchestrator.campaign.running.ledger import Ledger, account_for
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.slurm.batch import Batch, this_run, this_user
from orchestrator.dispatch.slurm.job_files import SCRIPT, in_submitted_job, job_log, own_job_folder
from orchestrator.dispatch.slurm.scheduler import Job, Run, SlurmError
from orchestrator.dispatch.slurm.script import SETUP_FAILED
from orchestrator.dispatch.slurm.sites import limit_of, no_successor
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.files import replace_synced
from orchestrator.jobs.plan import Plan, most_allocations, plan_of, size_for
from orchestrator.notices import Cause
from simkernels.records import retry


class Advance:
    """One turn's work. The caller holds the ledger."""

    def __init__(self, ledger: Ledger, control: Control) -> None:
        self.ledger, self.state, self.directory, self.control = ledger, ledger.state, ledger.directory, control
        self.batch, self.workspace = Batch(self.directory), Workspace(self.state, self.directory, self.record)
        self.live: dict[Run, Job] = {}  # the simulations' jobs, when stock was taken
        self.beyond_reach: list[Job] = []  # those that should have been cancelled, and are somebody else's
        self._attending = False

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self.state.campaign)

    @property
    def active(self) -> bool:
        """A pause lasts until the user ends it. Jobs that end meanwhile only hand in their results."""
        return self.state.phase == "running"

    def record(self, event: e.Event) -> None:
        retry(partial(self.ledger.record, event))

    def attend(self) -> None:
        """Say who acts from here on. This ends a pause."""
        if not self._attending:
            job = os.environ["SLURM_JOB_ID"] if in_submitted_job(self.directory) else None
            self.record(e.Opened(host=os.uname().nodename, job=job, launcher=[], versions=versions()))
            self._attending = True

    def take_stock(self, halting: bool = True) -> None:
        """Bring the journal into line with the queue. Raises `SlurmError` if that cannot be seen.

        What a job that has gone would have paused the campaign for is only warned of, unless `halting`.
        """
        listed = node_hours.settle(self.state, self.directory, self.record)
        self.live = {run: job for run, job in listed.live.items() if self.batch.simulation_of(job) is not None}
        over = [one for one in self.state.away if one.job and one.job.run not in self.live]
        pauses = [self._close(one, listed.seen) for one in over]
        for job in self.live.values():
            self._place(job)
        for pause in filter(None, pauses):
            if halting:
                self.halt(pause)
            else:
                incidents.warn(str(pause))

    def go_on(self) -> Exception | None:
        """Submit what is due, and finish if the search is over. Gives what keeps the campaign from more, if anything.

        That pauses it only once it has no job left, since each that ends brings another try.
        """
        if not self.active:
            return None
        obstacle = self._attempt("The campaign could not be carried on", self._fill)
        if choosing.keeps_failing(self.state):
            self.withdraw()
        if self.state.away:
            return obstacle
        if not obstacle:
            self.attend()
            obstacle = self._attempt("The posterior could not be saved", partial(finish, self.ledger, self.control))
        if obstacle:
            self.record(self.paused(obstacle))
        return obstacle

    def halt(self, reason: Exception) -> None:
        """Pause, and give up the jobs that have not begun their simulations."""
        if self.active:
            self.record(self.paused(reason))
        self.withdraw()

    def withdraw(self, simulations: list[Simulation] | None = None) -> None:
        """Cancel the jobs of these simulations, or of all that are queued."""
        for simulation in self.state.having("queued") if simulations is None else simulations:
            assert simulation.job
            job = self.live.get(simulation.job.run)
            if not job or job.run == this_run() or self._cancel(job):
                self.record(e.Released(id=simulation.id))

    def paused(self, reason: Exception) -> e.Paused:
        cause = reason.cause if isinstance(reason, Pause) else Cause.ERROR
        again = "" if cause == Cause.APPROVAL else f" Continue with: fewsim submit {shlex.quote(str(self.directory))}"
        return e.Paused(cause=cause, message=f"{reason}{again}")

    def _attempt(self, failure: str, step: Callable[[], Pause | None]) -> Exception | None:
        try:
            return step()
        except CampaignStopped:
            raise
        except Pause as pause:
            return pause
        except Exception as error:
            return incidents.as_pause(self.directory, failure, error)

    def _close(self, simulation: Simulation, seen: list[Job]) -> Pause | None:
        """Account for a simulation whose job has gone without doing so."""
        assert simulation.job
        job = simulation.job.job
        if simulation.state == "queued":
            self.record(e.Released(id=simulation.id))
            log = job_log(self.directory, job)
            if SETUP_FAILED in (end := guard.tail(log, 5)):
                return Pause(Cause.ERROR, f"Job {job} could not be set up. The end of {log}:\n{end}\n")
            return None
        lost = any(one.id == job and (one.state == "NODE_FAIL" or one.run > simulation.job.run) for one in seen)
        pause = account_for(self.ledger, [simulation], fault=f"Job {job} lost its nodes." if lost else None)
        if simulation.state == "done":
            self.workspace.clean_up(simulation)
            return pause
        size = self.plan.sizes[simulation.fidelity]
        return pause or self.workspace.setback(simulation, size.time - size.warning)

    def _place(self, job: Job) -> None:
        """Take on a job that the journal lacks, as after a late sbatch or a requeue, or cancel one of no use."""
        number = self.batch.simulation_of(job)
        simulation = next((one for one in self.state.simulations if one.id == number), None)
        if simulation and simulation.away and simulation.job and simulation.job.run == job.run:
            return
        wanted = simulation and simulation.state == "pending" and self.active and job.run not in self.state.runs
        if simulation and wanted and simulation.jobs < most_allocations(self.plan.site):
            self._note(simulation, job)
        elif job.waiting or (simulation and simulation.state == "excluded" and job.run != this_run()):
            self._cancel(job)  # any other is on its way out, or will find that it is not wanted

    def _cancel(self, job: Job) -> bool:
        if not (gone := self.batch.cancel(job)):
            self.beyond_reach.append(job)
        return gone

    def _note(self, simulation: Simulation, job: Job) -> None:
        number = simulation.jobs + 1
        self.record(e.Queued(job=job.id, number=number, id=simulation.id, restarts=job.restarts, user=job.user))
        self.live[job.run] = job

    def _fill(self) -> Pause | None:
        """Those that were chosen go first, since choosing takes time that a job may not have."""
        state, parallel = self.state, self.state.campaign.search.parallel
        approval.take_up(state, self.directory, self.record)
        watch = Watch(state, self.directory, self.record, checked=False)
        while len(state.away) < parallel and not state.conclusion and not choosing.keeps_failing(state):
            if len(state.open) >= parallel and not state.having("pending"):
                break
            if pause := retry(watch.before_launch):
                return pause
            if pending := state.having("pending"):
                if pause := self._send(pending[0]):
                    return pause
                continue
            self.attend()
            if not choosing.choose(state, self.record, self.control):
                break
        return None if choosing.keeps_failing(state) else approval.awaited(state, self.directory)

    def _send(self, simulation: Simulation) -> Pause | None:
        if not self.workspace.simulator(simulation).LAUNCHES:
            self.attend()
            self.record(e.Started(id=simulation.id, given=self.workspace.given(simulation)))
            self.record(self.workspace.outcome(simulation))
            return None
        size = size_for(simulation, self.state, self.plan)
        leaving = self.live.keys() - {one.job.run for one in self.state.away if one.job}
        running = [run for run in leaving if not self.live[run].waiting]
        if pause := self._barred(simulation) or node_hours.beyond_cap(self.state, self.directory, size, running):
            return pause
        script = own_job_folder(self.directory, simulation.id) / SCRIPT
        script.parent.mkdir(parents=True, exist_ok=True)
        replace_synced(script, self.plan.script(self.directory, simulation.id, size).encode())
        try:
            job = self.batch.submit(script, {job for job, _ in (*self.state.runs, *self.live)})
        except SlurmError as error:
            refusal = f"Slurm did not take {script}:\n{error}\n"
            if in_submitted_job(self.directory):
                return Pause(Cause.NO_CHAIN, f"{refusal}If jobs may not submit others here, leave `fewsim run` going.")
            raise InputError(f"{refusal}Nothing is lost, and it is safe to try again.") from None
        self._note(simulation, Job(job, "PENDING", None, size.time, 0, False, "None", user=this_user()))
        return None

    def _barred(self, simulation: Simulation) -> Pause | None:
        site, full = self.plan.site, self.plan.sizes[simulation.fidelity]
        if limit_of(site)[1].chain is False and in_submitted_job(self.directory):
            return Pause(Cause.NO_CHAIN, no_successor(site))
        if simulation.jobs >= most_allocations(site):
            message = f"Simulation {simulation.id} has had {simulation.jobs} jobs (site.max_allocations)."
            return Pause(Cause.INTERRUPTIONS, message)
        return schedule.too_long(self.state, [simulation.fidelity], full.time - full.warning)
