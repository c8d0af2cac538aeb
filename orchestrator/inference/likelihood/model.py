"""What is known in closed form, and so is applied around the emulator and never learnt.

sampled parameters ──laws──▶ simulator inputs ──emulator──▶ outputs ──model──▶ prediction
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from orchestrator.errors import InputError, nearest
from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.computed import bounds_as_constraints, compute, named_formulas
from orchestrator.inference.formulas import OUTPUT, REDSHIFT, Definition, Formula, Functions, check_formulas, leaves
from orchestrator.inference.settings import (
    Parameter,
    check_count,
    fixed_values,
    input_names,
    name_at,
    named_by,
    sampled_parameters,
)
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning


class Model:
    """`space` is that of the sampled parameters, and `input_space` the simulator's. Without formulas they are one.

    Where inputs vary with redshift, the outputs fall into `groups` that are each read at a point of their own.
    `interest` marks the sampled parameters that the search and the stop serve. The others are integrated out.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        columns: Mapping[str, Array],
        models: Sequence[tuple[str, Definition, Indices]],
        formulas: Mapping[str, Definition],
        constraints: Sequence[Definition],
        functions: Functions,
        hull: Mapping[str, Array] | None = None,
        interest: Sequence[str] = (),
    ) -> None:
        """`models` are each a key for messages, a formula, and the outputs to which it applies."""
        known = {
            key: (text, [name for name, x in columns.items() if np.isfinite(x[rows]).all()])
            for key, text, rows in models
        }
        check_formulas(parameters, formulas, constraints, known, columns, functions)
        self._parameters, self._columns, self._functions = parameters, columns, functions
        self._fixed, self._formulas = fixed_values(parameters), named_formulas(parameters, formulas)
        laws = {name: one.law for name, one in parameters.items() if one.law is not None}
        self.laws = list(laws)
        self._named = self._formulas | {name: Formula(text) for name, text in laws.items()}
        self._models = [(key, Formula(text), rows) for key, text, rows in models]
        self._constraints = [Formula(text) for text in (*constraints, *bounds_as_constraints(parameters))]
        z = columns.get(REDSHIFT, np.empty(0))
        self._redshifts = np.unique(z[np.isfinite(z)])

        inputs, sampled = input_names(parameters), sampled_parameters(parameters, self._redshifts)
        if not inputs:
            raise InputError("none is simulated. At least one must be neither fixed nor a nuisance", key="parameters")
        if not sampled:
            raise InputError("none is sampled. Give the laws a parameter with bounds", key="parameters")
        check_count(len(sampled))
        self.input_space = Space({name: parameters[name] for name in inputs}, hull)
        self.space = self.input_space if list(sampled) == inputs else Space(sampled)
        self.interest = self._served(interest, sampled)
        self.plain = self.space is self.input_space and not models
        self.groups: list[Indices] | None = None
        if varying := [name for name in inputs if self._varies([name])]:
            if not np.isfinite(z).all():
                raise InputError(
                    "it varies with z, but some of the data have no redshift", key=f"parameters.{varying[0]}"
                )
            self.groups = [np.flatnonzero(z == one) for one in self._redshifts]
        for key, formula, rows in self._models:
            if self._varies(formula.names) and not np.isfinite(z[rows]).all():
                raise InputError("it uses a parameter for each redshift, but these data have no redshift", key=key)
        self._constrain()

    def _served(self, interest: Sequence[str], sampled: Mapping[str, Parameter]) -> Mask:
        """A derived quantity is served through the parameters that it rests on."""
        if not interest:
            simulated = np.array([not one.nuisance for one in sampled.values()])
            return simulated if simulated.any() else ~simulated
        derived = [name for name in self._derived_names if self._rests_on([name]) & set(sampled)]
        known = [*sampled, *(name for name, one in self._parameters.items() if one.per_redshift)]
        for name in interest:
            if name not in (*known, *derived):
                similar = nearest(str(name), [*known, *derived])
                raise InputError(
                    f"{name} is neither a sampled parameter nor a formula of those alone.",
                    key="interest",
                    cure=f"Did you mean {similar}?" if similar else f"Choose among {', '.join([*known, *derived])}.",
                )
        served = named_by(self._rests_on(interest), self._parameters, sampled)
        return np.array([name in served for name in sampled])

    @property
    def _derived_names(self) -> list[str]:
        return [
            name
            for name in self._formulas
            if self._rests_on([name]) <= set(self._parameters) and not self._varies([name])
        ]

    def _rests_on(self, names: Sequence[str]) -> set[str]:
        return set().union(
            *(leaves(self._named[name], self._named) if name in self._named else {name} for name in names)
        )

    def _varies(self, names: Sequence[str]) -> bool:
        """Whether any of these has another value at each redshift."""
        return any(
            self._parameters[name].per_redshift if name in self._parameters else name == REDSHIFT
            for name in self._rests_on(names)
        )

    def _constrain(self) -> None:
        """A constraint on inputs alone keeps simulations away too."""
        inputs = self.input_space
        given = {*inputs.names, *self._fixed}
        on_inputs = [one for one in self._constraints if leaves(one, self._formulas) <= given]

        def of_inputs(unit: Array) -> Array:
            values = dict(zip(inputs.names, inputs.from_unit(unit).T[:, :, None], strict=True))
            return self._excess(on_inputs, self._scope(values), len(unit))

        def of_sampled(unit: Array) -> Array:
            return self._excess(self._constraints, self._at(unit, self._redshifts), len(unit))

        def with_laws(unit: Array) -> Array:
            read = self.inputs(unit)
            inside = inputs.contains(read.reshape(-1, inputs.size)).reshape(len(read), -1).all(axis=0)
            beyond = np.zeros(len(unit))
            beyond[~inside] = np.maximum(np.abs(read[:, ~inside] - 0.5) - 0.5, 1e-9).sum(axis=(0, 2))
            return np.column_stack([beyond, of_sampled(unit)])

        if self.space is inputs:
            if self._constraints:
                inputs.constrain(of_sampled, inputs.interior)
            return
        if on_inputs:
            inputs.constrain(of_inputs, inputs.interior)
        hints = np.random.default_rng(0).random((len(inputs.interior), self.space.size))
        for name in set(inputs.names) & set(self.space.names):
            hints[:, self.space.names.index(name)] = inputs.interior[:, inputs.names.index(name)]
        self.space.constrain(with_laws, hints)

    def _excess(self, constraints: Sequence[Formula], value_of: Callable[[str], Any], count: int) -> Array:
        """By how much each point breaks each constraint, summed over the redshifts: (count, constraints)."""
        excess = np.empty((count, len(constraints)))
        with np.errstate(all="ignore"):
            for i, constraint in enumerate(constraints):
                excess[:, i] = np.atleast_2d(constraint.excess(value_of, self._functions)).sum(axis=1)
        return excess

    def _evaluate(self, formula: Formula, value_of: Callable[[str], Any]) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(formula(value_of, self._functions), dtype=float)

    def _scope(self, given: Mapping[str, Any], other: Callable[[str], Any] | None = None) -> Callable[[str], Any]:
        """The value of each name, worked out once."""

        @cache
        def value_of(name: str) -> Any:
            if name in given:
                return given[name]
            if name in self._named:
                return self._named[name](value_of, self._functions)
            return np.float64(self._fixed[name]) if other is None or name in self._fixed else other(name)

        return value_of

    def _at(self, unit: Array, z: Array, given: Mapping[str, Array] | None = None) -> Callable[[str], Any]:
        """The values at n sampled points and m redshifts, as arrays that broadcast to (n, m)."""
        points, names = self.space.relaxed(unit), self.space.names

        def sampled(name: str) -> Array:
            if name not in self._parameters:
                return z
            if not self._parameters[name].per_redshift:
                return points[:, [names.index(name)]]
            return points[:, names.index(name_at(name, self._redshifts[0])) + np.searchsorted(self._redshifts, z)]

        return self._scope(given or {}, sampled)

    def inputs(self, unit: Array) -> Array:
        """Where each group of outputs is read, in the inputs' unit cube: (n, sampled) -> (groups, n, inputs)."""
        if self.space is self.input_space:
            return unit[None]
        value_of, shape = self._at(unit, self._redshifts), (len(unit), len(self.groups or [0]))
        with np.errstate(all="ignore"):
            values = np.stack([np.broadcast_to(value_of(name), shape).T for name in self.input_space.names], axis=-1)
        return np.nan_to_num(self.input_space.to_unit(values), nan=-1.0, posinf=2.0, neginf=-1.0)

    def predict(self, outputs: Array, unit: Array) -> Array:
        """The model of the data, from the simulator's outputs (n, q) at the sampled points."""
        prediction = outputs.copy() if self._models else outputs
        for _, formula, rows in self._models:
            given = {name: column[rows] for name, column in self._columns.items() if name not in self._parameters}
            z = self._columns[REDSHIFT][rows] if REDSHIFT in self._columns else self._redshifts
            prediction[:, rows] = self._evaluate(formula, self._at(unit, z, given | {OUTPUT: outputs[:, rows]}))
        return prediction

    def slopes(self, outputs: Array, unit: Array) -> Array:
        """∂prediction/∂output, (n, q). Each value's model depends on its own output alone."""
        if not self._models:
            return np.ones_like(outputs)
        step = 1e-6 * np.where(outputs == 0, 1.0, np.abs(outputs))
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                (self.predict(outputs + step, unit) - self.predict(outputs, unit)) / step, posinf=0, neginf=0
            )

    def derived(self, unit: Array) -> dict[str, Array]:
        """The named formulas that rest on parameters alone, each (n,)."""
        value_of, names = self._at(unit, self._redshifts), self._derived_names
        with np.errstate(all="ignore"):
            return {name: np.broadcast_to(value_of(name), (len(unit), 1))[:, 0].astype(float) for name in names}

    def computed(self, points: Array) -> dict[str, Array]:
        """What the simulator gets besides these inputs (m, p) and the fixed values, each (m,)."""
        given = self._fixed | dict(zip(self.input_space.names, points.T[:, :, None], strict=True))
        values = compute(self._parameters, self._formulas, given, self._functions)
        kinds = {name: int if self._parameters[name].integer else float for name in values}
        return {name: np.broadcast_to(x, (len(points), 1))[:, 0].astype(kinds[name]) for name, x in values.items()}

    def typical(self) -> Array:
        """A few points that the prior allows."""
        space, count = self.space, Tuning.typical_points
        if len(space.interior):
            return space.interior[:count]
        return space.spread(np.random.default_rng(0).random((count, space.size)))

    def check_values(self, data: Array) -> None:
        """Refuse models that ignore the simulator, or give no number for some datum whatever it returns."""
        unread = [rows for _, formula, rows in self._models if OUTPUT not in self._rests_on(formula.names)]
        if sum(map(len, unread)) == len(data):
            raise InputError(
                f"it does not use {OUTPUT}, the simulated value, so no simulation could change "
                f'the fit. Write it as in "{OUTPUT} * calibration".',
                key=self._models[0][0],
            )
        unit = self.typical()
        sizes = np.resize([1.0, -1.0, 0.0, 0.0], len(unit))[:, None]
        outputs = sizes * data + np.resize([0.0, 0.0, 0.5, 1e3], len(unit))[:, None]
        usable = np.isfinite(self.predict(outputs, unit)).sum(axis=0) > 0
        for key, _, rows in self._models:
            if not usable[rows].all():
                raise InputError(
                    f"it is not a finite number at value {usable[rows].argmin() + 1}. "
                    "Look for a division by zero, or the root or logarithm of a negative number.",
                    key=key,
                )
