"""The Learner: it asks for simulations, is told their outputs, and gives the posterior."""

import operator
import pkgutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from orchestrator.errors import InputError
from orchestrator.inference.arguments import (
    block_models,
    block_rows,
    check_correlation,
    data_columns,
    output_axis,
    split_pool,
    trial_outputs,
    validated,
)
from orchestrator.inference.arrays import Array, finite_array
from orchestrator.inference.formulas import Definition, Functions
from orchestrator.inference.history import History, Record, Status, Trial
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.paper.surrogate import PaperSurrogate
from orchestrator.inference.posterior.modes import Modes
from orchestrator.inference.posterior.summary import Advice, Posterior
from orchestrator.inference.posterior.surrogate import Surrogate
from orchestrator.inference.search.budget import Budget
from orchestrator.inference.search.candidates import Candidates
from orchestrator.inference.search.design_space import DesignSpace
from orchestrator.inference.search.loop import Loop
from orchestrator.inference.search.method import Decision, Method
from orchestrator.inference.search.outcome import summarise
from orchestrator.inference.settings import METHODS, Fidelity, Parameter, Search
from orchestrator.inference.survey.survey import Survey, restarts_in
from orchestrator.inference.tuning import Tuning

__all__ = ["Advice", "Decision", "Learner", "LeftOut", "Posterior", "Trial"]

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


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


class Learner:
    """Finds the posterior of a simulator's parameters, given `data` (q,) and their `covariance` (q, q).

    `parameters` maps names to the keys of a campaign's [parameters], and `search` takes any key of its [search].
    `coordinates` (q,) places the outputs on an axis, for the COR and INP emulators. `pool` maps names to columns of
    candidate rows, and limits the trials to those. The other arguments are as in a campaign file, but that a formula
    may also be a function whose arguments are named after what it needs: see docs/python.md.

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
        *,
        blocks: Mapping[str, int] | None = None,
        columns: Mapping[str, Any] | None = None,
        model: Definition | Mapping[str, Definition | None] | None = None,
        formulas: Mapping[str, Definition] | None = None,
        constraints: Sequence[Definition] = (),
        functions: Functions | None = None,
        fidelities: Mapping[str, Mapping[str, Any] | Fidelity] | None = None,
        interest: Sequence[str] = (),
        **search: Any,
    ) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise ValueError('parameters must map one or more names to bounds, as in {"a": {"min": 0, "max": 1}}')
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}")
        if isinstance(search.get("correlation"), np.ndarray):
            search["correlation"] = search["correlation"].tolist()
        settings = {name: validated(Parameter, p, ["parameters", name]) for name, p in parameters.items()}
        self._search, self._seed = validated(Search, search, []), int(seed)
        if self._search.emulator == "auto":
            self._search = self._search.model_copy(update={"emulator": METHODS[self._search.method].emulator})
        costs = {name: validated(Fidelity, one, ["fidelities", name]).cost for name, one in (fidelities or {}).items()}
        self._costs: dict[str | None, float] = {**costs} if costs else {None: 1.0}  # type: ignore[dict-item]
        self._observation = Observation(data, covariance)
        size = self._observation.size
        self._coordinates, self._blocks = output_axis(coordinates, size), block_rows(blocks, size)
        check_correlation(self._search, size)
        pools = split_pool(pool, settings, list(self._costs))
        if self._search.hull and not pools:
            raise ValueError("hull needs a table or suite of models (a pool) whose convex hull to take")
        self._model = Model(
            settings,
            data_columns(columns, size),
            block_models(model, self._blocks),
            formulas or {},
            [constraints] if isinstance(constraints, str) or callable(constraints) else constraints,
            functions or {},
            {name: np.concatenate([one[name] for one in pools.values()]) for name in pools[self._truth]}
            if self._search.hull
            else None,
            [interest] if isinstance(interest, str) else list(interest),
        )
        self._model.check_values(self._observation.data)
        self._pools = {fidelity: Candidates(one, self._model.input_space) for fidelity, one in pools.items()}
        self._check_search()
        self._history = History()
        self._cached: Modes | None = None

    def _check_search(self) -> None:
        if self._search.emulator != "auto" and not (self._model.plain and len(self._costs) == 1):
            raise ValueError(
                "the paper's method and emulators know nothing of nuisance parameters, laws, models and fidelities. "
                'Use method = "posterior" or "lhd", with emulator = "auto"'
            )
        least = self._costs[self._truth] + min(2 * min(self._costs.values()), self._costs[self._truth])
        if self._search.max_cost is not None and self._search.max_cost < least:
            raise InputError(f"a posterior costs at least {least:g}. Raise it", key="max_cost")

    @property
    def names(self) -> tuple[str, ...]:
        """The sampled parameters, in the order of the columns of the posterior's points."""
        return self._model.space.names

    @property
    def inputs(self) -> tuple[str, ...]:
        """The simulated parameters, in the order of the columns of trials' points. Without formulas, the same."""
        return self._model.input_space.names

    @property
    def ready(self) -> bool:
        """Whether enough has been told for a posterior."""
        return self._modes.whole.ready

    def computed(self, points: Any) -> dict[str, Array]:
        """The value (m,) of each parameter that has a formula, at a trial's points (m, inputs)."""
        return self._model.computed(_checked(points, self.inputs))

    def ask(self, n: int | None = None, among: Collection[str] | None = None) -> list[Trial]:
        """Up to `n` trials (by default, `parallel`), each chosen knowing those still running. Empty when finished."""
        if n is not None and operator.index(n) < 0:
            raise ValueError(f"cannot ask for {n} trials")
        trials: list[Trial] = []
        while len(trials) < (self._search.parallel if n is None else n) and (trial := self.decide(among).trial):
            self.expect(trial)
            trials.append(trial)
        return trials

    def tell(
        self,
        trial: Trial,
        outputs: Any,
        derived: Mapping[str, float] | None = None,
        *,
        errors: Any = None,
        partial: bool = False,
    ) -> None:
        """Report a trial's outputs (m, q), and any scalars measured from the run whose posterior is wanted too.

        `errors` are the simulation's own estimate of its noise. With `partial`, an output may be NaN for missing.
        """
        record = self._with_outputs(self._record(trial, "told"), outputs, errors, partial)
        scalars = {name: finite_array(v, f"trial {trial.id}: derived {name}") for name, v in (derived or {}).items()}
        if arrays := [name for name, value in scalars.items() if value.size != 1]:
            raise ValueError(f"trial {trial.id}: derived {arrays[0]} must be one number")
        self._history.add(replace(record, derived={name: value.item() for name, value in scalars.items()}))
        self._cached = None

    def stream(self, trial: Trial, outputs: Any, errors: Any = None) -> None:
        """Report the outputs that a running trial has so far, with NaN for the rest. They are kept if it fails."""
        self._history.add(self._with_outputs(self._record(trial, "pending"), outputs, errors, partial=True))
        self._cached = None

    def fail(self, trial: Trial) -> None:
        """Report that a trial failed for good. It has spent budget, and the search steers away from it."""
        self._history.add(self._record(trial, "failed"))

    def exclude(self, trial: Trial) -> None:
        """Strike out a trial, told or not. It has spent budget, and is otherwise ignored."""
        self._history.add(self._record(trial, "excluded"))
        self._cached = None

    def expect(self, trial: Trial) -> None:
        """Note that a trial is running. `ask` does so for its own."""
        self._history.add(self._record(trial, "pending"))

    @_on_one_thread
    def decide(self, among: Collection[str] | None = None) -> Decision:
        """What to do next, at any fidelity or `among` some. Changes nothing."""
        return Loop(list(self._methods().values()), among).decide()

    def broken_rules(self, decision: Decision) -> list[str]:
        """For replay: why this could not have been the coming decision, under any version of the inference."""
        fidelity = self._fidelity(decision.trial.fidelity if decision.trial else None)
        return list(self._methods()[fidelity].broken_rules(decision))

    @_on_one_thread
    def score(self, points: Any, fidelity: str | None = None) -> float:
        """The acquisition's value, in the coming decision, of a trial with these points (m, inputs)."""
        method = self._methods()[self._fidelity(fidelity)]
        points = _checked(points, self.inputs)
        return max(weight * aimed.score(points) for weight, aimed in method.by_mode()) / method.budget.price(
            method.fidelity
        )

    @_on_one_thread
    def advise(self, n: int = 3) -> list[Advice]:
        """The simulations that would help most for their cost, whatever the budget and wherever the pool has rows."""
        history, advice, space = History(self._history), [], self._model.input_space
        search = self._search.model_copy(update={"method": "posterior", "max_simulations": 10**9, "max_cost": None})
        for _ in range(n):
            options = Loop(list(self._methods(search, history, {}).values())).options()
            if not options:
                break
            method, decision = max(options.items(), key=lambda option: option[1].score or 0.0)
            assert decision.trial and decision.score is not None
            points = decision.trial.points
            place = {
                name: float(x) for name, x, cheap in zip(space.names, points[0], space.cheap, strict=True) if not cheap
            }
            advice.append(Advice(place, method.fidelity, decision.score * decision.price, points.tolist()))
            history.add(Record(decision.trial.id, "pending", points, method.fidelity))
        return advice

    @_on_one_thread
    def log_posterior(self, points: Any) -> Array:
        """The log density over the parameters, up to a constant: (n, parameters) -> (n,). −∞ outside the prior."""
        points, space = _checked(points, self.names), self._model.space
        return self._fitted.piecewise(lambda mode, unit: mode.target(unit), space.to_unit(points)) + space.log_jacobian(
            points
        )

    @_on_one_thread
    def predict(self, points: Any) -> tuple[Array, Array]:
        """The mean and standard deviation of the model of the data: (n, parameters) -> (n, q), (n, q)."""
        unit = self._model.space.to_unit(_checked(points, self.names))
        batches = [
            self._fitted.piecewise(lambda mode, own: np.stack(mode.predict(own), axis=1), batch)
            for batch in np.array_split(unit, 1 + len(unit) // 256)
        ]
        mean, sd = np.concatenate(batches).swapaxes(0, 1)
        return mean, sd

    @_on_one_thread
    def differences(self, point: Any) -> dict[str, tuple[Array, Array]]:
        """The truth's outputs less each coarse fidelity's at one sampled point, as a mean and a deviation (q,)."""
        return self._fitted.main.differences(self._model.space.to_unit(_checked(point, self.names)[:1]))

    @_on_one_thread
    def leave_one_out(self) -> list[LeftOut]:
        """Each simulation of the truth beside its prediction from the others, at the present hyperparameters."""
        if len(self._modes.whole.training.groups()) < 2 or not self.ready:
            return []
        training, (mean, sd) = self._modes.whole.emulated_rows, self._modes.left_out()
        points = self._model.input_space.from_unit(training.inputs)
        return [
            LeftOut(int(training.simulations[rows[0]]), points[rows], training.outputs[rows], mean[rows], sd[rows])
            for rows in training.groups()
        ]

    @_on_one_thread
    def posterior(self, quick: bool = False) -> Posterior:
        """Samples and summary of the posterior so far. `quick` gives fewer, repeated samples and runs no chain."""
        method = self._methods()[self._truth]
        ended = None if self._history.having("pending") else "exhausted" if method.designs.exhausted else method.spent()
        return summarise(self._fitted, quick, method.designs, self._blocks, ended, self.advise)

    @property
    def _truth(self) -> str | None:
        return list(self._costs)[-1]

    @property
    def _modes(self) -> Modes:
        space, data = self._model.input_space, self._observation
        cheapest = min(self._costs, key=self._costs.__getitem__)
        restarts = restarts_in(self._history.at(cheapest), space, self._seed) if self._descends else ()
        if self._cached is None or (self._cached.survey and self._cached.survey.restarts != restarts):
            trainings = {name: self._history.at(name).training(space, data) for name in self._costs}
            given = self._model, data, self._search, self._seed, trainings
            default = self._search.emulator == "auto"
            whole = Surrogate(*given) if default else PaperSurrogate(*given, coordinates=self._coordinates)
            compact = self._search.initial is None and (~space.cheap).sum() >= Tuning.fewest_to_descend
            survey = Survey(self._model, data, trainings, cheapest, restarts, bool(compact))
            self._cached = Modes(whole, survey if self._descends else None)
        return self._cached

    @property
    def _descends(self) -> bool:
        """A descent needs runs that it can place freely, and that can each be compared with the data."""
        search, model = self._search, self._model
        adaptive = (search.method, search.emulator) == ("posterior", "auto")
        free = not self._pools and (search.initial or 0) < search.max_simulations
        continuous = not (model.input_space.cheap | model.input_space.integer).all()
        return adaptive and free and continuous and set(self.inputs) <= set(self.names)

    @property
    def _fitted(self) -> Modes:
        if self._modes.whole.stand_in:
            raise ValueError(f"there is no emulator of the truth yet: tell a result of fidelity {self._truth} first")
        return self._modes.as_reported

    def _methods(
        self,
        search: Search | None = None,
        history: History | None = None,
        pools: Mapping[str | None, Candidates] | None = None,
    ) -> dict[str | None, Method]:
        """The search method at each fidelity, by default with this Learner's own settings, trials and pools."""
        search, history = search or self._search, self._history if history is None else history
        space, pools = self._model.input_space, self._pools if pools is None else pools
        usual = (
            Tuning.all_cheap_rows * space.size if space.cheap.all() else 1 + Tuning.cheap_rows * int(space.cheap.sum())
        )
        rows = (search.cheap_points or usual) if space.cheap.any() else 1
        method: type[Method] = pkgutil.resolve_name(METHODS[search.method].implementation)
        budget, modes = Budget(search, self._costs, history), self._modes
        return {
            name: method(modes, DesignSpace(space, pools.get(name), rows, history, name), budget)
            for name in self._costs
        }

    def _fidelity(self, name: str | None) -> str | None:
        if name is not None and name not in self._costs:
            raise ValueError(f"there is no fidelity {name!r}; there are {[one for one in self._costs if one]}")
        return self._truth if name is None else name

    def _record(self, trial: Trial, status: Status) -> Record:
        if not isinstance(trial, Trial):
            raise ValueError(f"expected one Trial, as in the list that ask() returns, not a {type(trial).__name__}")
        if trial.id < 0 or not len(trial.points):
            raise ValueError(f"trial {trial.id} needs an id of 0 or more and at least one point")
        points = _checked(trial.points, self.inputs, f"trial {trial.id}: points")
        return Record(trial.id, status, points, self._fidelity(trial.fidelity))

    def _with_outputs(self, record: Record, outputs: Any, errors: Any, partial: bool) -> Record:
        shape = (len(record.points), self._observation.size)
        outputs = trial_outputs(outputs, shape, f"trial {record.id} (call fail(trial) if it failed): outputs", partial)
        if errors is not None:
            errors = np.broadcast_to(errors, shape) if np.shape(errors) in ((), shape[1:]) else errors
            if ((errors := trial_outputs(errors, shape, f"trial {record.id}: errors", gaps=True)) < 0).any():
                raise ValueError(f"trial {record.id}: errors must not be negative")
        return replace(record, outputs=outputs, errors=errors)


def _checked(points: Any, names: Sequence[str], what: str = "points") -> Array:
    array = np.atleast_2d(finite_array(points, what))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(f"{what} must have shape (n, {len(names)}), for {', '.join(names)}, not {np.shape(points)}")
    return array
