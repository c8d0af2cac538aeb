"""What can be known to be wrong with a Nyx simulation before it starts. Nothing here needs MPI."""

import importlib.util
import math
import mmap
import re
import shutil
from dataclasses import replace
from pathlib import Path

from simkernels.gas import Cosmology, Gas
from simkernels.lya.epochs import epochs_of
from simkernels.lya.plan import check_request
from simkernels.nyx import outputs, rules, uvb
from simkernels.nyx.forecast import check_memory
from simkernels.nyx.recipe import Recipe
from simkernels.records import Request, SimulationError

BRIDGE = Path(__file__).with_name("bridge.cpp")
NO_PYHENSON = (
    'coupling = "memory" needs pyhenson, which is built with Henson (github.com/henson-insitu/henson) and is not on '
    'PyPI. Put it on PYTHONPATH, or use coupling = "plotfile", which works with any Nyx.'
)

_INITIAL = re.compile(
    r"nyx\.(comoving_|initial_z|particle_init|\w+_particle_file|h_species|he_species)|geometry\.|cosmo\."
)


def check(request: Request) -> None:
    recipe = Recipe.of(request)
    _check_executable(request, recipe)
    rules.check_basics(recipe)
    rules.check_heating(recipe, built_to_heat=mentions(executable(request), b"Invalid heating cooling type"))
    rules.check_start(recipe)
    rates = _read_rates(recipe, request.simulator.get("uvb_rows", uvb.ROWS))
    if recipe.checkpoint:
        _check_shared_start(recipe, recipe.checkpoint, rates)
    check_memory(recipe, request.ranks)
    if gas := _final_gas(recipe):
        for epoch in epochs_of(request):
            check_request(replace(gas, redshift=epoch.redshift or 0), epoch.narrow(request))
    rules.check_grid(recipe)


def executable(request: Request) -> Path:
    name = request.simulator["executable"]
    if not (found := shutil.which(name)):
        raise SimulationError(f"simulator.executable: {name} is missing here, or is not executable.")
    return Path(found).absolute()


def _check_executable(request: Request, recipe: Recipe) -> None:
    nyx = executable(request)
    with_henson = mentions(nyx, b"henson_set_contexts")
    if not recipe.in_memory:
        with nyx.open("rb") as file:
            header = file.read(32)
        if with_henson and header.startswith(b"\x7fELF") and not any(header[24:]):  # it has no entry point
            raise SimulationError(f'{nyx} was built for Henson and cannot run alone. Set coupling = "memory".')
        return
    if importlib.util.find_spec("pyhenson") is None:
        raise SimulationError(NO_PYHENSON)
    if not with_henson:
        raise SimulationError(f'{nyx} was built without Henson support. Use coupling = "plotfile" with it.')
    bridge = Path(request.simulator.get("bridge") or nyx)
    if not mentions(bridge, b"fewsim_describe"):
        raise SimulationError(
            f"{bridge} does not hold fewsim's bridge. Compile {BRIDGE} into Nyx, "
            "or into a library of its own and name that in simulator.bridge."
        )


def mentions(path: Path, symbol: bytes) -> bool:
    """Whether a binary names a symbol. Loading it to ask would load MPI."""
    if not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(symbol) >= 0


def _read_rates(recipe: Recipe, rows: int) -> list[list[float]]:
    key = "nyx.uvb_rates_file"
    if not rules.setting(recipe, "nyx.heat_cool_type"):
        return []
    path = rules.locate(recipe, key)
    if not path.is_file():
        raise SimulationError(f"{recipe.where(key)} names {path}, which is not a file.")
    return uvb.read(path, rows)


def _check_shared_start(recipe: Recipe, checkpoint: Path, rates: list[list[float]]) -> None:
    """All simulations may start from one checkpoint only if the parameters have had no effect by then."""
    where = f"simulator.checkpoint: {checkpoint}"
    redshift = outputs.redshift_of(checkpoint)
    if redshift is None or not outputs.is_whole(checkpoint) or any(checkpoint.glob("Level_0/Cell_H")):
        raise SimulationError(f"{where} is not a whole checkpoint of Nyx. Name a folder such as chk00100.")
    if redshift <= (first := recipe.redshifts[0]) + 1e-3:
        raise SimulationError(f"{where} is at z = {redshift:.4g}. Take one from before the data's {first:g}.")
    for key in sorted(recipe.varied):
        if _INITIAL.match(key):
            raise SimulationError(f"{where} cannot be shared, since {key} acts from the start. Remove checkpoint.")
        if key in rules.HEATING and rates and redshift < (begins := uvb.heating_begins(rates)):
            raise SimulationError(
                f"{where} is at z = {redshift:.4g}, but {key} acts from z = {begins:.4g}, "
                "where the UVB table starts to heat. Take an earlier checkpoint."
            )
    job_info = checkpoint / "job_info"
    made_with = job_info.read_text(errors="replace") if job_info.is_file() else ""
    for key in rules.COSMOLOGY:
        theirs = re.findall(rf"^{re.escape(key)} = ([-+.\deE]+)\s*$", made_with, re.MULTILINE)
        if theirs and not math.isclose(float(theirs[-1]), ours := recipe.number(key, float(theirs[-1]))):
            raise SimulationError(f"{where} was made with {key} = {theirs[-1]}, not {ours:g}. Make them agree.")
    grids = re.findall(r"^amr\.n_cell = ([\d ]+?)\s*$", made_with, re.MULTILINE)
    if grids and list(map(float, grids[-1].split())) != recipe.numbers("amr.n_cell"):
        raise SimulationError(
            f"{where} was made with amr.n_cell = {grids[-1]}, and Nyx would keep that grid. Remove it."
        )


def _final_gas(recipe: Recipe) -> Gas | None:
    """The grid that Nyx will end with, without its gas, if the inputs spell it out."""
    cells, high = recipe.numbers("amr.n_cell"), recipe.numbers("geometry.prob_hi")
    low = recipe.numbers("geometry.prob_lo") or [0.0] * 3
    cosmology = [recipe.number(key, 0) for key in rules.COSMOLOGY]
    if min(len(cells), len(low), len(high)) < 3 or not all(cosmology):
        return None
    return Gas(
        shape=(int(cells[0]), int(cells[1]), int(cells[2])),
        size=(high[0] - low[0], high[1] - low[1], high[2] - low[2]),
        redshift=recipe.redshift,
        cosmology=Cosmology(*cosmology),
        name=f"the box of {recipe.inputs}",
    )
