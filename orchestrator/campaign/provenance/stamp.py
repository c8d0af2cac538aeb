"""The stamp that says whose a simulation's folder is: which campaign's, at which points, and with which physics."""

import json
from pathlib import Path

from pydantic import BaseModel

from orchestrator.campaign.course.differences import same_physics
from orchestrator.campaign.definition.fidelities import AnySimulator
from orchestrator.campaign.journal import migrations
from orchestrator.campaign.journal.digests import Files, read_digests, spell_digests
from orchestrator.campaign.journal.events import Rows, Setup
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.files import replace_synced
from orchestrator.inference.settings import Value
from simkernels.records import retry

NAME = ".stamp"


class Stamp(BaseModel):
    """It holds the settings themselves, so that a later release can read them through its own model."""

    points: Rows
    token: str
    simulator: AnySimulator
    digests: dict[str, dict[str, str]]  # as in the journal
    constants: dict[str, float]  # of the data, such as the time to which a simulation runs
    blocks: list[dict[str, float]] = []  # the same for each block, if there are several
    fixed: dict[str, Value] = {}
    fidelity: str | None = None  # None also if the campaign got its fidelities later
    seed: int | None = None
    given: Rows | None = None  # the points as the program got them

    @property
    def files(self) -> dict[str, Files]:
        return {key: files for (_, key), files in read_digests(self.digests).items()}

    def matches(self, other: "Stamp") -> bool:
        exact = ("points", "token", "constants", "blocks", "fixed")
        return (
            all(getattr(self, key) == getattr(other, key) for key in exact)
            and self.fidelity in (None, other.fidelity)
            and same_physics(self.simulator, self.files, other.simulator, other.files)
        )


def write(folder: Path, state: State, simulation: Simulation) -> None:
    replace_synced(folder / NAME, json.dumps(_stamp(state, state.setup, simulation).model_dump(mode="json")).encode())


def owns(folder: Path, state: State, simulation: Simulation) -> bool:
    """Whether this campaign, with the physics that it has now, made the folder for this very simulation."""
    wanted = _stamp(state, state.setup, simulation)
    return any(stamp.matches(wanted) for stamp in _read(folder, state))


def made_for(folder: Path, state: State, number: int) -> Simulation | None:
    """The simulation that this campaign, with the physics that it has now, made the folder for, if it did."""
    for stamp in _read(folder, state):
        for fidelity in reversed(state.setup.simulators):
            simulation = Simulation(
                number, stamp.given or stamp.points, fidelity=fidelity, seed=stamp.seed, asked=stamp.points
            )
            if stamp.matches(_stamp(state, state.setup, simulation)):
                return simulation
    return None


def _read(folder: Path, state: State) -> list[Stamp]:
    """Its stamp or, if that holds only a seal, one for each setup that gives this seal."""
    try:
        fields = json.loads(retry((folder / NAME).read_bytes))
        if "seal" not in fields:
            return [Stamp.model_validate(fields)]
        token = state.created.token
        meant = [one for one in state.setups if one.sealed and migrations.seal(token, one.sealed) == fields["seal"]]
        return [_stamp(state, setup, Simulation(0, fields["points"])) for setup in meant]
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return []


def _stamp(state: State, setup: Setup, simulation: Simulation) -> Stamp:
    fidelity, blocks = simulation.fidelity, setup.data.blocks
    return Stamp(
        points=simulation.asked,
        token=state.created.token,
        simulator=setup.simulators[fidelity],
        digests=spell_digests({(None, key): files for key, files in setup.digests_at(fidelity).items()}),
        constants=setup.data.constants,
        blocks=[block.constants for block in blocks] if len(blocks) > 1 else [],
        fixed=setup.settings.held(fidelity),
        fidelity=fidelity,
        seed=simulation.seed,
        given=None if simulation.points == simulation.asked else simulation.points,
    )
