"""What Nyx is told for one simulation: the user's inputs file, their overrides, and what the analysis needs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simkernels.lya.epochs import epochs_of, same_redshift
from simkernels.nyx import parmparse
from simkernels.nyx.parmparse import Table
from simkernels.placeholders import fill, find
from simkernels.records import Request, SimulationError

INPUTS = "inputs"  # the name of the copy in the simulation's folder
FIELDS = ("density", "xmom", "ymom", "zmom", "Temp")

# In steps, since the cost of a step and of a checkpoint both grow with the number of cells.
CHECKPOINT_STEPS = 50

# Keys that could break the driver, and what they become if the user has set them. A quiet AMReX hides the list of keys
# that Nyx never read, and with asynchronous output a plotfile has its final name before it is whole.
REQUIRED = {
    "amrex.v": "1",
    "amrex.verbose": "1",
    "amrex.async_out": "0",
    "amrex.abort_on_unused_inputs": "0",  # a restart rightly leaves some unread
    "amr.plot_headerversion": "1",  # only then does each box say how long it is, which shows a truncated file
    "amr.plot_file": "plt",
    "amr.check_file": "chk",
    "nyx.final_a": "-1",
    "nyx.write_hdf5": "0",
    "nyx.write_skip_prepost": "0",
    "nyx.write_parameter_file": "1",
}


@dataclass(frozen=True)
class Recipe:
    inputs: Path
    files: dict[str, Path]  # by the names of their links
    table: Table  # the inputs file with the user's overrides
    overrides: Table
    varied: frozenset[str]  # the overrides that hold a parameter
    redshifts: list[float]  # the data's, in the order in which Nyx reaches them
    in_memory: bool
    checkpoint: Path | None  # shared by all simulations
    checkpoint_interval: float | None
    grace: float | None  # seconds that Nyx has for a last checkpoint

    @classmethod
    def of(cls, request: Request) -> "Recipe":
        simulator = request.simulator
        redshifts = [epoch.redshift for epoch in epochs_of(request) if epoch.redshift is not None]
        if not redshifts:
            raise SimulationError("Nyx runs to the data's redshift, and the data have none. Set data.redshift.")
        inputs = Path(simulator["inputs"])
        files = {Path(file).name: Path(file) for file in simulator.get("files", [])}
        if files.pop(INPUTS, inputs) != inputs:
            raise SimulationError(
                f'simulator.files: the name "{INPUTS}" is taken by simulator.inputs. Rename the file.'
            )
        given = simulator.get("overrides", {})
        # Nyx's switches are integers. Before any trial there is no seed, and `check` can do with any.
        point = {name: int(value) if isinstance(value, bool) else value for name, value in request.points[0].items()}
        overrides = {key: _values(value, {"seed": request.seed or 1} | point) for key, value in given.items()}
        return cls(
            inputs=inputs,
            files=files,
            table=parmparse.read(inputs, files) | overrides,
            overrides=overrides,
            varied=frozenset(key for key, value in given.items() if find(str(value), point)),
            redshifts=redshifts,
            in_memory=simulator.get("coupling") == "memory",
            checkpoint=Path(simulator["checkpoint"]) if simulator.get("checkpoint") else None,
            checkpoint_interval=simulator.get("checkpoint_interval"),
            grace=simulator.get("grace"),
        )

    @property
    def redshift(self) -> float:
        """Where Nyx ends."""
        return self.redshifts[-1]

    @property
    def required(self) -> Table:
        """Our values for those of the `REQUIRED` keys that the user has set."""
        return {key: [value] for key, value in REQUIRED.items() if key in self.table}

    def numbers(self, key: str) -> list[float]:
        """A key's values, or none if it is not set."""
        truth = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
        try:
            return [truth[value] if value in truth else float(value) for value in self.table.get(key, [])]
        except ValueError:
            raise SimulationError(f"{self.where(key)} must be a number, not {' '.join(self.table[key])}.") from None

    def number(self, key: str, default: float) -> float:
        return next(iter(self.numbers(key)), default)

    def where(self, key: str) -> str:
        """Where the user set a key, for messages."""
        return f'simulator.overrides."{key}"' if key in self.overrides else f"{self.inputs}: {key}"

    def arguments(self, restart: Path | None = None) -> list[str]:
        """Nyx's command line after the executable. `restart` is a checkpoint of this very simulation."""
        told = self.overrides | self.required
        told |= self._outputs() | self._checkpoints()
        if start := restart or self.checkpoint:
            told["amr.restart"] = [str(start)]
        return [INPUTS, *(f"{key}={parmparse.join(values)}" for key, values in told.items())]

    @property
    def plot_redshifts(self) -> list[float]:
        """The data's and the user's. Nyx aims at the first in the list that a step would pass, so the order matters."""
        own = [z for z in self.numbers("nyx.plot_z_values") if z > self.redshift]
        own = [z for z in own if not any(same_redshift(z, wanted) for wanted in self.redshifts)]
        return sorted([*own, *self.redshifts], reverse=True)

    @property
    def plot_fields(self) -> list[str] | None:
        """The user's and those that the analysis needs, or None for all."""
        fields = self.table.get("amr.plot_vars", ["ALL"])
        return None if fields[-1] == "ALL" else list(dict.fromkeys([*(x for x in fields if x != "NONE"), *FIELDS]))

    @property
    def saves(self) -> bool:
        """Whether Nyx writes checkpoints, which only an override can forbid."""
        return self.number("amr.checkpoint_files_output", 1) != 0 or "amr.checkpoint_files_output" not in self.overrides

    def plots_at(self, step: int, redshift: float) -> bool:
        """Whether a plotfile may have been asked for there."""
        every = self.number("amr.plot_int", 0)
        regular = (every > 0 and step % every == 0) or self.number("amr.plot_per", 0) > 0
        return regular or any(same_redshift(redshift, wanted) for wanted in self.plot_redshifts)

    def _outputs(self) -> Table:
        # Both couplings get the same list, since Nyx shortens its steps to land on each redshift in it.
        told = {
            "nyx.final_z": [repr(self.redshift)],
            "nyx.plot_z_values": [repr(z) for z in self.plot_redshifts],
            "amr.plot_files_output": ["0" if self.in_memory else "1"],
        }
        if self.plot_fields:
            told["amr.plot_vars"] = self.plot_fields
        return told

    def _checkpoints(self) -> Table:
        if not self.saves:
            return {}
        switched_on = self.number("amr.checkpoint_files_output", 1) != 0
        told = {"amr.checkpoint_files_output": ["1"]}
        scheduled = self.number("amr.check_int", 0) > 0 or self.number("amr.check_per", 0) > 0
        if self.checkpoint_interval or self.grace:
            told["amr.write_plotfile_with_checkpoint"] = ["0"]
        if self.grace and "amr.message_int" not in self.overrides:
            told["amr.message_int"] = ["1"]  # so that it looks for a request at every step
        chosen = (switched_on and scheduled) or {"amr.check_int", "amr.check_per"} & self.overrides.keys()
        if not chosen and not self.checkpoint_interval:
            told["amr.check_int"] = [str(CHECKPOINT_STEPS)]
        return told


def _values(override: Any, point: dict[str, Any]) -> list[str]:
    """An override as Nyx's values. Text is split as in an inputs file; the items of a list are one value each."""
    if isinstance(override, str):
        return parmparse.split(fill(override, point))
    items = override if isinstance(override, list) else [override]
    return [fill(str(int(item) if isinstance(item, bool) else item), point) for item in items]
