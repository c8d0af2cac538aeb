"""The inputs that Nyx aborts on, or quietly ignores. The defaults and the rules are those of its commit 05ccb595."""

from pathlib import Path

from simkernels.nyx import parmparse
from simkernels.nyx.recipe import Recipe
from simkernels.records import SimulationError

DEFAULTS = {
    "max_step": -1,
    "stop_time": -1,
    "amr.blocking_factor": 8,
    "nyx.heat_cool_type": 0,
    "nyx.strang_split": 1,
    "nyx.sdc_split": 0,
    "nyx.ppm_type": 1,
}  # any other switch is off
NEEDED = (
    *("amr.n_cell", "amr.max_level", "nyx.lo_bc", "nyx.hi_bc", "nyx.do_hydro", "nyx.do_grav", "nyx.initial_z"),
    *("nyx.comoving_h", "nyx.comoving_OmM", "nyx.comoving_OmB", "nyx.cfl", "nyx.init_shrink", "nyx.dt_cutoff"),
)
COSMOLOGY = ("nyx.comoving_h", "nyx.comoving_OmM", "nyx.comoving_OmB")
# What only the heating by spectral deferred corrections reads.
HEATING = ("nyx.uvb_density_A", "nyx.uvb_density_B")
FLASHES = tuple(f"nyx.reionization_{name}" for name in ("zHI_flash", "zHeII_flash", "T_zHI", "T_zHeII"))
# The key that names the particles, for each nyx.particle_init_type that reads them.
PARTICLE_FILES = dict.fromkeys(("BinaryFile", "BinaryMetaFile", "BinaryMortonFile"), "nyx.binary_particle_file") | {
    "AsciiFile": "nyx.ascii_particle_file",
    "Restart": "nyx.restart_particle_file",
}


def setting(recipe: Recipe, key: str) -> float:
    return recipe.number(key, DEFAULTS.get(key, 0))


def _state(recipe: Recipe, key: str) -> str:
    given = f"is {setting(recipe, key):g}"
    return f"{recipe.where(key)} {given}" if key in recipe.table else f"{recipe.where(key)} {given} by default"


def _need(recipe: Recipe, *keys: str) -> None:
    if missing := [key for key in keys if key not in recipe.table]:
        raise SimulationError(f"{recipe.inputs}: Nyx aborts without {', '.join(missing)}. Set it there.")


def check_basics(recipe: Recipe) -> None:
    _need(recipe, *NEEDED, *([] if "geometry.prob_extent" in recipe.table else ["geometry.prob_hi"]))
    if setting(recipe, "max_step") < 0 and setting(recipe, "stop_time") < 0:
        raise SimulationError(
            f"{recipe.inputs}: Nyx aborts unless max_step or stop_time is set. Add max_step = 10000000."
        )
    if setting(recipe, "nyx.initial_z") <= (first := recipe.redshifts[0]):
        raise SimulationError(f"{recipe.where('nyx.initial_z')} must be above the data's redshift, {first:g}.")
    if setting(recipe, "amr.max_level") > 0:
        raise SimulationError(
            f"{recipe.where('amr.max_level')} asks for refined levels, and skewers need a uniform grid. Set it to 0."
        )
    if setting(recipe, "nyx.do_hydro") != 1:
        raise SimulationError(f"{_state(recipe, 'nyx.do_hydro')}, and the flux power needs gas. Set it to 1.")
    if setting(recipe, "nyx.ppm_type") not in (0, 1):
        raise SimulationError(f"{_state(recipe, 'nyx.ppm_type')}, and Nyx aborts on that. Set it to 0 or 1.")
    if setting(recipe, "nyx.do_forcing") and not setting(recipe, "nyx.add_ext_src"):
        raise SimulationError(f"{recipe.where('nyx.do_forcing')} needs nyx.add_ext_src = 1. Set that too.")
    if recipe.table.get("fab.format", [""])[0] in ("ASCII", "8BIT"):
        raise SimulationError(f"{recipe.where('fab.format')} gives outputs that cannot be analysed. Remove it.")


def check_grid(recipe: Recipe) -> None:
    for key in ("amr.n_cell", "nyx.lo_bc", "nyx.hi_bc"):
        if len(recipe.numbers(key)) < 3:
            raise SimulationError(f"{recipe.where(key)} needs three values, for x, y and z.")
    periodic = [*recipe.numbers("geometry.is_periodic"), 0, 0, 0][:3]
    for key in ("nyx.lo_bc", "nyx.hi_bc"):
        sides = list(zip(periodic, recipe.numbers(key), strict=False))
        if any(wraps and kind for wraps, kind in sides) or not any(wraps or kind for wraps, kind in sides):
            raise SimulationError(
                f"{recipe.where(key)} contradicts geometry.is_periodic. "
                "For a periodic box, set that to 1 1 1, and nyx.lo_bc and nyx.hi_bc to 0 0 0."
            )
    for axis, cells in zip("xyz", recipe.numbers("amr.n_cell"), strict=False):
        factor = recipe.number(f"amr.blocking_factor_{axis}", setting(recipe, "amr.blocking_factor"))
        if cells % max(factor, 1):
            raise SimulationError(
                f"{recipe.where('amr.n_cell')}: {cells:g} is not a multiple of amr.blocking_factor, {factor:g}. "
                "Change one of the two."
            )


def check_heating(recipe: Recipe, built_to_heat: bool) -> None:
    """`built_to_heat` says that the executable is known to have heating and cooling, which it then cannot leave out."""
    given = [key for key in (*HEATING, *FLASHES) if key in recipe.overrides]
    kind, sdc, strang = (setting(recipe, f"nyx.{key}") for key in ("heat_cool_type", "sdc_split", "strang_split"))
    if given and not kind:
        raise SimulationError(f"{_state(recipe, 'nyx.heat_cool_type')}, so {given[0]} would do nothing. Set it to 11.")
    if kind != 11 and (kind or built_to_heat):
        raise SimulationError(f"{_state(recipe, 'nyx.heat_cool_type')}, and Nyx aborts on that. Set it to 11.")
    if given and sdc != 1:
        raise SimulationError(
            f"{recipe.inputs}: {given[0]} would do nothing with Strang splitting, which is Nyx's default. "
            "Set nyx.sdc_split = 1 and nyx.strang_split = 0."
        )
    if kind and (sdc == 1) == (strang == 1):
        raise SimulationError(
            f"{_state(recipe, 'nyx.strang_split')} and nyx.sdc_split is {sdc:g}, and Nyx aborts unless just one is 1. "
            "Set nyx.sdc_split = 1 and nyx.strang_split = 0."
        )
    if kind:
        _need(recipe, "nyx.uvb_rates_file")
    if setting(recipe, "nyx.inhomo_reion"):
        _need(recipe, "nyx.inhomo_zhi_file", "nyx.inhomo_grid")
        key = "nyx.inhomo_zhi_file"
        locate(recipe, key)
        parmparse.locate(f"{recipe.table[key][0]}_H", recipe.files, f"{recipe.where(key)} has a header, and so")


def check_start(recipe: Recipe) -> None:
    """The initial conditions, or the checkpoint that the inputs name in their place."""
    if restarts := recipe.table.get("amr.restart", ["init"])[0] not in ("init", ""):
        locate(recipe, "amr.restart")
    if not setting(recipe, "nyx.do_dm_particles"):
        return
    _need(recipe, "nyx.particle_init_type")
    kind = recipe.table["nyx.particle_init_type"][0]
    for key in ("nyx.binary_particle_file", "nyx.ascii_particle_file"):
        if any(recipe.table.get(key, [])) and PARTICLE_FILES.get(kind) != key:
            raise SimulationError(f"{recipe.where(key)} does not go with nyx.particle_init_type = {kind}. Change one.")
    if restarts or recipe.checkpoint or kind not in PARTICLE_FILES:
        return
    with_gas = ["nyx.sph_particle_file"] if setting(recipe, "nyx.init_with_sph_particles") == 1 else []
    for key in (PARTICLE_FILES[kind], *with_gas):
        _need(recipe, key)
        path = locate(recipe, key)
        if path.is_dir() != (in_folder := kind in ("BinaryMortonFile", "Restart")):
            wanted = "a folder" if in_folder else "a file"
            raise SimulationError(f"{recipe.where(key)} names {path}, but {kind} takes {wanted}.")
        if kind == "BinaryMetaFile":
            _check_listed_files(recipe, path)


def locate(recipe: Recipe, key: str) -> Path:
    return parmparse.locate(recipe.table[key][0], recipe.files, recipe.where(key))


def _check_listed_files(recipe: Recipe, listing: Path) -> None:
    with listing.open("rb") as file:
        if b"\0" in file.read(256):
            raise SimulationError(f"{listing} is not a list of files. Set nyx.particle_init_type = BinaryFile.")
    *names, rest = listing.read_bytes().decode(errors="replace").split("\n")
    if rest.strip() or not names:
        raise SimulationError(
            f"{listing}, line {len(names) + 1}: Nyx skips a line that does not end, and would lack its particles. "
            "Give one file a line, and end the last line too."
        )
    for number, name in enumerate(names, 1):
        if not name or name != name.strip():
            raise SimulationError(
                f"{listing}, line {number}: Nyx takes the whole line, {name!r}, for a file's name. "
                "Remove blank lines, spaces and Windows line ends."
            )
        parmparse.locate(name, recipe.files, f"{listing}, line {number}")
