"""Which columns of a program's output hold the values for each block of the data."""

import numpy as np

from orchestrator.blocks import Block
from orchestrator.errors import InputError
from orchestrator.measurements.data.columns import (
    is_monotonic,
    named_values,
    with_role,
)
from orchestrator.measurements.data.rows import row_redshifts
from orchestrator.measurements.matching import (
    axis_column,
    is_spectrum,
    shared_keys,
)
from orchestrator.measurements.outputs.file import KEY, Output, which_values
from orchestrator.tables.headings import hints_at_errors, is_label, same_name
from orchestrator.tables.interpolation import agree


def listed_columns(output: Output, values: list[int]) -> list[list[int]] | None:
    """Each block's column for each setting, among the listed `values`. None if they are read one after another."""
    blocks, sheet = output.data.blocks, output.sheet
    sources = list(dict.fromkeys(block.source for block in blocks))
    if output.given.row is not None:
        return None
    if len(values) == output.settings:
        return [_measured(output, block) or values for block in blocks]
    if len(values) == output.settings * len(sources):
        starts = [sources.index(block.source) * output.settings for block in blocks]
        return [values[start : start + output.settings] for start in starts]
    if output.given.x is not None or (len(sheet.numbers) > 1 and any(block.axes for block in blocks)):
        if output.given.by_position:
            return None
        raise InputError(
            f"{KEY}.value lists {len(values)} columns. To be matched with the data's coordinates it needs one for "
            f"each data set and each setting, {output.settings * len(sources)} in all. To take the columns one after "
            'another add by_position = true, or to take one row of them, row = "last".',
            sets=KEY,
        )
    return None


def _measured(output: Output, block: Block) -> list[int]:
    """The column of a quantity that is measured beside the main output."""
    if block.measured is None or all(other.measured == block.measured for other in output.data.blocks):
        return []
    return [output.sheet.find(block.measured, "data.measured")] * output.settings


def recognised_columns(output: Output, errors: list[int]) -> list[list[int]] | None:
    """Each block's column for each setting, by the header or the table's shape. None if the file is numbers alone."""
    sheet, settings, blocks = output.sheet, output.settings, output.data.blocks
    given = output.given_coordinates
    measured = {column for block in blocks for column in _measured(output, block)}
    free = [column for column in range(len(sheet.names)) if column not in (*given, *errors, *measured)]
    coordinates = given + [c for c in free if any(axis_column(sheet, [c], block) is not None for block in blocks)]
    coordinates += [c for c in with_role(sheet, "z") if c in free and output.data.redshifts]
    free = [column for column in free if column not in coordinates]

    is_table = bool(coordinates) or len(sheet.numbers) > 1
    as_in_data = [_measured(output, block) or _named_as_in_data(output, block, free) for block in blocks]
    if is_table and all(len(columns) == settings for columns in as_in_data):
        return as_in_data
    if np.ptp(sheet.widths) > 0 and not coordinates:
        return None
    numeric = [c for c in free if c in sheet.numeric or (sheet.names[c] and sheet.is_empty(c))]
    others = [c for c in numeric if not any(c in shared_keys(sheet, [c], block) for block in blocks)]
    values = named_values(sheet, free, any(map(is_spectrum, blocks)))
    if len(values) != settings or not is_table:
        if any(hints_at_errors(sheet.names[column]) for column in others):
            values = []
        elif coordinates or len(others) < len(numeric):
            values = [column for column in others if not is_label(sheet.names[column])]
        elif len(others) == settings + 1:
            values = _beside_an_axis(output, others)
        else:
            values = others if errors or any(shared_keys(sheet, free, block) for block in blocks) else []
    if len(values) == settings:
        if unused := [c for c in others if c not in values and c > min(values)]:
            output.notes.append(f"{sheet.path.name}: {sheet.labels(unused)} of the output is not used.")
        return [_measured(output, block) or values for block in blocks]
    if coordinates and len(sheet.numbers) > 1 and len(sheet.numeric) > 1:
        raise which_values(output)
    return None


def _named_as_in_data(output: Output, block: Block, free: list[int]) -> list[int]:
    name, own = block.measured or block.headings.get("value", ""), output.sheet.names
    alike = [column for column in free if same_name(name, own[column])]
    return [column for column in alike if own[column].casefold() == name.casefold()] or alike


def _beside_an_axis(output: Output, columns: list[int]) -> list[int]:
    """The rest of the columns, if one of them is k or the first looks like a coordinate. Otherwise none."""
    sheet, wavenumbers = output.sheet, with_role(output.sheet, "k")
    first = (wavenumbers or columns)[0]
    is_axis = wavenumbers or (
        len(sheet.numbers) > output.settings
        and (
            is_monotonic(sheet.numbers[:, first])
            or _starts_with_the_axis(output)
            or row_redshifts(sheet, None, first) is not None
        )
    )
    return [column for column in columns if column != first] if is_axis else []


def _starts_with_the_axis(output: Output) -> bool:
    """Whether the first column is the data's axis, row for row."""
    axis, sheet = output.data.axis, output.sheet
    return axis is not None and agree(sheet.numbers[:, sheet.numeric[0]], np.array(axis), "k" in output.data.axes)
