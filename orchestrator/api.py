"""Running a campaign with its views attached: what `fewsim run` and `orchestrator.run` both do."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.campaign.running.control import Control
from orchestrator.files import simulation_folder
from orchestrator.notices import Cause

if TYPE_CHECKING:
    from orchestrator.campaign.results.result import CampaignResult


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
        from orchestrator.jobs.chain import continue_chain
        from orchestrator.report.terminal.live import watching

        source = Path(campaign)
        folder = _folder_to_run_in(source, None if directory is None else Path(directory))
        with open_rereading(source, folder, overrides) as ledger, watching(ledger.state, folder) as observer:
            ledger.observe(observer)
            coordinate(ledger, control, partial(continue_chain, ledger))
        return CampaignResult(ledger.state, folder)


def try_one(source: Path, directory: Path | None, overrides: Sequence[str] = ()) -> None:
    """Run a campaign's next simulation, once, and show its outputs beside the data.

    If `simulator.columns` has changed, the latest result is shown as it is now read, and nothing is run.
    """
    with Control() as control:
        from orchestrator.campaign.course.rereading import open_rereading
        from orchestrator.campaign.running.coordinator import coordinate
        from orchestrator.errors import CampaignStopped, InputError
        from orchestrator.report.terminal.asking import show_trial
        from orchestrator.report.terminal.live import fresh_report

        folder = _folder_to_run_in(source, directory)
        reread: list[int] = []
        with open_rereading(source, folder, overrides, reread=reread) as ledger:
            state = ledger.state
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


def _folder_to_run_in(source: Path, directory: Path | None) -> Path:
    """The campaign's folder, unless a Slurm job is waiting to take it up."""
    from orchestrator.campaign.running.ledger import folder_for
    from orchestrator.jobs.chain import refuse_if_queued
    from simkernels.records import retry

    folder = retry(partial(folder_for, source, directory))
    retry(partial(refuse_if_queued, folder))
    return folder
