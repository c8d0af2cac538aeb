"""What a field of science supplies: the one way by which generic code reaches what is particular to it.

The readers call the field's axis k. Data that they leave as they stand have their axis under another name.
"""

from __future__ import annotations

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from click import Command

    from orchestrator.blocks import Block, Labels
    from orchestrator.inference.settings import Parameter
    from orchestrator.settings.coordinates import CoordinateKeys
    from orchestrator.settings.simulator import Simulator
    from orchestrator.tables.sheet import Array, Indices, Sheet
    from orchestrator.tables.wide import Family


class Units(Protocol):
    """From what a file has to the field's own units. The field's module says more of each."""

    BARELY_OUTSIDE: float

    def data_unit(self, written: Array, name: str, keys: CoordinateKeys, where: str, notes: list[str]) -> str: ...
    def wavenumbers(self, written: Array, unit: str, redshift: float | None, where: str) -> tuple[Array, Array]: ...
    def check_range(self, k: Array, guessed: bool, where: str) -> None: ...
    def data_scales(
        self, column: tuple[Sheet, int] | None, keys: CoordinateKeys, k: Array, by_unit: Array, notes: list[str]
    ) -> dict[str, Array]: ...
    def output_places(
        self, sheet: Sheet, rows: Indices, x: int, columns: list[int], block: Block
    ) -> tuple[Indices, Array, Array]: ...
    def column_factors(self, sheet: Sheet, columns: list[int], blocks: list[Block]) -> Array: ...
    def value_factors(self, sheet: Sheet, columns: Indices | list[int], blocks: list[Block]) -> Array: ...


class Spectra(Protocol):
    """Tables that have a column for each k."""

    def spectrum_column(self, name: str) -> object: ...
    def spectrum_family(self, sheet: Sheet, columns: list[int]) -> tuple[Family, str]: ...
    def converted(self, values: Array, quantity: str, blocks: list[Block]) -> Array: ...
    def as_long_table(self, sheet: Sheet, rows: Indices) -> Sheet | None: ...


class Field:
    """Each part is imported when it is first used, so that `status` does not pay for those that need NumPy."""

    keys: type[CoordinateKeys]  # of [data], with the field's own quantities and units
    units: Units
    spectra: Spectra
    functions: dict[str, Callable[..., Any]]  # that formulas can call
    kinds: list[type[Simulator]]
    check_default_analysis: Callable[[Mapping[str, Parameter]], None]  # for a simulation that names no analysis
    labels: Callable[[list[Block]], Labels | None]  # None for data that are not the field's
    measured: dict[str, tuple[str, str]]  # the unit and the LaTeX of what simulations measure beside such data
    commands: list[Command]

    def register(self, homes: Mapping[str, str]) -> None:
        """Where each part is, as "module" or "module:name"."""
        self._homes = homes

    if not TYPE_CHECKING:  # so that mypy refuses a part that is not listed above

        def __getattr__(self, part):
            if part not in Field.__annotations__:
                raise AttributeError(part)
            setattr(self, part, resolve_name(self._homes[part]))
            return getattr(self, part)


FIELD = Field()
