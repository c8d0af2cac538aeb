"""A whole campaign file as one validated value. Imports no numerical library."""

import re
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, ValidationInfo, model_validator

from orchestrator.inference.settings import Parameter, Search
from orchestrator.inputs.base import ExistingPath, Origin, Table, listed
from orchestrator.inputs.data import Data
from orchestrator.inputs.nyx import Nyx
from orchestrator.inputs.simulators import Command, Lookup, Python, Skewers
from orchestrator.inputs.site import Site

MAX_PARAMETERS = 50

AnySimulator = Annotated[Skewers | Nyx | Python | Command | Lookup, Field(discriminator="kind")]


class Campaign(Table):
    """Everything that a user says about a campaign."""

    seed: int = Field(default=0, ge=0)
    title: str | None = Field(default=None, coerce_numbers_to_str=True)
    # Older campaigns, as folders or journals, whose simulations are reused.
    start_from: Annotated[list[ExistingPath], BeforeValidator(listed)] = Field(default_factory=list)
    # The numbers of simulations that are struck out.
    exclude: Annotated[list[NonNegativeInt], BeforeValidator(listed)] = Field(default_factory=list)
    parameters: dict[str, Parameter] = Field(min_length=1, max_length=MAX_PARAMETERS)
    data: Data
    simulator: AnySimulator
    search: Search = Search.model_validate({})
    site: Site = Site()

    @model_validator(mode="after")
    def _tables_agree(self, info: ValidationInfo) -> Self:
        if not isinstance(info.context, Origin):
            return self
        for name, parameter in self.parameters.items():
            if not name.strip() or not name.isprintable():
                raise ValueError(f"parameters: {name!r} cannot be a name. Use visible characters.")
            if re.search(r"[\x00-\x1f]", parameter.label or ""):
                raise ValueError(
                    f"parameters.{name}.label: in double quotes a backslash starts an escape, such as \\t for a tab. "
                    "Put LaTeX in single quotes."
                )
        self.simulator.check_parameters(self.parameters)
        if self.search.hull and not (isinstance(self.simulator, Lookup) or getattr(self.simulator, "suite", None)):
            raise ValueError('search.hull: a hull is that of a table (kind = "table") or of a suite. Remove it.')
        return self
