"""An output as the first release read it: a table's rows in order, and -99 as a number.

That was often right, so it is tried for what cannot be read otherwise, and comes with a warning.
"""

from dataclasses import dataclass

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.data.columns import with_role
from orchestrator.measurements.matching import abridged, axis_of, may_be_in_order
from orchestrator.measurements.outputs.file import KEY, Output
from orchestrator.tables.headings import heading, in_other_units, is_label, same_name
from orchestrator.tables.interpolation import agree, are_counts, is_monotonic
from orchestrator.tables.sheet import Array, Sheet


@dataclass(frozen=True)
class InOrder:
    values: Array  # (settings, values)
    plausible: bool  # whether the column that is passed over allows that order
    named_as_axis: bool  # whether that column is
    words: str
    columns: list[int]


def in_order(output: Output) -> InOrder | None:
    """None unless that release took the file for a table, and its rows for the data's."""
    sheet, data = output.sheet, output.data
    if len(data.blocks) > 1 or data.skipped or len(sheet.numbers) != len(data):
        return None
    if (layout := _tabulated(sheet, output.settings)) is None:
        return None
    x, columns = layout
    # A flux power's rows were taken in order only if they were counted.
    is_plain = not any(heading(name).logarithm or heading(name).power == "kP/pi" for name in sheet.names)
    if "k" in data.axes and not (is_plain and are_counts(sheet.numbers[:, x])):
        return None
    try:
        values = sheet.present(np.arange(len(data)), columns).T
    except InputError:
        return None
    own, axis, name = sheet.numbers[:, x], axis_of(data.blocks[0]), sheet.names[x]
    words = f"{sheet.path.name}: column {sheet.label(x)} has {abridged(own)}"
    is_the_axis = (
        axis is not None and "k" not in data.axes and same_name(axis[0], name) and not in_other_units(axis[0], name)
    )
    if axis is None:
        plausible = not is_label(name) or bool((np.diff(own) >= 0).all())
    else:
        plausible = agree(own, axis[1]) or may_be_in_order(own, axis[1], is_the_axis)
        words += f", and the data have {axis[0]} = {abridged(axis[1])}"
    if len(sheet.numeric) > len(columns) + 1 and not np.ptp(values, axis=1).all():
        plausible = False  # a constant y among further columns is a position
    cure = f"If that is right, set {KEY} = {{ by_position = true }}; to match them by that column, name it in {KEY}.x."
    words += f". The rows of {sheet.labels(columns)} are taken in order. {cure}"
    return InOrder(values, plausible, is_the_axis, words, columns)


def _tabulated(sheet: Sheet, settings: int) -> tuple[int, list[int]] | None:
    """The column that the outputs are a function of and those that hold them, if the file is such a table."""
    columns = sheet.numeric
    if len(columns) <= settings or np.ptp(sheet.widths) > 0:
        return None
    values, errors = ([c for c in with_role(sheet, role) if c in columns] for role in ("value", "error"))
    if len(values) == settings and len(sheet.numbers) > 1:
        return next(column for column in columns if column not in values), values
    is_function = len(sheet.numbers) > settings and is_monotonic(sheet.numbers[:, columns[0]])
    if len(columns) == settings + 1 and is_function and not errors:
        return columns[0], columns[1:]
    return None
