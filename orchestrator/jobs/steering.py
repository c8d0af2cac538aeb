"""What users do to a campaign in which each simulation is a job: start it, stay with it, and stop it."""

import contextlib
import time
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State, read_state
from orchestrator.campaign.results import posterior
from orchestrator.campaign.running import incidents, node_hours
from orchestrator.campaign.running.control import Control, Pause
from orchestrator.campaign.running.ledger import Ledger, open_journal
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.parsl.dispatcher import settle
from orchestrator.dispatch.slurm.scheduler import SlurmError
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.jobs.advance import Advance
from orchestrator.jobs.chain import beyond_reach
from orchestrator.jobs.plan import plan_of, same_job
from orchestrator.notices import Cause

LOOK, ASK = 1.0, 60.0  # seconds between a follower's looks at the journal, and between its questions to Slurm


def resume(ledger: Ledger, control: Control) -> list[str]:
    """End any pause and do what is due, and say what came of it. Raises `InputError` if nothing could be queued."""
    state, advance = ledger.state, Advance(ledger, control)
    if posterior.final(state, ledger.directory):
        return []
    before = set(state.runs)
    for doubt in state.setup.doubts:
        incidents.warn(doubt)
    node_hours.listed(state, ledger.directory)  # so that a Slurm which does not answer leaves all as it was
    advance.attend()
    advance.take_stock(halting=False)
    if ledger.earlier:
        _requeue_misfits(advance, ledger.earlier)
    obstacle = advance.go_on()
    awaiting = isinstance(obstacle, Pause) and obstacle.cause == Cause.APPROVAL
    if obstacle and not awaiting and not state.away:
        raise InputError(obstacle)
    said = [
        f"Simulation {one.id} {'has' if one.job.run in before else 'is queued as'} job {one.job.job}."
        for one in state.away
        if one.job
    ]
    return [*said, *([str(obstacle)] if obstacle else []), *map(beyond_reach, set(advance.beyond_reach))]


def _requeue_misfits(advance: Advance, earlier: e.Setup) -> None:
    """A waiting job keeps its place through any change of settings but one to its own script."""
    now, misfits = advance.plan, advance.state.having("queued")
    with contextlib.suppress(InputError, KeyError):
        plans = plan_of(earlier.settings), now
        misfits = [
            one
            for one in misfits
            if not same_job(*(plan.script(advance.directory, size=plan.sizes[one.fidelity]) for plan in plans))
        ]
    advance.withdraw(misfits)


def follow(ledger: Ledger, control: Control) -> None:
    """Stay until the campaign ends or pauses, and do for its jobs what they cannot. They do not depend on this."""
    state, asked = ledger.state, time.monotonic()
    while state.away or state.phase == "running" or _left_to_us(state):
        try:
            control.check()
        except Pause as pause:
            raise CampaignStopped("paused", f"{pause} The campaign's jobs go on, unless you `fewsim stop`.") from None
        time.sleep(LOOK)
        if (ledger.catch_up() and (state.having("pending") or _left_to_us(state))) or time.monotonic() > asked + ASK:
            asked = time.monotonic()
            with ledger.turn(), contextlib.suppress(SlurmError):
                advance, away = Advance(ledger, control), len(state.away)
                if _left_to_us(state):
                    advance.attend()
                advance.take_stock()
                if state.having("pending") or not state.away or len(state.away) < away:
                    advance.go_on()
    if state.phase != "finished":
        raise CampaignStopped("failed" if state.phase == "failed" else "paused", state.message)


def _left_to_us(state: State) -> bool:
    return state.paused is not None and state.paused.cause == Cause.NO_CHAIN


def stop(directory: Path, now: bool) -> str:
    with open_journal(directory) as ledger:
        state, advance = ledger.state, Advance(ledger, Control())
        if not state.away and state.phase != "running" and not _left_to_us(state):
            advance.take_stock()  # which cancels any job that the journal lacks
            return "The campaign is not running."
        ledger.record(advance.paused(Pause(Cause.STOP, "Stopped on request.")))
        try:
            advance.take_stock()
            waiting = {one.id: one.job.job for one in state.having("queued") if one.job}
            advance.withdraw()
        except SlurmError as error:
            doubt = f"{directory} will start nothing more, but may still have jobs. Try again:\n{error}"
            raise SlurmError(doubt) from None
        cancelled = [job for number, job in waiting.items() if not state.simulations[number].away]
        folders = [advance.workspace.folder(one) for one in state.having("running")]
    said = [f"Cancelled Slurm job {', '.join(cancelled)}."] if cancelled else []
    running = bool(folders)
    if running and now:
        settle(folders)
        end = time.monotonic() + lease.PATIENCE
        while running and time.monotonic() < end:
            time.sleep(LOOK / 4)
            running = bool(read_state(directory).having("running"))
    if not running:
        said += ["The campaign is paused."]
    elif now:
        said += ["The running simulations were told to end, but their jobs have not answered yet."]
    else:
        said += ["The campaign will pause when its running simulations have finished. --now does not wait for them."]
    return " ".join([*said, *map(beyond_reach, set(advance.beyond_reach))])
