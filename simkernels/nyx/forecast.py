"""What a run of Nyx will need of disk and memory, and what is doubtful in it, from its inputs alone.

The sizes are those of Exec/LyA: fields in double precision, and one particle of single precision to a cell.
"""

import math

from simkernels.nyx import rules
from simkernels.nyx.recipe import Recipe
from simkernels.placeholders import find
from simkernels.records import Forecast, Request, SimulationError, in_bytes

PARTICLE = 36  # bytes
STATE_FIELDS = 13  # that amr.plot_vars = ALL stands for
SAVED_FIELDS = 10  # in a checkpoint, each with one layer of ghost cells
DERIVED_FIELDS = 35  # about so many, for amr.derive_plot_vars = ALL
CHECKPOINTS = 3  # the two that are kept, and the one that is being written
PLOTFILES = 2  # where none is kept: the one that is being analysed, and the next
LEAST_MEMORY = 2 * 8 * STATE_FIELDS + PARTICLE  # bytes to a cell: the state at two times. The solvers need more
MUCH_MEMORY, IMPOSSIBLE_MEMORY = 1e11, 4e12  # bytes for one rank


def forecast(request: Request) -> Forecast:
    recipe = Recipe.of(request)
    doubts = [*_memory_doubts(recipe, request.ranks), *_cosmology_doubts(recipe, request)]
    # A checkpoint from before a redshift is kept until that has been analysed.
    checkpoints = (CHECKPOINTS + (len(recipe.redshifts) > 1)) * checkpoint_size(recipe) if recipe.saves else 0.0
    if recipe.in_memory:
        return Forecast(0.0, checkpoints, doubts=doubts)
    size = plotfile_size(recipe)
    if not request.simulator.get("keep_plotfiles", True):
        return Forecast(0.0, checkpoints + min(PLOTFILES, _plotfiles(recipe)) * size, doubts=doubts)
    cure = "With simulator.keep_plotfiles = false, each plotfile is deleted once it has been analysed."
    return Forecast(_plotfiles(recipe) * size, checkpoints, cure, doubts)


def checkpoint_size(recipe: Recipe) -> float:
    ghosts = math.prod(1 + 2 / min(cells, recipe.number("amr.max_grid_size", 32) or 32) for cells in _shape(recipe))
    return math.prod(_shape(recipe)) * (8 * SAVED_FIELDS * ghosts + _particles(recipe))


def plotfile_size(recipe: Recipe) -> float:
    derived = [name for name in recipe.table.get("amr.derive_plot_vars", []) if name != "NONE"]
    fields = len(recipe.plot_fields or range(STATE_FIELDS)) + (DERIVED_FIELDS if "ALL" in derived else len(derived))
    precision = 4 if recipe.table.get("fab.format", [""])[0].endswith("32") else 8
    return math.prod(_shape(recipe)) * (precision * fields + _particles(recipe))


def check_memory(recipe: Recipe, ranks: int) -> None:
    if _memory(recipe, ranks) > IMPOSSIBLE_MEMORY:
        raise SimulationError(_too_much_memory(recipe, ranks), fatal=True)


def _shape(recipe: Recipe) -> list[float]:
    return [max(cells, 1) for cells in recipe.numbers("amr.n_cell")[:3]]


def _particles(recipe: Recipe) -> int:
    return PARTICLE if rules.setting(recipe, "nyx.do_dm_particles") else 0


def _plotfiles(recipe: Recipe) -> int:
    """With amr.plot_int the start has one too, and the steps are as few as the limit on the expansion allows."""
    start = rules.setting(recipe, "nyx.initial_z")
    count = sum(redshift < start for redshift in recipe.plot_redshifts)
    if (every := recipe.number("amr.plot_int", 0)) > 0:
        expansion = recipe.number("nyx.relative_max_change_a", 0.01)
        steps = math.log((1 + start) / (1 + recipe.redshift)) / math.log1p(expansion) if expansion > 0 else 0
        count += 1 + int(steps / every)
    return count


def _memory(recipe: Recipe, ranks: int) -> float:
    return math.prod(_shape(recipe)) * LEAST_MEMORY / ranks


def _too_much_memory(recipe: Recipe, ranks: int) -> str:
    grid = " × ".join(f"{cells:g}" for cells in _shape(recipe))
    return (
        f"{recipe.where('amr.n_cell')}: {grid} cells on {ranks} rank(s) need over {in_bytes(_memory(recipe, ranks))} "
        "of memory for each rank. Raise simulator.ranks."
    )


def _memory_doubts(recipe: Recipe, ranks: int) -> list[str]:
    return [_too_much_memory(recipe, ranks)] if _memory(recipe, ranks) > MUCH_MEMORY else []


def _cosmology_doubts(recipe: Recipe, request: Request) -> list[str]:
    """The masses and velocities in a file of particles belong to one cosmology and one redshift."""
    source = rules.PARTICLE_FILES.get(recipe.table.get("nyx.particle_init_type", [""])[0])
    if not source or not rules.setting(recipe, "nyx.do_dm_particles"):
        return []
    given, varying = request.simulator.get("overrides", {}), request.simulator.get("varying", [])

    def parameters_of(key: str) -> set[str]:
        return {one.name for one in find(str(given.get(key, "")), varying)}.intersection(varying)

    return [
        f"{recipe.where(key)} varies, but every run starts from the same {recipe.table[source][0]}, which was made "
        "for one value of it. Give each run initial conditions of its own, or the runs will not be consistent."
        for key in (*rules.COSMOLOGY, "nyx.initial_z", "geometry.prob_hi", "geometry.prob_extent")
        if source in recipe.table and parameters_of(key) - parameters_of(source)
    ]
