"""Running a campaign with its views attached: what `fewsim run` and `orchestrator.run` both do."""

import contextlib
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.campaign.running.control import Control
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.files import simulation_folder
from orchestrator.notices import Cause
from simkernels.records import retry

if TYPE_CHECKING:
    from orchestrator.campaign.journal.state import State
    from orchestrator.campaign.results.result import CampaignResult
    from orchestrator.campaign.running.ledger import Ledger


def run(
    campaign: str | os.PathLike[str], directory: str | os.PathLike[str] | None = None, *, overrides: Sequence[str] = ()
) -> "CampaignResult":
    """Start a campaign, or resume what `directory` holds, and return its posterior.

    `overrides` are written as for `--set`. Raises `InputError` on bad input, and `CampaignStopped` if the campaign
    pauses or fails.
    """
    # Signals are caught from the first moment, ahead of the slow imports.
    with Control() as control:
        from orchestrator.campaign.course.rereading import open_rereading
        from orchestrator.campaign.results.result import CampaignResult
        from orchestrator.campaign.running.coordinator import coordinate
        from orchestrator.campaign.running.ledger import folder_for
        from orchestrator.jobs import chain
        from orchestrator.report.terminal.live import watching

        source = Path(campaign)
        folder = retry(partial(folder_for, source, None if directory is None else Path(directory)))
        if _has_own_jobs(source, folder, overrides):
            return CampaignResult(_stay_with_jobs(source, folder, overrides, control), folder)
        retry(partial(chain.refuse_if_queued, folder))
        with open_rereading(source, folder, overrides) as ledger, watching(ledger.state, folder) as observer:
            ledger.observe(observer)
            _take_over(ledger, control)
            coordinate(ledger, control, partial(chain.continue_chain, ledger))
        return CampaignResult(ledger.state, folder)


def run_job(directory: Path, number: int) -> None:
    """What the script of a simulation's own job calls."""
    with Control() as control:
        from orchestrator.campaign.running.ledger import Ledger
        from orchestrator.jobs.own_job import work
        from orchestrator.report.terminal.live import in_a_job

        ledger = Ledger.of(directory)
        with in_a_job(ledger.state, directory, control.seconds_left) as observer:
            ledger.observe(observer)
            work(ledger, control, number)


def _has_own_jobs(source: Path, folder: Path, overrides: Sequence[str]) -> bool:
    from orchestrator.dispatch.slurm.sites import resolve_site
    from orchestrator.jobs.submit import settings_of

    try:
        campaign = retry(partial(settings_of, source, folder, overrides))
        return resolve_site(campaign.site).mode == "jobs" and any(demand.launches for demand in campaign.demands)
    except InputError:
        return False  # opening the campaign says what is wrong


def _stay_with_jobs(source: Path, folder: Path, overrides: Sequence[str], control: Control) -> "State":
    from orchestrator.campaign.course.rereading import open_rereading
    from orchestrator.jobs import steering, submit
    from orchestrator.jobs.plan import plan_of
    from orchestrator.report.terminal.live import watching

    plan = plan_of(submit.settings_of(source, folder, overrides))
    submit.make_way(folder, plan, plan.script(folder))
    with contextlib.ExitStack() as views:
        with open_rereading(source, folder, overrides) as ledger:
            ledger.observe(views.enter_context(watching(ledger.state, folder)))
            steering.resume(ledger, control)
        steering.follow(ledger, control)
    return ledger.state


def _take_over(ledger: "Ledger", control: Control) -> None:
    """Account for the simulations' own jobs, which are over, and heed a stop that could not cancel this job."""
    from orchestrator.campaign.running.control import STOP
    from orchestrator.dispatch.slurm.job_files import in_chain
    from orchestrator.jobs import chain
    from orchestrator.jobs.advance import Advance

    if ledger.state.away:
        Advance(ledger, control).take_stock(halting=False)
    if in_chain(ledger.directory) and chain.lift_stop(ledger.directory, os.environ["SLURM_JOB_ID"]):
        (ledger.directory / STOP).write_text("now")


def try_one(source: Path, directory: Path | None, overrides: Sequence[str] = ()) -> None:
    """Run a campaign's next simulation, once, and show its outputs beside the data.

    If `simulator.columns` has changed, the latest result is shown as it is now read, and nothing is run.
    """
    with Control() as control:
        from orchestrator.campaign.course.rereading import open_rereading
        from orchestrator.campaign.running.coordinator import coordinate
        from orchestrator.campaign.running.ledger import folder_for
        from orchestrator.jobs.chain import refuse_if_queued
        from orchestrator.report.terminal.asking import show_trial
        from orchestrator.report.terminal.live import fresh_report

        folder = retry(partial(folder_for, source, directory))
        retry(partial(refuse_if_queued, folder))
        reread: list[int] = []
        with open_rereading(source, folder, overrides, reread=reread) as ledger:
            state = ledger.state
            _take_over(ledger, control)
            try:
                if not reread:
                    coordinate(ledger, control, lambda cause: None, once=True)
            except CampaignStopped:
                if not state.paused or state.paused.cause != Cause.TRIED:
                    raise
    if reread:
        show_trial(state, state.simulations[reread[-1]], folder)
        return
    if state.phase == "finished":
        fresh_report(state, folder)
        raise InputError(f"{folder} is finished, and needs no simulation. To try one, choose another --dir.")
    tried = max((one for one in state.simulations if one.attempts), key=lambda one: one.attempts[-1].began)
    if tried.unread:
        kept = "It is kept: mend that and try again, and it is read again without being run."
        raise CampaignStopped("failed", f"Simulation {tried.id}: {tried.unread}\n{kept}")
    if tried.state != "done":
        failure = tried.failure if tried.failure is tried.attempts[-1].end else None
        why = "\n  ".join([failure.reason, *failure.stderr.splitlines()[-8:]]) if failure else "It was interrupted."
        logs = simulation_folder(folder, tried.id)
        raise CampaignStopped("failed", f"Simulation {tried.id}: {why}\nIts logs are in {logs}. Mend it and try again.")
    show_trial(state, tried, folder)
