"""What a simulation's own job does: run it, hand in the result, and carry the campaign on.

It holds the journal only while it writes there, since the campaign's other jobs do the same.
"""

import contextlib
import math
import time
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation
from orchestrator.campaign.provenance.watch import Watch
from orchestrator.campaign.running import choosing, incidents
from orchestrator.campaign.running.control import Control, Pause
from orchestrator.campaign.running.coordinator import Coordinator, heed_limits
from orchestrator.campaign.running.ledger import BusyError, Ledger
from orchestrator.dispatch.backend import Backend, backend_alone
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.slurm.batch import this_run
from orchestrator.dispatch.slurm.endings import job_ending
from orchestrator.dispatch.slurm.job_files import in_submitted_job, own_job_folder
from orchestrator.dispatch.slurm.scheduler import Run, SlurmError
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.jobs.advance import Advance
from orchestrator.notices import Cause
from simkernels.records import retry

ASKING = (2, 5, 15, 30)  # seconds between tries at seeing the queue, without which no job can follow this one
LEAVING = 3.0  # seconds before the time limit at which choosing is given up

# The simulation goes on in a further job, if the budget allows one.
_PASSING = (Cause.TIME_LIMIT, Cause.PREEMPTED, Cause.NODE_LOST, Cause.NODE_HOURS)


def work(ledger: Ledger, control: Control, number: int) -> None:
    """Raises `CampaignStopped` if something in this job has stopped the campaign."""
    run, state = this_run(), ledger.state
    if not run or not in_submitted_job(ledger.directory) or number >= len(state.simulations):
        raise InputError("`fewsim job` is for the scripts that fewsim writes. Use `fewsim submit`.")
    simulation, trouble = state.simulations[number], None
    with ledger.turn():
        wanted = _claim(Advance(ledger, control), simulation, run)
    with contextlib.ExitStack() as held:
        try:
            if wanted:
                _run(ledger, control, simulation, held)
            control.check()
        except (Pause, InputError, OSError) as error:
            trouble = _explained(error, run)
        held.enter_context(ledger.turn())
        _hand_over(Advance(ledger, control), simulation, run, trouble)


def _is_ours(simulation: Simulation) -> bool:
    return simulation.away and simulation.job is not None and simulation.job.run == this_run()


def _claim(advance: Advance, simulation: Simulation, run: Run) -> bool:
    """Whether this job is the one to run the simulation. It may be one that the journal has yet to hear of."""
    paused = advance.state.paused
    if run not in advance.state.runs:
        if paused and paused.cause in (Cause.ERROR, Cause.NO_CHAIN) and not run[1]:
            advance.attend()  # its sbatch was given up for lost
        _take_stock(advance)
    if wanted := advance.active and _is_ours(simulation):
        advance.attend()
    return wanted


def _run(ledger: Ledger, control: Control, simulation: Simulation, held: contextlib.ExitStack) -> None:
    campaign, directory = ledger.state.campaign, ledger.directory
    demand = dict(zip(campaign.simulators, campaign.demands, strict=True))[simulation.fidelity]
    backend = backend_alone(campaign.site, demand, directory)
    heed_limits(control, ledger, backend)
    with Dispatcher(backend, own_job_folder(directory, simulation.id)) as dispatcher:
        _Alone(ledger, control, backend, dispatcher, simulation, held).run()


def _explained(error: Exception, run: Run) -> Exception:
    """A signal does not say why it was sent."""
    if not isinstance(error, Pause) or error.cause not in (Cause.SIGNAL, Cause.CANCELLED):
        return error
    cause = None
    with contextlib.suppress(SlurmError):
        cause = job_ending(run[0])
    return Pause(cause, str(error)) if cause in _PASSING else Pause(Cause.CANCELLED, f"Job {run[0]} was cancelled.")


def _hand_over(advance: Advance, simulation: Simulation, run: Run, trouble: Exception | None) -> None:
    state, cause = advance.state, trouble.cause if isinstance(trouble, Pause) else None
    if _is_ours(simulation) and simulation.state == "queued":
        advance.record(e.Released(id=simulation.id))
    if cause == Cause.PREEMPTED:
        advance.batch.requeue(run)
    _take_stock(advance)
    if cause == Cause.CANCELLED:
        # Whoever cancels all of a campaign's jobs must not find new ones. The next that ends takes this one's work up.
        if trouble and not state.away:
            advance.halt(trouble)
        return
    if trouble and cause not in _PASSING:
        advance.halt(trouble)
        raise CampaignStopped("paused", str(trouble))
    job = advance.live.get(run)
    advance.control.allow(math.inf)  # what is left to do has been allowed for
    advance.control.attach(advance.directory, time.time() + job.left - LEAVING if job and job.left else None)
    if obstacle := advance.go_on():
        incidents.warn(str(obstacle))
    if simulation.state == "done" and state.phase != "finished":
        try:
            choosing.estimate(state, advance.record, advance.control)
        except Pause:
            pass
        except (ArithmeticError, ValueError) as error:
            incidents.warn(incidents.describe(advance.directory, "The posterior so far could not be estimated", error))


def _take_stock(advance: Advance) -> None:
    for pause in ASKING:
        with contextlib.suppress(SlurmError):
            return advance.take_stock()
        time.sleep(pause)
    return advance.take_stock()


class _Alone(Coordinator):
    """Makes one attempt at one simulation. From its end on, `held` keeps the journal for what is to follow."""

    def __init__(
        self,
        ledger: Ledger,
        control: Control,
        backend: Backend,
        dispatcher: Dispatcher,
        simulation: Simulation,
        held: contextlib.ExitStack,
    ) -> None:
        super().__init__(ledger, control, backend, dispatcher, fidelities=[simulation.fidelity])
        self.ledger, self.simulation, self.held = ledger, simulation, held
        self.begun = False
        self.watch = Watch(self.state, self.directory, self.record, checked=False)

    def prepare(self) -> None:
        """The launch line is tried until a simulation has shown that it works with today's settings."""
        alike = (one for one in self.state.having("done") if one.fidelity == self.simulation.fidelity)
        if not any(one.attempts and one.attempts[-1].mends == self.state.mends for one in alike):
            self.try_launcher(own_job_folder(self.directory, self.simulation.id))

    def fill_slots(self) -> Pause | None:
        if self.begun:
            return None
        self.held.enter_context(self.ledger.turn())
        if not _is_ours(self.simulation) or self.state.phase != "running":
            return None
        self.control.check()
        if pause := retry(self.watch.before_launch):
            return pause
        self.begun = True
        self.start(self.simulation)
        if self.running:
            self.held.close()
        return None

    def has_verdicts(self) -> bool:
        return False  # whoever gives one takes a turn

    def record_news(self, event: e.Event | None) -> None:
        """A result on the way does not wait for its turn. What was streamed is read again at the end."""
        with contextlib.suppress(BusyError), self.ledger.turn(patience=0):
            if _is_ours(self.simulation):
                super().record_news(event)
        self.stale_since = None  # the posterior is estimated when the job ends

    def collect(self, folder: Path, simulation: Simulation, halted: bool) -> None:
        self.held.enter_context(self.ledger.turn())
        if _is_ours(simulation):
            super().collect(folder, simulation, halted)
        else:  # another has taken this job for lost, and has read the folder
            del self.unrecorded[folder]
