"""The Learner: it asks for simulations, is told their outputs, and gives the posterior."""

import difflib
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from threadpoolctl import ThreadpoolController

from orchestrator.inference.arrays import Array, finite_array
from orchestrator.inference.belief import Belief
from orchestrator.inference.choices import Choices
from orchestrator.inference.criteria import FitCriterion, PosteriorCriterion
from orchestrator.inference.history import History, Record, State, Trial
from orchestrator.inference.importance import resample
from orchestrator.inference.likelihood import Observation
from orchestrator.inference.paper import PaperEmulator
from orchestrator.inference.pool import Pool, pool_columns
from orchestrator.inference.posterior import Posterior, bound_warnings, emulate_derived, fits_poorly
from orchestrator.inference.settings import Parameter, Search
from orchestrator.inference.space import Space

__all__ = ["Decision", "Learner", "LeftOut", "Posterior", "Trial"]

Reason = Literal["initial", "acquisition", "wait", "converged", "budget", "exhausted"]
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Settings = TypeVar("Settings", bound=BaseModel)

# Algorithm 1 stops when the expected improvement is below this share of the best misfit.
_THRESHOLD = 0.01
# Data without noise can be fitted ever more closely, and a share of the misfit would never stop that.
_PERFECT = 0.01
# To stop, the error must have been below this many tolerances one simulation earlier too.
_SETTLED = 1.5


@dataclass(frozen=True)
class Decision:
    """The next trial, or why there is none. With no trial and none pending, the search is over."""

    trial: Trial | None
    reason: Reason
    score: float | None = None  # the acquisition's value
    error: float | None = None  # the estimated Hellinger error of the posterior so far
    best_misfit: float | None = None  # the smallest χ² simulated so far


@dataclass(frozen=True, eq=False)
class LeftOut:
    """One simulation's points (m, p) and outputs (m, q), and the prediction (m, q) of an emulator that lacks it."""

    id: int
    points: Array
    outputs: Array
    mean: Array
    sd: Array


_libraries = cache(ThreadpoolController)


def _on_one_thread(method: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Threaded BLAS rounds differently with each number of threads, and a decision must be the same anywhere."""

    @wraps(method)
    def pinned(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        with _libraries().limit(limits=1, user_api="blas"):
            return method(*arguments, **keywords)

    return pinned


def _validated(model: type[Settings], value: Any, where: list[str]) -> Settings:
    try:
        return model.model_validate(value)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and is the better thing to report.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            near = difflib.get_close_matches(str(problem["loc"][-1]), model.model_fields, n=1)
            message = "unknown key" + (f"; did you mean {near[0]}?" if near else "")
        place = ".".join([*where, *map(str, problem["loc"])])
        raise ValueError(f"{place}: {message}" if place else message) from None


class Learner:
    """Finds the posterior of a simulator's parameters, given `data` (q,) and their `covariance` (q, q).

    `parameters` maps names to their `min`, `max` and optionally `prior` and `cheap`. `search` takes any key of a
    campaign's [search] table. `coordinates` (q,) places the outputs on an axis, for the COR and INP emulators. `pool`
    maps names to columns of candidate rows, and limits the trials to those.

    Decisions and results depend on these arguments and on which trials have been reported, not on the order of the
    reports. A trial need not have come from this Learner, and may lie outside its bounds.
    """

    def __init__(
        self,
        parameters: Mapping[str, Mapping[str, Any] | Parameter],
        data: Any,
        covariance: Any,
        seed: int = 0,
        coordinates: Any = None,
        pool: Mapping[str, Any] | None = None,
        **search: Any,
    ) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError('parameters must map one or more names to bounds, as in {"a": {"min": 0, "max": 1}}')
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}")
        if isinstance(search.get("correlation"), np.ndarray):
            search["correlation"] = search["correlation"].tolist()
        settings = {name: _validated(Parameter, p, ["parameters", name]) for name, p in parameters.items()}
        self._search, self._seed = _validated(Search, search, []), int(seed)
        self._observation = Observation(data, covariance)
        self._coordinates = _output_axis(coordinates, self._observation.size)
        _check_correlation(self._search, self._observation.size)
        if self._search.hull and pool is None:
            raise ValueError("hull needs a table or suite of models (a pool) whose convex hull to take")
        columns = None if pool is None else pool_columns(pool, settings)
        self._space = Space(settings, columns if self._search.hull else None)
        self._pool = None if columns is None else Pool(columns, self._space)
        self._history = History()
        self._cached: Belief | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the columns of all points."""
        return self._space.names

    def ask(self, n: int | None = None) -> list[Trial]:
        """Up to `n` trials (by default, `parallel`), each chosen knowing those still running. Empty when finished."""
        if n is not None and operator.index(n) < 0:
            raise ValueError(f"cannot ask for {n} trials")
        trials: list[Trial] = []
        while len(trials) < (self._search.parallel if n is None else n) and (trial := self.decide().trial):
            self.expect(trial)
            trials.append(trial)
        return trials

    def tell(self, trial: Trial, outputs: Any, derived: Mapping[str, float] | None = None) -> None:
        """Report a trial's outputs (m, q), and any scalars measured from the run whose posterior is wanted too."""
        points = self._points_of(trial)
        values = finite_array(outputs, f"trial {trial.id} (call fail(trial) if it failed): outputs")
        shape = (len(points), self._observation.size)
        if values.shape != shape and not (values.ndim < 2 and 1 in shape and values.size == max(shape)):
            raise ValueError(f"trial {trial.id}: outputs must have shape {shape}, a row a point, not {values.shape}")
        scalars = {name: finite_array(v, f"trial {trial.id}: derived {name}") for name, v in (derived or {}).items()}
        if arrays := [name for name, value in scalars.items() if value.size != 1]:
            raise ValueError(f"trial {trial.id}: derived {arrays[0]} must be one number")
        measured = {name: value.item() for name, value in scalars.items()}
        self._history.add(Record(trial.id, "told", points, values.reshape(shape), measured))
        self._cached = None

    def fail(self, trial: Trial) -> None:
        """Report that a trial failed for good. It has spent budget, and the search steers away from it."""
        self._mark(trial, "failed")

    def exclude(self, trial: Trial) -> None:
        """Strike out a trial, told or not. It has spent budget, and is otherwise ignored."""
        self._mark(trial, "excluded")
        self._cached = None

    def expect(self, trial: Trial) -> None:
        """Note that a trial is running. `ask` does so for its own."""
        self._mark(trial, "pending")

    @_on_one_thread
    def decide(self) -> Decision:
        """What to do next. Changes nothing."""
        search, history, belief, choices = self._search, self._history, self._belief, self._choices
        best, running = belief.best_misfit, bool(history.having("pending"))
        spent: Reason | None = "exhausted" if choices.exhausted else None
        spent = "budget" if len(history) >= search.max_simulations else spent
        if not spent and (self._exploring or self._looking_further):
            points = choices.space_filling(self._initial, self._seed, self._generator(0))
            return Decision(Trial(history.next_id, points), "initial", best_misfit=best)
        error = belief.error if len(belief.training.inputs) > 1 else None
        if stop := "converged" if self._accurate else spent:
            return Decision(None, "wait" if running else stop, None, error, best)
        criterion = self._criterion()
        points = criterion.choose(self._generator(0))
        score = criterion.score(points)
        if search.method == "paper" and search.tolerance and score < _THRESHOLD * max(self._misfit_to_beat, _PERFECT):
            return Decision(None, "wait" if running else "converged", score, error, best)
        return Decision(Trial(history.next_id, points), "acquisition", score, error, best)

    @_on_one_thread
    def score(self, points: Any) -> float:
        """The acquisition's value, in the coming decision, of a trial with these points (m, parameters)."""
        return self._criterion().score(self._checked(points))

    @_on_one_thread
    def log_posterior(self, points: Any) -> Array:
        """The log density over the parameters, up to a constant: (n, parameters) -> (n,). −∞ outside the prior."""
        points = self._checked(points)
        return self._belief.target(self._space.to_unit(points)) + self._space.log_jacobian(points)

    @_on_one_thread
    def predict(self, points: Any) -> tuple[Array, Array]:
        """The emulator's mean and standard deviation in the data's units: (n, parameters) -> (n, q), (n, q)."""
        unit = self._space.to_unit(self._checked(points))
        blocks = [self._belief.emulator.predict(block) for block in np.array_split(unit, 1 + len(unit) // 1024)]
        return np.vstack([mean for mean, _ in blocks]), np.vstack([sd for _, sd in blocks])

    @_on_one_thread
    def leave_one_out(self) -> list[LeftOut]:
        """Each told simulation beside its prediction from the others, at the present hyperparameters."""
        training = self._belief.training
        if len(groups := training.groups()) < 2:
            return []
        points, (mean, sd) = self._space.from_unit(training.inputs), self._belief.emulator.left_out()
        return [
            LeftOut(int(training.simulations[rows[0]]), points[rows], training.outputs[rows], mean[rows], sd[rows])
            for rows in groups
        ]

    @_on_one_thread
    def posterior(self, quick: bool = False) -> Posterior:
        """Samples and summary of the posterior so far. `quick` gives fewer, repeated samples and runs no chain."""
        belief, space = self._belief, self._space
        rng = belief.generator("posterior")
        if quick:
            unit = belief.cloud.points[rng.permutation(resample(belief.cloud.weights, 2000, rng))]
        else:
            unit = belief.chain.samples
        misfit = float((belief.emulator.view(belief.peak[None]).residual ** 2).sum())
        warnings = [*bound_warnings(space, unit), *self._search_warnings(unit)]
        if fits_poorly(belief.target, belief.peak):
            warnings.insert(
                0,
                f"Even the best fit is poor: χ² = {misfit:.4g} for {self._observation.size} data values. "
                "Check the data's units and errors, the model and the bounds.",
            )
        if not quick and not belief.chain.converged:
            warnings.append("The chain did not converge, so the samples may miss part of the posterior.")
        return Posterior(
            names=space.names,
            samples=space.from_unit(np.clip(unit, 0, 1)),
            derived=emulate_derived(space, self._history.having("told"), unit, rng),
            error=belief.error,
            best_fit=space.from_unit(belief.peak),
            best_misfit=misfit,
            warnings=warnings,
        )

    def _search_warnings(self, unit: Array) -> Iterator[str]:
        search, error, choices = self._search, self._belief.error, self._choices
        if search.tolerance and error > search.tolerance and not self._history.having("pending"):
            shortfall = f"the estimated Hellinger error is {error:.2g}, above the tolerance of {search.tolerance:g}"
            if choices.exhausted:
                yield f"Every model of the table or suite was used, and {shortfall}."
            elif len(self._history) >= search.max_simulations:
                yield f"The budget ran out first: {shortfall}. Raise max_simulations above {search.max_simulations}."
        if (share := np.mean(choices.chance(unit[:: 1 + len(unit) // 1000]) < 0.5)) > 0.1:
            yield f"About {share:.0%} of the posterior lies where simulations fail; there the emulator extrapolates."

    @property
    def _belief(self) -> Belief:
        if self._cached is None:
            training = self._history.training(self._space, self._observation)
            self._cached = Belief(self._space, self._observation, self._coordinates, self._search, self._seed, training)
        return self._cached

    @property
    def _choices(self) -> Choices:
        cheap = self._space.cheap
        rows = 10 * len(cheap) if cheap.all() else 1 + 4 * int(cheap.sum())
        return Choices(
            self._space, self._pool, (self._search.cheap_points or rows) if cheap.any() else 1, self._history
        )

    @property
    def _initial(self) -> int:
        """The size of the initial design."""
        search = self._search
        if search.method == "lhd":
            return search.max_simulations
        # Even a tiny budget keeps half for trials that can aim.
        usual = min(self._expensive + 1, max(search.max_simulations // 2, 2))
        return min(search.initial or usual, search.max_simulations)

    @property
    def _exploring(self) -> bool:
        """Whether the next trial belongs to the initial design. Failed trials are made up for."""
        started = len(self._history.having("told", "pending"))
        return started < self._initial or len(self._belief.training.inputs) < 2

    @property
    def _accurate(self) -> bool:
        """Whether the error is below the tolerance. A sudden drop may be luck, so it takes one more run to confirm."""
        belief, tolerance = self._belief, self._search.tolerance
        if self._search.method != "posterior" or len(belief.training.groups()) < self._expensive + 2:
            return False
        return belief.error < tolerance and belief.previous_error < _SETTLED * tolerance

    @property
    def _looking_further(self) -> bool:
        """Whether a seemingly accurate posterior rests on too thin a look at the rest of the box."""
        return self._accurate and len(self._history) < 5 * (self._expensive + 1) and self._belief.doubtful

    @property
    def _expensive(self) -> int:
        return int((~self._space.cheap).sum())

    @property
    def _misfit_to_beat(self) -> float:
        best = self._belief.best_misfit
        return float(self._observation.misfit(self._belief.training.outputs).max()) if best is None else best

    def _generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 1, self._history.next_id, stream])

    def _criterion(self) -> PosteriorCriterion | FitCriterion:
        belief = self._belief
        if self._search.method == "paper":
            assert isinstance(belief.emulator, PaperEmulator)
            return FitCriterion(belief.emulator, self._misfit_to_beat, belief.cloud, self._choices)
        return PosteriorCriterion(belief.target, belief.cloud, self._choices, self._generator(1))

    def _checked(self, points: Any, what: str = "points") -> Array:
        array = np.atleast_2d(finite_array(points, what))
        if array.ndim != 2 or array.shape[1] != self._space.size:
            columns = ", ".join(self._space.names)
            raise ValueError(f"{what} must have shape (n, {self._space.size}), for {columns}, not {np.shape(points)}")
        return array

    def _points_of(self, trial: Trial) -> Array:
        if not isinstance(trial, Trial):
            raise ValueError(f"expected one Trial, as in the list that ask() returns, not a {type(trial).__name__}")
        if trial.id < 0 or not len(trial.points):
            raise ValueError(f"trial {trial.id} needs an id of 0 or more and at least one point")
        return self._checked(trial.points, f"trial {trial.id}: points")

    def _mark(self, trial: Trial, state: State) -> None:
        points = self._points_of(trial)
        self._history.add(Record(trial.id, state, points))


def _output_axis(coordinates: Any, size: int) -> Array:
    """The outputs' coordinates, scaled to span 0 to 1; evenly spaced if there are none."""
    axis = np.arange(size, dtype=float) if coordinates is None else finite_array(coordinates, "coordinates")
    if axis.shape != (size,):
        raise ValueError(f"coordinates must have shape ({size},) to match the data, not {axis.shape}")
    return (axis - axis.min()) / (np.ptp(axis) or 1.0)


def _check_correlation(search: Search, size: int) -> None:
    if search.correlation is None:
        return
    matrix = np.array(search.correlation)
    if matrix.shape != (size, size):
        raise ValueError(f"correlation must have shape ({size}, {size}) to match the data, not {matrix.shape}")
    if (
        not np.allclose(matrix, matrix.T)
        or not np.allclose(np.diag(matrix), 1)
        or np.linalg.eigvalsh(matrix)[0] < -1e-7
    ):
        raise ValueError("correlation must be symmetric and positive semi-definite, with ones on its diagonal")
