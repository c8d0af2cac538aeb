"""Everything that can be found wrong with a campaign before a simulation is spent on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from orchestrator.campaign.course.start_from import inherited
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.disk import disk_notes
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.results.learning import blank_learner
from orchestrator.campaign.running import incidents
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.once import check_request
from orchestrator.dispatch.probe import check_launch
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.errors import InputError
from orchestrator.inference.arguments import model_key
from orchestrator.inference.settings import Search
from simkernels.records import Forecast


@dataclass(frozen=True)
class Checked:
    state: State  # as the campaign would begin
    notes: list[str]  # how the data were read
    launch_line: list[str]  # of the last fidelity, for the middle of the box; empty if nothing is launched


def check_campaign(source: Path, overrides: Sequence[str] = ()) -> Checked:
    """Check the file, the data, the simulator and, on a machine where it can start at once, the launcher."""
    setup, notes = read_campaign(journal.campaign_file(source) or source, overrides)
    doubts = list(setup.doubts)
    notes = [*notes, *check_start(setup, doubts.append)]
    campaign, state = setup.settings, State.blank(replace(setup, doubts=doubts))
    notes = list(dict.fromkeys([*notes, *_rehearsed(state)]))
    simulator = setup.simulators[campaign.truth]
    if not simulator.LAUNCHES:
        return Checked(state, notes, [])
    backend, untried = check_launch(campaign.site, campaign.demands)
    task = Workspace(state, Path()).task(_middle(state, campaign.truth), backend.placer.alone(campaign.demands[-1]))
    return Checked(state, notes + untried, simulator.launch_line(task))


def check_start(setup: e.Setup, warn: Callable[[str], None] = incidents.warn) -> list[str]:
    """Check what a new campaign would begin with, and give notes on what start_from brings and on the disk."""
    campaign = setup.settings
    imported, notes = inherited(setup, campaign.start_from)
    forecasts = check_setup(setup, [event.fidelity for event in imported])
    for doubt in dict.fromkeys(doubt for forecast in forecasts.values() for doubt in forecast.doubts):
        warn(doubt)
    cheap = any(parameter.cheap for parameter in campaign.parameters.values())
    if campaign.search.max_simulations < 2 and not cheap and not imported:
        raise InputError("search.max_simulations: a posterior takes at least 2 simulations. Raise it.")
    notes = [*notes, *(note for event in imported for note in event.notes)]
    if campaign.start_from:
        notes.append(f"start_from brings {len(imported)} simulation{'' if len(imported) == 1 else 's'}.")
    return notes + disk_notes(campaign, forecasts)


def check_setup(setup: e.Setup, imported: Sequence[str | None] = ()) -> dict[str | None, Forecast]:
    """Check that the search can be made, and that the simulator has what it needs. This starts no MPI.

    `imported` has the fidelity of each simulation that the campaign gets for nothing.
    """
    state = State.blank(setup)
    try:
        blank_learner(setup, imported)
    except ValueError as error:
        raise _under_campaign_key(error, setup) from None
    workspace, from_file = Workspace(state, Path()), any(table.file is not None for table in setup.settings.tables)
    forecasts = {}
    for fidelity, simulator in setup.simulators.items():
        simulator.check_data(setup.data, from_file=from_file)
        if request := simulator.request_to_check(workspace.task(_middle(state, fidelity))):
            request = replace(request, simulator=request.simulator | {"varying": list(state.inputs)})
            if forecast := check_request(request):
                forecasts[fidelity] = forecast
    return forecasts


def _under_campaign_key(error: ValueError, setup: e.Setup) -> InputError:
    """A `Learner` calls some settings otherwise than a campaign file does."""
    if not isinstance(error, InputError):
        return InputError(error, key="search")
    keys = {key: f"search.{key}" for key in Search.model_fields}
    keys |= {model_key(label): f"data.model ({label})" if label else "data.model" for label in setup.models}
    return InputError(error.problem, key=keys.get(error.key, error.key), cure=error.cure)


def _rehearsed(state: State) -> list[str]:
    site, workspace = resolve_site(state.campaign.site), Workspace(state, Path())
    environment = None if site.setup else site.environment
    return [
        note
        for fidelity, simulator in state.setup.simulators.items()
        for note in simulator.rehearse(workspace.task(_middle(state, fidelity)), environment)
    ]


def _middle(state: State, fidelity: str | None) -> Simulation:
    given = (state.campaign.parameters[name] for name in state.inputs)
    return Simulation(0, [[(one.low + one.high) / 2 for one in given]], fidelity=fidelity, seed=1)
