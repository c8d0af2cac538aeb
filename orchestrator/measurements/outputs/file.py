"""A program's output file, with what is wanted of it and the checks that hold however it is laid out."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from orchestrator.blocks import Dataset
from orchestrator.errors import InputError, NoValuesError
from orchestrator.measurements.covariance.error_bars import standard_deviations
from orchestrator.measurements.data.columns import suggestion
from orchestrator.measurements.keys import OutputColumns
from orchestrator.measurements.matching import axis_column
from orchestrator.tables.headings import heading, hints_at_errors, in_other_units
from orchestrator.tables.sheet import Indices, Sheet

KEY = "simulator.columns"


@dataclass(frozen=True)
class Output:
    sheet: Sheet
    data: Dataset
    settings: int  # how many settings of the cheap parameters it has outputs for
    given: OutputColumns
    partial: bool  # whether outputs may be missing
    notes: list[str]  # warnings
    held: dict[str, Any] = field(default_factory=dict)  # the reading of the campaign's first output
    reading: dict[str, Any] = field(default_factory=dict)  # this one's, as it is found: see `read_output`

    def name(self, column: int) -> str:
        """What a column is known by in a reading. Its number means nothing in a table of another width."""
        return self.sheet.names[column] or f"column {column + 1} of {len(self.sheet.names)}"

    def given_column(self, key: Literal["x", "z"]) -> int | None:
        column = getattr(self.given, key)
        return None if column is None else self.sheet.find(column, f"{KEY}.{key}")

    @property
    def given_coordinates(self) -> list[int]:
        return [column for column in (self.given_column("x"), self.given_column("z")) if column is not None]


def example_columns(output: Output, likely: list[int] | None = None) -> str:
    """The key that would choose the first of the `likely` columns which is in the data's unit."""
    sheet, block = output.sheet, output.data.blocks[0]
    x = axis_column(sheet, sheet.numeric, block)
    if x is None and len(sheet.numeric) > 1 and block.axes:
        x = sheet.numeric[0]
    others = [column for column in likely or sheet.numeric[1:] if column != x] or sheet.numeric
    unit = block.headings.get("value", "")
    value = min(
        others, key=lambda c: (hints_at_errors(sheet.names[c]), in_other_units(unit, sheet.names[c].replace("(", " (")))
    )
    return f"{KEY} = {suggestion(sheet, x=x if block.axes else None, value=value)}"


def which_values(output: Output, likely: list[int] | None = None) -> InputError:
    sheet = output.sheet
    several = f", one for each of the {output.settings} settings" * (output.settings > 1)
    return InputError(
        f"{sheet.path} does not say which column is the output. Choose it{several}, as in "
        f"{example_columns(output, likely)}. {sheet.outline()}",
        sets=KEY,
    )


def whole_rows(output: Output) -> Indices:
    """The rows, without a last one that was cut off if outputs may be missing.

    Where only spaces part the cells, a short row does not show which cell it lacks, and is refused.
    """
    sheet, rows = output.sheet, np.arange(len(output.sheet.numbers))
    counts = np.bincount(sheet.widths)
    usual = int(np.flatnonzero(counts == counts.max())[-1])
    too_wide = sheet.widths > max(usual, len(list(filter(None, sheet.names))))
    for row in rows[sheet.widths != usual if sheet.spaced else too_wide][:1]:
        if output.partial and row == rows[-1] and sheet.widths[row] < usual:
            return rows[:-1]
        raise NoValuesError(
            f"{sheet.path}: {sheet.place(row)} has {sheet.widths[row]} cells where the other rows have {usual}. "
            "Write nan for a value that is missing, and let the program finish its last line."
        )
    return rows


def with_deviations(output: Output, partner: dict[int, int]) -> Output:
    """The output with its errors as standard deviations. `partner` has the column of errors for each of values."""
    sheet = output.sheet
    numbers, names = sheet.numbers.copy(), list(sheet.names)
    for value, error in partner.items():
        for row in np.flatnonzero(numbers[:, error] < 0)[:1] if not output.partial else ():
            raise InputError(f"{sheet.path}: {sheet.place(row)}, column {sheet.label(error)}: the error is negative.")
        cells = np.where(numbers[:, error] < 0, -999, numbers[:, error])
        with np.errstate(all="ignore"):
            converted = standard_deviations(sheet, error, cells, sheet.numbers[:, value], sheet.names[value])
        numbers[:, error] = np.where(cells < 0, cells, converted)
        names[error] = "error of kP/pi" if heading(names[value]).power == "kP/pi" else names[error]
    return replace(output, sheet=replace(sheet, numbers=numbers, names=names), notes=[])
