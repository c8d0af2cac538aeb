"""`fewsim ask` and `fewsim tell`: a campaign whose simulations are run elsewhere. Each is a short coordinator."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.campaign.course import resuming
from orchestrator.campaign.course.rereading import open_rereading
from orchestrator.campaign.course.start_from import from_table
from orchestrator.campaign.definition.definition import catalogues, read_campaign
from orchestrator.campaign.definition.settings import load_campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.outputs import Answer
from orchestrator.campaign.journal.state import Simulation, State, read_state
from orchestrator.campaign.journal.versions import versions
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.learning import learner_of
from orchestrator.campaign.running import approval, incidents, told
from orchestrator.campaign.running.choosing import expected_gain, grounds, proposal
from orchestrator.campaign.running.control import Control, Pause
from orchestrator.campaign.running.coordinator import finish
from orchestrator.campaign.running.ledger import Ledger, folder_for, open_journal
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.errors import CampaignStopped, InputError, why_missing
from orchestrator.files import status_of
from orchestrator.notices import Cause
from orchestrator.settings.simulator import Catalogue
from simkernels.records import SimulationError


@dataclass(frozen=True)
class Wanted:
    """A simulation to run. One that is only advised has no id, seed or folder."""

    parameters: dict[str, Any]  # without the cheap ones that it has several values of
    points: list[dict[str, Any]]  # one for each row of output, with the fixed values
    fidelity: str | None
    gain: float | None  # in nats, given those before it
    id: int | None = None
    seed: int | None = None
    folder: str | None = None
    command: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Asking:
    state: State
    directory: Path
    simulations: list[Wanted]
    advice: bool = False  # the campaign is of another kind, and nothing was recorded


def ask(source: Path, directory: Path | None, count: int | None, overrides: Sequence[str] = ()) -> Asking:
    """The simulations that are open, with as many new ones as it takes to have `count`."""
    directory, file = folder_for(source, directory), journal.campaign_file(source)
    campaign = load_campaign(file, overrides, journal.rules_of(directory)) if file else read_state(directory).campaign
    if not campaign.elsewhere:
        return _advice(file, directory, count or 3, overrides)
    with open_rereading(source, directory, overrides, elsewhere=True) as ledger:
        state, workspace = ledger.state, Workspace(ledger.state, directory, ledger.record)
        approval.take_up(state, directory, ledger.record)
        for simulation in state.having("pending"):
            if not simulation.handed_out or not workspace.owns(simulation):
                _hand_out(ledger, workspace, simulation, simulation.gain)
        if len(state.open) < (count := count or state.campaign.search.parallel):
            _carry_on(ledger, workspace, count)
        return Asking(state, directory, [_wanted(state, workspace, one) for one in state.having("pending")])


def tell(place: Path, number: int, file: Path | None) -> tuple[State, str]:
    """Record a simulation's output, or without one its failure. Gives the state, and what was done in words."""
    directory = journal.locate(place).parent
    state = read_state(directory)
    for event in told.forgotten(state, directory):
        state.apply(event)
    _end(state, directory, number, file)  # so that a refusal touches nothing at all
    with open_journal(directory) as ledger:
        told.adopt(ledger.state, directory, ledger.record)
        state, workspace = ledger.state, Workspace(ledger.state, directory, ledger.record)
        end, simulation = _end(state, directory, number, file), state.simulations[number]
        answer = Answer(end.values, end.errors) if isinstance(end, e.Completed) else None
        news = "is done" if answer else "has failed"
        if simulation.state != "pending" and simulation.answer == answer:
            news = "was told so before"
        else:
            end = replace(end, told=told.keep(workspace, simulation, file))
            if simulation.state != "pending":
                ledger.record(e.Corrected(id=number))
                news += ", which corrects what was told before"
            ledger.record(end)
        for note in end.notes if isinstance(end, e.Completed) else ():
            incidents.warn(note)
        for other in state.having("done"):
            if answer and other is not simulation and other.values == answer.values:
                incidents.warn(f"Simulation {other.id} has the very same outputs. If a file was wrong, tell it again.")
        resuming.settle_consequences(state, directory, ledger.record)
        _carry_on(ledger, workspace, 0)
        reading = end.reading if isinstance(end, e.Completed) else None
        read = f" Its output was read as: {reading['text']}." if reading else ""
        return state, f"Simulation {number} {news}.{read}"


def _end(state: State, directory: Path, number: int, file: Path | None) -> e.Completed | e.Failed:
    if not state.campaign.elsewhere:
        raise InputError(
            f'{directory} runs its own simulations, and only a campaign with kind = "manual" is told of them. '
            "To add runs that were made elsewhere, name a table of them in start_from."
        )
    simulation = state.simulations[number] if number < len(state.simulations) else None
    if not simulation or not simulation.handed_out or simulation.state == "excluded":
        why = "was struck out by exclude" if simulation and simulation.state == "excluded" else "was never asked for"
        waiting = ", ".join(str(one.id) for one in state.having("pending") if one.handed_out) or "none"
        raise InputError(f"{directory}: simulation {number} {why}. Open simulations: {waiting}.")
    workspace = Workspace(state, directory)
    if file and not status_of(file):
        raise InputError(why_missing(file))
    for other in state.simulations:
        if file and other is not simulation and file.resolve().is_relative_to(workspace.folder(other).resolve()):
            raise InputError(
                f"{file} is in the folder of simulation {other.id}, not {number}. Correct one or the other."
            )
    try:
        return told.end(workspace, simulation, file)
    except SimulationError as problem:
        raise InputError(f"{file}: {problem} Nothing was changed.") from None
    except InputError as problem:
        if not problem.concerns("simulator"):
            raise
        again = f"`fewsim ask FILE --dir {directory}` and tell again"
        cure = f"`tell` does not read the campaign file, so after editing that, run {again}."
        raise InputError(problem, cure=cure) from None


def _carry_on(ledger: Ledger, workspace: Workspace, count: int) -> None:
    """Propose simulations until `count` are open, and finish the campaign if its search is over."""
    state = ledger.state
    if posterior.final(state, ledger.directory):
        return
    with _attending(ledger):
        if not state.conclusion and len(state.open) < max(count, 1):
            _decide(ledger, workspace, count)
        if state.conclusion:
            finish(ledger, Control())


@contextlib.contextmanager
def _attending(ledger: Ledger) -> Iterator[None]:
    state = ledger.state
    ledger.record(e.Opened(host=os.uname().nodename, job=None, launcher=[], versions=versions()))
    try:
        yield
    except Pause as pause:
        raise CampaignStopped("paused", f"{pause} `fewsim ask` tries again.") from None
    finally:
        if state.phase == "running":
            waiting = ", ".join(str(one.id) for one in state.having("pending"))
            message = f"Open simulations: {waiting}. `fewsim tell` takes their outputs."
            idle = "No simulation is open. `fewsim ask` gives the next, and the posterior so far."
            awaited = approval.awaited(state, ledger.directory)
            ledger.record(e.Paused(cause=Cause.ELSEWHERE, message=message if waiting else str(awaited or idle)))


def _decide(ledger: Ledger, workspace: Workspace, count: int) -> None:
    """One learner makes all the decisions, so that the emulator is fitted once."""
    state, learner = ledger.state, learner_of(ledger.state)
    while (trial := (decision := learner.decide()).trial) and count:
        ledger.record(proposal(state, learner, decision))
        if (simulation := state.simulations[trial.id]).state == "pending":
            _hand_out(ledger, workspace, simulation, expected_gain(state, learner, decision))
        learner.expect(replace(trial, points=np.array(simulation.points)))
        if len(state.open) >= count:
            break
    if not state.open and not trial:
        ledger.record(e.Concluded(**grounds(decision)))
    elif learner.ready:
        try:
            ledger.record(e.Estimated(**posterior.summary(learner.posterior(quick=True))))
        except (ArithmeticError, ValueError) as error:
            incidents.warn(incidents.describe(ledger.directory, "The posterior so far could not be estimated", error))


def _hand_out(ledger: Ledger, workspace: Workspace, simulation: Simulation, gain: float | None) -> None:
    given = workspace.given(simulation)
    folder = workspace.claim(replace(simulation, points=given or simulation.asked))  # its stamp then has both
    workspace.simulator(simulation).stage(workspace.task(simulation), folder)
    ledger.record(e.Asked(id=simulation.id, given=given, gain=gain))


def _wanted(state: State, workspace: Workspace, simulation: Simulation) -> Wanted:
    task = workspace.task(replace(simulation, asked=simulation.points))
    return Wanted(
        state.parameters(simulation),
        task.points,
        simulation.fidelity,
        simulation.gain,
        simulation.id,
        simulation.seed,
        str(workspace.folder(simulation)),
        workspace.simulator(simulation).launch_line(task),
    )


def _advice(file: Path | None, directory: Path, count: int, overrides: Sequence[str]) -> Asking:
    """What would help a campaign of another kind. All of it happens in memory."""
    if file:
        setup = read_campaign(file, overrides, directory)[0]
        state = read_state(directory) if status_of(directory / journal.NAME) else State.blank(setup)
    else:
        setup = resuming.resumed(state := read_state(directory), directory, overrides)
    for event in resuming.change_of_course(state, setup, directory, checked=True):
        state.apply(event)
    for number in state.campaign.exclude:
        state.simulations[number].state = "excluded"
    known = replace(state, simulations=list(state.simulations))
    if not state.setup.simulators[state.campaign.truth].LAUNCHES:  # a row that the search had no need of is no advice
        for fidelity, table in (setup.catalogues or catalogues(state.campaign, state.setup.data)).items():
            levels = [fidelity] * len(table.entries) if fidelity else None
            models = Catalogue(table.columns, table.entries, fidelity=levels)
            for event in from_table(models, "the table", state.setup, known.simulations):
                known.apply(event)
    if not known.has_posterior or not (learner := learner_of(known)).ready:
        raise InputError(
            f"{directory} has too few simulations to give advice. Run it, name a table of runs in start_from, or set "
            'kind = "manual" to run the simulations yourself.'
        )
    workspace, advised = Workspace(state, directory), []
    for one in learner.advise(count):
        simulation = Simulation(0, one.points, fidelity=one.fidelity)
        task = workspace.task(simulation)
        advised.append(Wanted(state.parameters(simulation), task.points, one.fidelity, posterior.number(one.gain)))
    return Asking(state, directory, advised, advice=True)
