"""A whole campaign file as one validated value. Imports no numerical library."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, ValidationInfo, model_validator

from orchestrator.campaign.definition import fidelities
from orchestrator.campaign.definition.fidelities import AnySimulator
from orchestrator.dispatch.slurm.steps import Demand
from orchestrator.errors import nearest
from orchestrator.inference.settings import (
    Fidelity,
    Parameter,
    Search,
    Value,
    check_count,
    fixed_values,
    input_names,
    words_in,
)
from orchestrator.measurements.keys import Data
from orchestrator.settings.base import ExistingPath, OneOrList, Origin, Table, listed
from orchestrator.settings.releases import LATEST, Release
from orchestrator.settings.simulator import Simulator
from orchestrator.settings.site import Site

MAX_PARAMETERS = 1000  # of every role


class Campaign(Table):
    """Everything that a user says about a campaign. Without [fidelities] it has one fidelity, called None."""

    seed: int = Field(default=0, ge=0)
    title: str | None = Field(default=None, coerce_numbers_to_str=True)
    # Older campaigns, as folders or journals, and tables of models, whose simulations are reused.
    start_from: Annotated[list[ExistingPath], BeforeValidator(listed)] = Field(default_factory=list)
    # The numbers of simulations that are struck out.
    exclude: Annotated[list[NonNegativeInt], BeforeValidator(listed)] = Field(default_factory=list)
    # The numbers of simulations that count, although a shared file changed while they ran.
    trust: Annotated[list[NonNegativeInt], BeforeValidator(listed)] = Field(default_factory=list)
    constraints: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)
    # What the search and the stop serve, and the views lead with.
    interest: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)
    parameters: dict[str, Parameter] = Field(min_length=1, max_length=MAX_PARAMETERS)
    formulas: dict[str, str] = Field(default_factory=dict)
    data: OneOrList[Data]
    simulator: AnySimulator
    fidelities: dict[str, Fidelity] = Field(default_factory=dict)
    search: Search = Search.model_validate({})
    site: Site = Site()

    @property
    def tables(self) -> list[Data]:
        """[data], or each of [[data]]."""
        return self.data if isinstance(self.data, list) else [self.data]

    @property
    def inputs(self) -> list[str]:
        """The columns of a simulation's points."""
        return input_names(self.parameters)

    @property
    def truth(self) -> str | None:
        """The fidelity whose posterior is wanted."""
        return next(reversed(self.fidelities), None)

    @property
    def simulators(self) -> dict[str | None, Simulator]:
        """That of each fidelity."""
        if not self.fidelities:
            return {None: self.simulator}
        return {name: fidelities.simulator_of(given, self.simulator) for name, given in self.fidelities.items()}

    @property
    def demands(self) -> list[Demand]:
        """That of each fidelity."""
        parallel = min(self.search.parallel, self.search.max_simulations)
        return [
            Demand(x.ranks, parallel, x.steps, x.LAUNCHES, x.nodes, x.grace, x.mpi4py, x.mpi)
            for x in self.simulators.values()
        ]

    @property
    def elsewhere(self) -> bool:
        """Whether its simulations are asked for and told of, and not launched."""
        return self.simulators[self.truth].ELSEWHERE

    @property
    def common(self) -> dict[str, Value]:
        """The fixed values that no fidelity changes."""
        varied = {name for fidelity in self.fidelities.values() for name in fidelity.parameters}
        return {name: value for name, value in self.fixed(None).items() if name not in varied}

    def fixed(self, fidelity: str | None) -> dict[str, Value]:
        """What a simulation is given besides its points."""
        return fixed_values(self.parameters) | ({} if fidelity is None else self.fidelities[fidelity].parameters)

    def given(self, fidelity: str | None) -> dict[str, Parameter]:
        """The parameters that a fidelity's simulator gets: the simulated, the computed and the fixed ones."""
        simulated = {name: given for name, given in self.parameters.items() if not given.nuisance}
        for name, recipe in self._recipes.items():
            simulated[name] = simulated[name].model_copy(update={"formula": recipe})
        return simulated | {key: Parameter(value=value) for key, value in self.fixed(fidelity).items()}

    def held(self, fidelity: str | None) -> dict[str, Value]:
        """All that settles what a simulation is given besides its points. Its result holds only under these."""
        return self.fixed(fidelity) | {f"{name}.formula": recipe for name, recipe in self._recipes.items()}

    @property
    def _recipes(self) -> dict[str, str]:
        """Each computed parameter's formula, followed by the named ones that it uses."""
        recipes = {}
        for name, given in self.parameters.items():
            if given.computed:
                parts, used = [f"{given.formula}" + " (rounded)" * given.integer], set[str]()
                while more := words_in(*parts) & self.formulas.keys() - used:
                    parts += [f"{other} = {self.formulas[other]}" for other in sorted(more)]
                    used |= more
                recipes[name] = "; ".join(parts)
        return recipes

    def cost(self, fidelity: str | None) -> float:
        return 1.0 if fidelity is None else self.fidelities[fidelity].cost

    @model_validator(mode="before")
    @classmethod
    def _whole_simulator(cls, keys: Any, info: ValidationInfo) -> Any:
        if isinstance(info.context, Origin) and isinstance(keys, dict) and "simulator" in keys:
            return keys | {"simulator": fidelities.completed(keys["simulator"], keys.get("fidelities"), info.context)}
        return keys

    @model_validator(mode="after")
    def _tables_agree(self, info: ValidationInfo) -> Self:
        if isinstance(info.context, Origin):
            self._check_parameters()
            self._check_fidelities(info.context)
        simulators = self.simulators  # for a journal's settings too, which may have a later release's keys
        if isinstance(info.context, Origin):
            self._check_simulators(simulators)
            self._check_fixed_are_used(simulators)
        return self

    def _check_parameters(self) -> None:
        for name, parameter in self.parameters.items():
            _check_name("parameters", name)
            if re.search(r"[\x00-\x1f]", parameter.label or ""):
                raise ValueError(
                    f"parameters.{name}.label: in double quotes a backslash starts an escape, such as \\t for a tab. "
                    "Put LaTeX in single quotes."
                )
        if not self.inputs:
            raise ValueError("parameters: all are fixed or nuisance, so there is nothing to simulate. Free one.")
        check_count(sum(parameter.sampled for parameter in self.parameters.values()))

    def _check_fidelities(self, origin: Origin) -> None:
        if self.fidelities and "fidelity" in self.inputs:
            raise ValueError("parameters.fidelity: with [fidelities] that name is taken. Choose another.")
        for name, fidelity in self.fidelities.items():
            _check_name("fidelities", name)
            for key in fidelity.parameters:
                _check_name(f"fidelities.{name}.parameters", key)
                if key in self.formulas or (key in self.parameters and not self.parameters[key].fixed):
                    raise ValueError(
                        f"fidelities.{name}.parameters.{key}: a fidelity fixes it, so it cannot also be searched or "
                        "be a formula. Keep one of the two."
                    )
                # A simulator need not use every fixed value, so a slip of the pen could pass unnoticed.
                others = {x for one in self.fidelities.values() if key not in one.parameters for x in one.parameters}
                lacking = others - fidelity.parameters.keys() - self.parameters.keys()
                if key not in self.parameters and (similar := nearest(key, sorted(lacking))):
                    raise ValueError(
                        f"fidelities.{name}.parameters.{key}: another fidelity has {similar} in its place. "
                        "Spell them alike, or give each fidelity both."
                    )
            if "rules" in fidelity.simulator:
                raise ValueError(f"fidelities.{name}.simulator.rules: a campaign has one set. Move it to [simulator].")
            if fidelity.simulator:
                self.fidelities[name] = fidelities.resolved(name, fidelity, self.simulator, origin)

    def _check_fixed_are_used(self, simulators: dict[str | None, Simulator]) -> None:
        texts = [*self.formulas.values(), *self.constraints, *(table.model for table in self.tables)]
        in_formulas = words_in(*texts, *(one.law or one.formula for one in self.parameters.values()))
        given = {name: [*self.inputs, *self._recipes, *self.fixed(name)] for name in simulators}
        ignored = set.intersection(*(one.ignores(given[name]) for name, one in simulators.items())) - in_formulas
        if key := next((key for key in self.parameters if key in ignored), None):
            raise ValueError(f"parameters.{key}: {simulators[self.truth].why_unused(key, given[self.truth])}")
        for name, fidelity in self.fidelities.items():  # whose values no formula sees
            for key in fidelity.parameters:
                if problem := simulators[name].why_unused(key, given[name]):
                    raise ValueError(f"fidelities.{name}.parameters.{key}: {problem}")

    def _not_given(self, fidelity: str | None) -> dict[str, str]:
        """Why a fidelity's simulator does not get each of the campaign's other names."""
        reasons = dict.fromkeys(
            self.formulas, "a formula is not given to the simulator. Make it a parameter's formula."
        )
        for name in (name for name, given in self.parameters.items() if given.nuisance):
            reasons[name] = f"a nuisance is not given to the simulator. Remove nuisance from parameters.{name}."
        for name in {key for one in self.fidelities.values() for key in one.parameters} - self.fixed(fidelity).keys():
            reasons[name] = "only other fidelities have it. Give it a value in each, or in [parameters]."
        return reasons

    def _check_simulators(self, simulators: dict[str | None, Simulator]) -> None:
        truth = simulators[self.truth]
        for name, simulator in simulators.items():
            if simulator.ELSEWHERE != truth.ELSEWHERE:
                raise ValueError(f'fidelities.{name}.simulator: if one fidelity has kind = "manual", all must.')
            if (simulator.has_catalogue, simulator.LAUNCHES) != (truth.has_catalogue, truth.LAUNCHES):
                raise ValueError(f"fidelities.{name}.simulator: if one fidelity is a table or a suite, all must be.")
            try:
                simulator.check_parameters(self.given(name))
                simulator.check_not_given(self._not_given(name))
            except ValueError as error:
                raise ValueError(f"{error}" + (f" (At fidelity {name}.)" if name else "")) from None
        if self.search.hull and not truth.has_catalogue:
            raise ValueError('search.hull: a hull is that of a table (kind = "table") or of a suite. Remove it.')


def _check_name(table: str, name: str) -> None:
    if not name.strip() or not name.isprintable():
        raise ValueError(f"{table}: {name!r} cannot be a name. Use visible characters.")


def load_campaign(path: Path | str, overrides: Sequence[str] = (), rules: Release = LATEST) -> Campaign:
    """The campaign in a file, with overrides such as "search.max_simulations=40". Paths are relative to the file."""
    from orchestrator.settings.toml_file import apply_overrides, read_toml, validate  # which `status` does without

    path = Path(path)
    settings = read_toml(path)
    apply_overrides(settings, overrides)
    if isinstance(settings.get("simulator"), dict):
        settings["simulator"].setdefault("rules", rules)
    return validate(Campaign, settings, Origin(path.absolute().parent.resolve()), str(path), overrides)


def override(campaign: Campaign, overrides: Sequence[str]) -> Campaign:
    """A campaign's stored settings with overrides, in which paths are relative to the working directory."""
    from orchestrator.settings.toml_file import apply_overrides, strings_in, validate

    if not overrides:
        return campaign
    settings = campaign.model_dump(mode="json")
    origin = Origin(Path.cwd(), trusted=frozenset(strings_in(settings)))
    apply_overrides(settings, overrides)
    return validate(Campaign, settings, origin, "--set", ())
