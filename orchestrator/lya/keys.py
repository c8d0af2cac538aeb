"""The quantities and units in which [data] may give a flux power spectrum."""

from typing import Any, Literal

from pydantic import field_validator

from orchestrator.settings.coordinates import CoordinateKeys


class SpectrumKeys(CoordinateKeys):
    quantity: Literal["P", "kP/pi", "other"] | None = None
    k_unit: Literal["s/km", "log10(s/km)", "ln(s/km)", "1/A"] | None = None

    @field_validator("quantity", mode="before")
    @classmethod
    def _usual_spellings(cls, quantity: Any) -> Any:
        spelling = str(quantity).casefold().replace("π", "pi").replace("(k)", "").replace("*", "").replace(" ", "")
        return {"p": "P", "kp/pi": "kP/pi"}.get(spelling, quantity)
