"""What a kind of simulator is: the keys of its [simulator] table, and how to check, stage, launch and read it.

`status` imports every kind, so a kind imports NumPy only within the methods that need it.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field

from orchestrator.blocks import Block, Dataset
from orchestrator.inference.settings import Parameter, Value
from orchestrator.settings.base import Table
from orchestrator.settings.releases import LATEST, Release
from simkernels import records

Fixed = Mapping[str, Value]


@dataclass(frozen=True)
class Catalogue:
    """A table of models or a suite: the settings that it has, each with its outputs or its file."""

    columns: dict[str, list[float]]  # the parameters that it fixes, with a value for each entry
    entries: list[Any]  # outputs are in the data's units and at its coordinates; NaN where a model lacks a block
    notes: list[str] = field(default_factory=list)  # how it was read
    fidelity: list[str] | None = None  # of each entry, if it says
    doubts: list[str] = field(default_factory=list)  # which reach the campaign's warnings
    unused: list[str] = field(default_factory=list)  # those of the notes that name columns which may matter

    def at(self, fidelity: str | None) -> "Catalogue":
        """The entries of one fidelity."""
        if self.fidelity is None or fidelity is None:
            return self
        rows = [row for row, name in enumerate(self.fidelity) if name == fidelity]
        columns = {name: [column[row] for row in rows] for name, column in self.columns.items()}
        return Catalogue(columns, [self.entries[row] for row in rows], self.notes, None, self.doubts)

    def nearest(self, point: Mapping[str, Any]) -> Any:
        distances = abs(self.points - [point[name] for name in self.columns]) / self._spans
        return self.entries[distances.sum(axis=1).argmin()]

    @cached_property
    def points(self) -> Any:
        """(entries, parameters)"""
        import numpy as np

        return np.array(list(self.columns.values())).T

    @cached_property
    def _spans(self) -> Any:
        return (self.points.max(axis=0) - self.points.min(axis=0)).clip(min=1e-300)


@dataclass(frozen=True)
class Task:
    """What is asked of one simulation."""

    points: list[dict[str, Any]]  # they differ only in cheap parameters; a fixed value may be int, text or bool
    data: Dataset  # it gives an output for each of these values, at each point
    catalogue: Callable[[], Catalogue | None]  # the simulator's own at this fidelity, which is read once
    launcher: list[str] = field(default_factory=list)  # starts a program on the simulation's ranks
    side_launcher: list[str] = field(default_factory=list)  # the same, on cores that `launcher` already holds
    seed: int | None = None  # the same in every attempt
    fidelity: str | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)  # the simulated and the fixed ones
    reading: dict[str, Any] | None = None  # of the campaign's first output at this fidelity, which later ones keep to


@dataclass(frozen=True)
class FileResult(records.Result):
    """An answer that was read from a file of the user's."""

    reading: dict[str, Any] | None = None  # how, if the task had none to keep to


class Simulator(Table):
    """Each kind adds a literal `kind` and its own keys. What it does not override is done by `simkernels.worker`."""

    # The keys that cannot change a result, and so may change when a campaign is resumed.
    OPERATIONAL: ClassVar[frozenset[str]] = frozenset(
        {"ranks", "nodes", "timeout", "grace", "retries", "checkpoint_interval", "partial", "rules"}
    )
    # The keys that name code. Editing it in place is how a crash gets fixed, so that brings only a warning.
    CODE: ClassVar[frozenset[str]] = frozenset()
    LAUNCHES: ClassVar[bool] = True  # otherwise `result` answers at once, and there is no folder
    ELSEWHERE: ClassVar[bool] = False  # it has a folder and launches nothing: somebody brings its output to `told`
    # The keys that act only on a launch.
    OF_LAUNCHES: ClassVar[tuple[str, ...]] = ("ranks", "nodes", "timeout", "grace", "retries", "checkpoint_interval")
    SAVES: ClassVar[str] = "*"  # the pattern of those entries of its folder in which it may keep its state
    ENTRY: ClassVar[str] = "row"  # what an entry of its catalogue is called

    kind: str
    ranks: int = Field(default=1, ge=1)
    nodes: int | None = Field(default=None, ge=1)  # that its ranks are spread over; by default as few as hold them
    timeout: float | None = Field(default=None, gt=0)  # seconds
    grace: float | None = Field(default=None, ge=0)  # seconds between SIGTERM and SIGKILL
    retries: int = Field(default=1, ge=0)
    checkpoint_interval: float | None = Field(default=None, gt=0)  # seconds within which it saves its state
    partial: bool = False  # outputs that are missing in part are used in part
    rules: Release = LATEST  # a campaign keeps those that it began under

    @property
    def steps(self) -> int:
        """How many MPI programs one simulation has running at a time."""
        return 1

    @property
    def mpi4py(self) -> bool:
        """Whether its ranks use the MPI that mpi4py loads here."""
        return True

    @property
    def mpi(self) -> str | None:
        """Open MPI or MPICH, if it is known to be built with that one. Finding out may read its files."""
        return None

    @property
    def saves_within(self) -> float | None:
        """The seconds after which a simulation that is cut short has not run in vain, if that is known."""
        return self.checkpoint_interval

    @property
    def has_catalogue(self) -> bool:
        return False

    @property
    def output_files(self) -> list[str]:
        """What `result` reads besides the worker's records. An earlier attempt's are moved out of the way."""
        return []

    @property
    def idle_keys(self) -> list[str]:
        """The keys that are set in vain, because nothing is launched."""
        given = self.model_dump(exclude_defaults=True)
        return [] if self.LAUNCHES else [key for key in self.OF_LAUNCHES if key in given]

    def is_code(self, key: str, path: str) -> bool:
        """Whether a file that `key` names is code, as opposed to an input."""
        return key in self.CODE

    def catalogue(self, names: list[str], data: Dataset, fixed: Fixed, levels: Mapping[str, Fixed]) -> Catalogue | None:
        """Read the settings that the search is limited to, if it is. `names` are the simulated parameters.

        Entries must have the `fixed` values, and those of their fidelity, which is one of the `levels`.
        """
        return None

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        """Raise `ValueError`, starting with the key at fault, for parameters that this simulator cannot take.

        They are the simulated and the fixed ones, with a fidelity's as fixed.
        It is called only on settings that a user typed, so it may read the files that they name.
        """

    def doubts(self, parameters: Mapping[str, Parameter]) -> list[str]:
        """What `check_parameters` lets pass, though it may be a mistake."""
        return []

    def given_otherwise(self, release: Release, parameters: Mapping[str, Parameter]) -> list[str]:
        """Where the program gets something else than it would under the rules of `release`."""
        return []

    def ignores(self, names: Collection[str]) -> set[str]:
        """Those of the parameters that are known not to reach it."""
        return set()

    def why_unused(self, name: str, names: Collection[str]) -> str | None:
        """The complaint and its cure, if the fixed value of this name would do nothing. It is one of `names`."""
        if name in self.ignores(names):
            return f"it never reaches the program. Put {{{name}}} in the command or in a template."
        return None

    def check_not_given(self, reasons: Mapping[str, str]) -> None:
        """Raise `ValueError` if it asks for one of the campaign's names that it is not given, each for its reason."""

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        """For `fewsim check` alone: try what can be tried of the user's code, and give notes or raise `InputError`.

        `environment` is what simulations get besides this process's, or None if that cannot be had here.
        """
        return []

    def check_data(self, data: Dataset, from_file: bool) -> None:
        """Raise `InputError` for data that this simulator cannot predict."""

    def continuing(self, earlier: "Simulator") -> Self:
        """These settings in a campaign that began with `earlier`, whose default for a key may have been another."""
        return self

    def as_given(self, point: dict[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Any]:
        """What the program really gets for a point, after any rounding. The emulator trains on that."""
        return point

    def clean_up(self, folder: Path) -> None:
        """Called once a simulation's result is in the journal. After a crash it may be called again."""

    def shared_inputs(self) -> list[Path]:
        """The files and folders that simulations can write through to."""
        return []

    def request_to_check(self, task: Task) -> records.Request | None:
        """What `simkernels.check` is to look at before any simulation is spent, if anything."""
        return self.request(task)

    def request(self, task: Task) -> records.Request:
        """The content of request.json."""
        keys = self.model_dump(mode="json", exclude_none=True)
        k, z = _wavenumbers(task.data), task.data.constants.get("z")
        blocks = [
            {
                "label": block.label,
                "z": block.constants.get("z"),
                "k": _wavenumbers(block),
                "measured": block.measured,
                "size": len(block.values),
            }
            for block in task.data.blocks
        ]
        return records.Request(
            keys, task.points, k, z, task.launcher, task.side_launcher, blocks, task.seed, task.fidelity
        )

    def stage(self, task: Task, folder: Path) -> None:
        """Put what an attempt needs into its folder, which may hold the files of an earlier one."""
        self.request(task).write(folder)

    def launch_line(self, task: Task) -> list[str]:
        """The command to run in the folder."""
        return [*task.launcher, *records.python_module("simkernels.worker")]

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result | None:
        """The answer in the folder, if there is one. `succeeded` says that the launch exited with code 0.

        Raises `SimulationError` or `InputError` for an unusable answer, and lets the `OSError` of a failed read pass.
        """
        results = (one for one in records.read(folder) if isinstance(one, records.Result))
        return next((one for one in results if one.final and not one.partial), None)

    def can_read_again(self, task: Task, folder: Path) -> bool:
        """Whether `result` reads files of the user's own, which a later release may read better, and they are there."""
        return False

    def told(self, task: Task, place: Path) -> records.Result:
        """The answer in what `fewsim tell` was given, for a kind that is run elsewhere. It raises as `result` does."""
        raise NotImplementedError


def _wavenumbers(data: Block | Dataset) -> list[float] | None:
    return data.axes.get("k") or data.axes.get("wavenumber")
