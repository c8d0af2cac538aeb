"""The keys of [data] that choose redshifts and wavenumbers, and say what a spectrum is written in."""

from itertools import product
from typing import Annotated, Literal, Self

from pydantic import Discriminator, NonNegativeFloat, PositiveFloat, Tag, model_validator

from orchestrator.settings.base import OneOrList, Table


def _form_of_redshift(value: object) -> str:
    return "a word" if isinstance(value, str) and value.isalpha() else "numbers"


_Redshifts = Annotated[
    Annotated[OneOrList[NonNegativeFloat], Tag("numbers")] | Annotated[Literal["all"], Tag("a word")],
    Discriminator(_form_of_redshift),
]


class CoordinateKeys(Table):
    """A field narrows `quantity` and `k_unit` to those that it converts."""

    redshift: _Redshifts | None = None
    z_min: NonNegativeFloat | None = None
    z_max: NonNegativeFloat | None = None
    quantity: str | None = None  # "other" leaves the values as they stand
    k_unit: str | None = None
    k_min: OneOrList[NonNegativeFloat] | None = None  # one for all the redshifts, or one for each
    k_max: OneOrList[PositiveFloat] | None = None

    @model_validator(mode="after")
    def _cuts_leave_room(self) -> Self:
        lows, highs = ([] if x is None else x if isinstance(x, list) else [x] for x in (self.k_min, self.k_max))
        for low, high in zip(lows, highs, strict=True) if len(lows) == len(highs) else product(lows, highs):
            if low >= high:
                raise ValueError(f"k_min ({low:g}) must be below k_max ({high:g}).")
        if self.z_min is not None and self.z_max is not None and self.z_min > self.z_max:
            raise ValueError(f"z_min ({self.z_min:g}) must not be above z_max ({self.z_max:g}).")
        if isinstance(self.redshift, list) and len(set(self.redshift)) < len(self.redshift):
            raise ValueError("redshift lists one of them twice. Give each once.")
        return self
