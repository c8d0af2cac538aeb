"""What a user may say about a parameter and about the search. Imports no numerical library."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator
from pydantic_core import PydanticKnownError

from orchestrator.errors import InputError

MAX_SAMPLED = 100
MAX_RESTARTS = 30


class MethodEntry(NamedTuple):
    """What is known of a search method without importing it."""

    implementation: str  # "module:class"
    stops_on: Literal["error", "score"] | None  # which of a decision's figures can end the search early
    emulator: Literal["auto", "IND"] = "auto"  # what "auto" means with it


METHODS = {
    "posterior": MethodEntry("orchestrator.inference.search.posterior_method:PosteriorMethod", "error"),
    "paper": MethodEntry("orchestrator.inference.paper.method:PaperMethod", "score", "IND"),
    "lhd": MethodEntry("orchestrator.inference.search.fixed_design:FixedDesign", None),
}


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Gaussian(_Settings):
    """A Gaussian prior, truncated to the parameter's bounds."""

    mean: float
    sd: float = Field(gt=0)


Value = bool | int | float | str


class Parameter(_Settings):
    """One parameter's role, bounds and prior. Unless it says otherwise, it is both simulated and sampled."""

    min: float | None = None
    max: float | None = None
    value: Value | None = None  # fixed: given to the simulator, and not searched
    prior: Literal["uniform", "log-uniform"] | Gaussian = "uniform"
    cheap: bool = False  # one simulation returns the outputs at many values of it
    nuisance: bool = False  # sampled, and never simulated
    law: str | Callable[..., Any] | None = None  # simulated, and not sampled: it follows from others
    per_redshift: bool = False  # sampled once for each redshift of the data
    formula: str | Callable[..., Any] | None = None  # computed for the simulator: neither sampled nor emulated over
    integer: bool = False
    periodic: bool = False  # max is the same as min
    unit: str | None = None
    label: str | None = None

    @property
    def fixed(self) -> bool:
        return self.value is not None

    @property
    def computed(self) -> bool:
        return self.formula is not None

    @property
    def simulated(self) -> bool:
        """Whether it is a column of a trial's points."""
        return not self.fixed and not self.nuisance and not self.computed

    @property
    def sampled(self) -> bool:
        return not self.fixed and self.law is None and not self.computed

    @property
    def low(self) -> float:
        """`min`, or the number at which it is fixed."""
        return float(self.value or 0) if self.min is None else self.min

    @property
    def high(self) -> float:
        return self.low if self.max is None else self.max

    def typed(self, value: float) -> float:
        """A whole value of an integer parameter as an int."""
        return int(value) if self.integer and float(value).is_integer() else float(value)

    @model_validator(mode="before")
    @classmethod
    def _other_spelling(cls, keys: Any) -> Any:
        """`simulated = false` is kept as `nuisance = true`."""
        if not isinstance(keys, Mapping) or "simulated" not in keys:
            return keys
        keys = dict(keys)
        simulated = keys.pop("simulated")
        if not isinstance(simulated, bool):
            raise ValueError(f"simulated must be true or false, not {simulated!r}")
        if keys.setdefault("nuisance", not simulated) == simulated:
            raise ValueError("simulated and nuisance contradict each other. Keep one of the two")
        return keys

    @field_validator("law", "formula", "value", mode="before")
    @classmethod
    def _one_mistake(cls, given: Any, info: ValidationInfo) -> Any:
        if info.field_name == "law" and not (given is None or isinstance(given, str) or callable(given)):
            raise ValueError('a law is a formula in quotes, such as "a * (1 + z) ** b"')
        if info.field_name == "formula" and not (given is None or isinstance(given, str) or callable(given)):
            raise ValueError('a formula is text in quotes, such as "1 - a - b"')
        if info.field_name == "value" and not isinstance(given, Value | None):
            raise ValueError("a fixed value is one number, or text")
        return given

    @field_validator("prior", mode="before")
    @classmethod
    def _known_prior(cls, prior: Any) -> Any:
        # Left to the union, one mistake would be reported once for each alternative.
        if isinstance(prior, dict):
            return Gaussian.model_validate(prior)
        if not isinstance(prior, Gaussian) and prior not in ("uniform", "log-uniform"):
            raise ValueError(f'must be "uniform", "log-uniform" or {{ mean = ..., sd = ... }}, not {prior!r}')
        return prior

    @model_validator(mode="after")
    def _one_role(self) -> Self:
        given = [
            key
            for key in (
                "min",
                "max",
                "prior",
                "cheap",
                "nuisance",
                "law",
                "per_redshift",
                "formula",
                "integer",
                "periodic",
            )
            if getattr(self, key) != type(self).model_fields[key].default
        ]
        if self.fixed:
            if given:
                raise ValueError(f"value fixes it, so it takes no {given[0]}. Keep one of the two")
            return self
        if self.computed:
            if clash := set(given) - {"formula", "min", "max", "cheap", "integer"}:
                raise ValueError(f"its formula gives its value, so it takes no {min(clash)}. Keep one of the two")
            if self.min is None or self.max is None:
                return self
        if self.min is None or self.max is None:
            raise ValueError(
                f"{'min' if self.min is None else 'max'} is missing. Give min and max, or fix it with value = ..."
            )
        if self.min >= self.max:
            cure = f". To hold it fixed, write {{ value = {self.min:g} }}" if self.min == self.max else ""
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g}){cure}")
        if self.prior == "log-uniform" and self.min <= 0:
            raise ValueError(f"a log-uniform prior needs a positive min, not {self.min:g}")
        if self.nuisance and (clash := {"cheap", "law"} & set(given)):
            raise ValueError(f"a nuisance parameter is never simulated, so it takes no {min(clash)}")
        if self.law is not None and (clash := {"per_redshift", "prior", "integer", "periodic"} & set(given)):
            raise ValueError(f"its law gives its value, so it takes no {min(clash)}. Give that to the law's parameters")
        if self.periodic and (clash := {"prior", "integer"} & set(given)):
            raise ValueError(f"a periodic parameter is uniform around its circle, so it takes no {min(clash)}")
        if self.integer and not (self.min.is_integer() and self.max.is_integer()):
            raise ValueError(f"with integer = true, min ({self.min:g}) and max ({self.max:g}) must be whole numbers")
        return self


class Fidelity(_Settings):
    """One way to run the simulator. The last is the truth, and the costs are relative."""

    cost: float = Field(gt=0)
    parameters: dict[str, Value] = Field(default_factory=dict)  # fixed ones, for the simulator
    simulator: dict[str, Any] = Field(default_factory=dict)  # keys of a campaign's [simulator]


def input_names(parameters: Mapping[str, Parameter]) -> list[str]:
    """The columns of a trial's points."""
    return [name for name, parameter in parameters.items() if parameter.simulated]


def fixed_values(parameters: Mapping[str, Parameter]) -> dict[str, Value]:
    return {name: parameter.value for name, parameter in parameters.items() if parameter.value is not None}


def words_in(*formulas: object) -> set[str]:
    """Every name that these formulas use, and their functions and numbers too."""
    return {word for text in formulas if isinstance(text, str) for word in re.findall(r"\w+", text)}


def ingredients(parameters: Mapping[str, Parameter]) -> set[str]:
    """Those that a computed parameter uses, and which therefore need not reach the simulator themselves."""
    return words_in(*(parameter.formula for parameter in parameters.values())) & set(parameters)


def name_at(name: str, redshift: float) -> str:
    return f"{name}_z{round(float(redshift), 5)}"


def sampled_parameters(parameters: Mapping[str, Parameter], redshifts: Iterable[float]) -> dict[str, Parameter]:
    """The columns of the posterior's samples. `redshifts` are the data's, and may repeat or be NaN."""
    distinct, sampled = sorted({z for z in redshifts if not math.isnan(z)}), dict[str, Parameter]()
    for name, parameter in parameters.items():
        if parameter.per_redshift:
            labels = {z: parameter.label and f"{parameter.label} (z = {z:g})" for z in distinct}
            sampled |= {name_at(name, z): parameter.model_copy(update={"label": labels[z]}) for z in distinct}
        elif parameter.sampled:
            sampled[name] = parameter
    return sampled


def named_by(interest: Iterable[str], parameters: Mapping[str, Parameter], sampled: Collection[str]) -> list[str]:
    """The names of interest, with a parameter that is sampled for each redshift spelt out."""
    names: list[str] = []
    for name in interest:
        if name in parameters and parameters[name].per_redshift:
            names += [column for column in sampled if column not in parameters and column.rpartition("_z")[0] == name]
        else:
            names.append(name)
    return list(dict.fromkeys(names))


def check_count(sampled: int) -> None:
    if sampled > MAX_SAMPLED:
        raise InputError(
            f"{sampled} are sampled, and the limit is {MAX_SAMPLED}. Fix some with value.", key="parameters"
        )


class Search(_Settings):
    """The keys of a campaign's [search] table, which are also the `Learner`'s keyword arguments."""

    method: str = Field(
        "posterior", description="Reduce the posterior's error, follow Algorithm 1 as published, or run a fixed design."
    )
    max_simulations: int = Field(100, ge=1, description="All of them, the initial design and failures included.")
    max_cost: float | None = Field(None, gt=0, description="The most that they may cost, in the fidelities' units.")
    parallel: int = Field(1, ge=1, description="How many simulations may run at once.")
    tolerance: float = Field(
        0.05,
        ge=0,
        lt=1,
        description='The estimated Hellinger error at which "posterior" stops. With any method, 0 spends the budget.',
    )
    initial: int | None = Field(
        None, ge=2, description="Size of the initial design. By default it follows the number of parameters."
    )
    cheap_points: int | None = Field(
        None, ge=2, description="Settings of the cheap parameters in a simulation. By default it follows their number."
    )
    emulator: Literal["auto", "MS", "IND", "COR", "INP"] = Field(
        "auto", description='One of the paper\'s four. "auto" is IND for method "paper", else chosen by the evidence.'
    )
    hyperparameters: Literal["mcmc", "mle"] = Field(
        "mcmc", description="For the paper's emulators: particles from MCMC, or maximum likelihood."
    )
    correlation: tuple[tuple[float, ...], ...] | None = Field(
        None, description="The outputs' correlation matrix for COR. By default it is estimated through INP."
    )
    add_emulator_error: bool = Field(
        True, description="Whether the posterior's likelihood includes it. Decisions always do."
    )
    restarts: Literal["auto"] | int = Field(
        "auto", description='Further searches from far away, for other modes. "auto" makes them where one may hide.'
    )
    hull: bool = Field(False, description="Truncate the prior to the convex hull of the table or suite.")

    @property
    def stops_on(self) -> Literal["error", "score"] | None:
        return METHODS[self.method].stops_on if self.tolerance else None

    @field_validator("restarts", mode="before")
    @classmethod
    def _a_count(cls, restarts: Any) -> Any:
        if restarts != "auto" and (isinstance(restarts, bool | str) or restarts not in range(MAX_RESTARTS + 1)):
            raise ValueError(f'must be "auto", or a whole number from 0 to {MAX_RESTARTS}, not {restarts!r}')
        return restarts

    @field_validator("method", mode="before")
    @classmethod
    def _known_method(cls, method: Any) -> Any:
        if not isinstance(method, str) or method not in METHODS:
            raise PydanticKnownError("literal_error", {"expected": " or ".join(map(repr, METHODS))})
        return method

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.add_emulator_error and (self.emulator, METHODS[self.method].emulator) != ("auto", "auto"):
            raise ValueError("the paper's emulators always add their error. Remove add_emulator_error")
        if self.correlation is not None:
            if self.emulator != "COR":
                raise ValueError('correlation is used only with emulator = "COR"')
            if any(len(row) != len(self.correlation) for row in self.correlation):
                raise ValueError("correlation must be a square matrix")
        return self
