"""Bringing a campaign into line with its settings.

What a change still owes is worked out from the state each time, so a crash between two of its events loses nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from orchestrator.campaign.course import compatibility, upgrading
from orchestrator.campaign.course.differences import output_places, same_physics
from orchestrator.campaign.course.relocation import settings_at
from orchestrator.campaign.course.start_from import inherited
from orchestrator.campaign.definition.definition import define
from orchestrator.campaign.definition.preflight import check_setup
from orchestrator.campaign.definition.settings import Campaign, override
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.provenance.fingerprint import named_paths
from orchestrator.campaign.results import posterior
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.errors import InputError
from orchestrator.files import status_of
from orchestrator.measurements.data.measurement import read_dataset
from simkernels.records import retry


def resumed(state: State, directory: Path, overrides: Sequence[str]) -> e.Setup:
    """The setup of a campaign that is resumed without its file: the journal's, which includes the data."""
    if state.phase == "finished" and not overrides and not _sources_owed(state, state.campaign):
        return state.setup
    old = settings_at(state.setup, directory)
    campaign = override(old, overrides)
    for fidelity, simulator in campaign.simulators.items():
        known = state.setup.digests_at(fidelity) if fidelity in state.setup.simulators else {}
        for key, paths in named_paths(simulator).items():
            for path in paths:
                if key != "command" and str(path) in known.get(key, {}) and not status_of(path):
                    raise InputError(
                        f"{path} (simulator.{key}) is no longer there. Put it back, or name its new place in the "
                        f"campaign file and use that: fewsim run FILE --dir {directory}"
                    )
    data, doubts = state.setup.data, state.setup.doubts
    if campaign.data != old.data:
        data, _, doubts = read_dataset(campaign.tables, campaign.simulator.rules)
    return define(campaign, data, doubts, "--set", directory)[0]


def change_of_course(state: State, setup: e.Setup, directory: Path, checked: bool) -> list[e.Event]:
    """The events that take the journal to `setup`, once all of it is known to be acceptable."""
    setup = _continuing(state, setup)
    campaign, changed = setup.settings, compatibility.change(state, setup, directory)
    unnamed = changed.fidelity if changed else None  # what the simulations without a fidelity come to count as
    imported, _ = inherited(setup, _sources_owed(state, campaign), state.simulations, unnamed)
    _check_numbers(state, setup, directory, len(state.simulations) + len(imported), unnamed)
    goes_on = state.phase != "finished" or imported or _exclusions_owed(state, campaign) or _trust_owed(state, campaign)
    if changed and not goes_on and not compatibility.matters_when_finished(state, changed):
        return []
    if not checked and (goes_on or (changed and changed.reopens)):
        earlier = [own.fidelity or unnamed for own in state.simulations if own.free]
        check_setup(setup, earlier + [event.fidelity for event in imported])
    return [*filter(None, [changed]), *imported]


def take_over(state: State, setup: e.Setup, directory: Path, record: Callable[[e.Event], None]) -> None:
    """Record what this release makes of an earlier one's simulations. A finished campaign that was right stays."""
    if not upgrading.is_owed(state):
        return
    setup, changed = _continuing(state, upgrading.todays_setup(state, setup, directory)), None
    try:
        changed = compatibility.change(state, setup, directory)
    except InputError:  # its files have changed since, so the journal's own reading of them has to do
        setup = state.setup
    if state.phase == "finished" and not upgrading.as_read_today(state, setup, directory).upgraded:
        return
    if changed:
        record(changed)
    state.catalogues = setup.catalogues
    upgrading.upgrade(state, directory, record)


def _continuing(state: State, setup: e.Setup) -> e.Setup:
    simulator = setup.settings.simulator.continuing(state.campaign.simulator)
    return replace(setup, settings=setup.settings.model_copy(update={"simulator": simulator}))


def _check_numbers(state: State, setup: e.Setup, directory: Path, count: int, unnamed: str | None) -> None:
    """Refuse an `exclude` or a `trust` that names a simulation to which it cannot apply."""
    campaign = setup.settings
    if unknown := [number for number in campaign.exclude if number >= count]:
        raise InputError(f"exclude: {directory} has no simulation {unknown[0]}. `fewsim status` lists them.")
    suspects = {own.id for own in state.simulations if own.withheld}.union(state.campaign.trust)
    if unknown := [number for number in campaign.trust if number not in suspects]:
        raise InputError(f"trust: simulation {unknown[0]} of {directory} was not withheld. Remove it.")
    for own in (state.simulations[number] for number in _trust_owed(state, campaign)):
        if own.answer and not _serves(state.withheld_under[own.id], setup, own.fidelity or unnamed):
            raise InputError(
                f"trust: simulation {own.id} of {directory} ran with other inputs, or for other outputs, than the "
                "campaign has now. Undo that change, or remove it."
            )


def settle_consequences(state: State, directory: Path, record: Callable[[e.Event], None]) -> None:
    """Record what follows from the settings in the journal, and is not there yet."""
    for number in _exclusions_owed(state, state.campaign):
        record(e.Excluded(id=number))
    for number in _trust_owed(state, state.campaign):
        record(e.Trusted(id=number))
    _read_again(state, directory, record)
    upgrading.recover(state, directory, record, revivals_owed(state))
    for number in revivals_owed(state):
        record(e.Revived(id=number))
    if (earlier := state.unarchived) is None:
        return
    stands = state.phase == "finished" and posterior.stored(directory, earlier.posterior)
    if not stands and (kept := posterior.archive(directory)):
        record(e.Archived(path=posterior.NAME, kept_as=kept.name, reason="a new posterior will replace it"))


def _read_again(state: State, directory: Path, record: Callable[[e.Event], None]) -> None:
    """The outputs that could not be read, with the settings as they are now. One that is gone is run again."""
    workspace = Workspace(state, directory)
    for one in (one for one in state.simulations if one.unread):
        end = retry(partial(workspace.outcome, one))
        if not workspace.simulator(one).can_read_again(workspace.task(one), workspace.folder(one)):
            end = e.interruption(end)
        if not isinstance(end, e.Interrupted) or end.unread != one.unread:
            record(end)
        if one.state == "done":
            workspace.clean_up(one)


def revivals_owed(state: State) -> list[int]:
    if state.phase == "finished":
        return []
    return [own.id for own in state.second_chances if _within(own, state.campaign)]


def _sources_owed(state: State, campaign: Campaign) -> list[Path]:
    owed = [source for source in campaign.start_from if source not in state.inherited]
    return [source for source in owed if state.phase != "finished" or status_of(source)]


def _exclusions_owed(state: State, campaign: Campaign) -> list[int]:
    # One that has yet to run, or to run again, is not worth its cost once the bounds have left it behind.
    waiting = state.having("proposed", "pending", "queued")
    needless = [own.id for own in waiting if not own.handed_out and not _within(own, campaign)]
    struck = {own.id for own in state.having("excluded", "rejected")}
    return [number for number in dict.fromkeys([*campaign.exclude, *needless]) if number not in struck]


def _trust_owed(state: State, campaign: Campaign) -> list[int]:
    withheld = [own.id for own in state.having("excluded") if own.withheld]
    return [number for number in withheld if number in campaign.trust and number not in campaign.exclude]


def _serves(old: e.Setup, new: e.Setup, fidelity: str | None) -> bool:
    """Whether an old result is one of the new setup. A withheld one does not keep the settings from changing."""
    was = fidelity if fidelity in old.simulators else None
    return (
        len(old.data) == len(new.data)
        and output_places(old, new) == list(range(len(old.data)))
        and old.settings.held(was) == new.settings.held(fidelity)
        and same_physics(old.simulators[was], old.digests_at(was), new.simulators[fidelity], new.digests_at(fidelity))
    )


def _within(simulation: Simulation, campaign: Campaign) -> bool:
    """Whether the expensive parameters are in their bounds, but for rounding. A table's or a suite's need not be."""
    if campaign.simulators[campaign.truth].has_catalogue:
        return True
    for value, name in zip(simulation.asked[0], campaign.inputs, strict=False):
        given = campaign.parameters[name]
        slack = 1e-9 * (given.high - given.low)
        if not given.cheap and not given.low - slack <= value <= given.high + slack:
            return False
    return True
