"""Which columns of a table of models hold the outputs for some blocks of the data, and how to read them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.blocks import Block, Dataset
from orchestrator.errors import InputError
from orchestrator.field import FIELD
from orchestrator.measurements.data.columns import named_values
from orchestrator.measurements.matching import (
    abridged,
    along_axis,
    axis_column,
    axis_of,
    by_names,
    is_spectrum,
    match_rows,
    may_be_in_order,
    shared_keys,
)
from orchestrator.tables.catalogues import one_row_each
from orchestrator.tables.headings import hints_at_errors, is_label, same_name, without_unit
from orchestrator.tables.interpolation import agree, are_counts
from orchestrator.tables.sheet import Array, Indices, Sheet
from orchestrator.tables.wide import Family, families


@dataclass(frozen=True)
class Layout:
    """Where a table has some outputs, and how to read them."""

    columns: list[int]
    words: str  # the same for the user
    read: Callable[[list[Indices], list[str]], Array]  # the rows of each model, and notes -> (models, values)
    doubt: str = ""
    is_long: bool = False  # whether a model has a row for each value, in the first of the columns


def layout_of(
    sheet: Sheet,
    free: list[int],
    blocks: list[Block],
    data: Dataset,
    listed: Sequence[str] | None,
    has_redshifts: bool,
    alone: bool,
) -> Layout | None:
    """How the `free` columns hold the outputs for these `blocks` of the `data`.

    `listed` is simulator.outputs. The result is None if they do not, and another file may: this one is not `alone`.
    """
    part, quantity = replace(data, blocks=blocks), blocks[0].measured
    if quantity:
        only_measured = all(block.measured == quantity for block in data.blocks)
        named = [column for column in sheet.named(quantity) if column in free]
        if named and not (listed and only_measured):
            _check_redshifts(sheet, part, has_redshifts)
            return _plain(sheet, named[:1] * len(part), part, f"{quantity} is {sheet.labels(named[:1])}")
        if not only_measured:
            return None
    if listed is not None and not (alone or any(map(sheet.named, listed))):
        return None
    measured = [column for block in data.blocks if block.measured for column in sheet.named(block.measured)]
    free = [column for column in free if column not in measured]
    numeric = [c for c in sheet.numeric if c in free and sheet.names[c] and not is_label(sheet.names[c])]
    chosen = None if listed is None else [sheet.find(name, "simulator.outputs") for name in listed]
    if layout := _long(sheet, free, numeric, chosen, blocks) or (None if chosen else by_places(sheet, free, blocks)):
        _check_redshifts(sheet, part, has_redshifts)
        return layout
    if chosen is None:
        return _one_column_each(sheet, numeric, part, required=alone or not measured)
    if len(chosen) not in part.output_sizes:
        each = " at each redshift" * (has_redshifts and len(data.redshifts) > 1)
        raise InputError(f"simulator.outputs lists {len(chosen)} columns, but the data have {len(part)} values{each}.")
    return _plain(sheet, part.select(chosen), part, "the outputs are those that simulator.outputs lists")


def _one_column_each(sheet: Sheet, numeric: list[int], data: Dataset, required: bool) -> Layout | None:
    """A column for each value: those with the names of the data's rows, or else a numbered family, or else all."""
    named = by_names(sheet, numeric, data.blocks, "list the outputs in simulator.outputs")
    numbered = [family for family in families(sheet, numeric).values() if len(family) in data.output_sizes]
    columns = named or (_in_numbered_order(numbered[0]) if len(numbered) == 1 and len(data) > 1 else numeric)
    if len(columns) not in data.output_sizes:
        if not required:
            return None
        raise InputError(
            f"{sheet.path} has {len(columns)} columns beside its parameters and labels, and the data have {len(data)} "
            "values. Name the outputs y1, y2 and so on, or a spectrum's P_<k>, or list them in simulator.outputs. "
            f"{sheet.outline()}",
            sets="simulator.outputs",
        )
    ends = dict.fromkeys(map(sheet.label, (columns[0], columns[-1])))
    words = f"the outputs are column{'s' * (len(ends) > 1)} {' to '.join(ends)}, as they stand"
    layout = _plain(sheet, data.select(columns), data, words)
    return layout if named else replace(layout, doubt=doubt_of_order(sheet, columns, data.blocks))


def doubt_of_order(sheet: Sheet, columns: list[int], blocks: list[Block]) -> str:
    """What the names of these columns say against taking them as the outputs, one after another."""
    if len(found := list(families(sheet, columns).values())) != 1 or len(family := found[0]) < 2:
        named = [key for key, tags in blocks[0].tags.items() if len(set(tags)) == len(columns) > 1]
        return f"{sheet.labels(columns)} are taken in order, though not named as the data's {named[0]}" if named else ""
    if odd := [column for column in columns if column not in family]:
        return f"the outputs are taken to be the numbered columns and also {sheet.labels(odd)}"
    axis = axis_of(blocks[0]) if len(blocks) == 1 else None
    if not axis or are_counts(axis[1]) or (_is_numbered(family) and 0 not in family.values()):
        return ""
    name = without_unit(axis[0])
    if not _is_numbered(family):
        return (
            f"columns {sheet.label(columns[0])} to {sheet.label(columns[-1])} are taken in order, for {name} = "
            f"{abridged(axis[1])}. If the numbers in their names are their {name}, the result is wrong"
        )
    return (
        f"columns {sheet.label(columns[0])} to {sheet.label(columns[-1])} are taken in order, for {name} = "
        f'{abridged(axis[1])}. If the numbers in their names are their {name}, write them as in "{name}=0". '
        "If they only count the outputs, count from 1"
    )


def _check_redshifts(sheet: Sheet, data: Dataset, has_redshifts: bool) -> None:
    if not has_redshifts and len(data.redshifts) > 1:
        raise InputError(
            f"{sheet.path} has no column z, and the data are at {len(data.redshifts)} redshifts. "
            "Add it, with a row for each model and redshift."
        )


def _in_numbered_order(family: Family) -> list[int]:
    """Sorting by name puts y10 before y2, so outputs that are numbered 1 to n are taken by their numbers."""
    return sorted(family, key=family.__getitem__) if _is_numbered(family) else list(family)


def _plain(sheet: Sheet, columns: list[int], data: Dataset, words: str) -> Layout:
    factors = FIELD.units.value_factors(sheet, columns, data.blocks)
    return Layout(columns, words, lambda models, notes: _cells(sheet, models, columns, notes, True) * factors)


def _cells(
    sheet: Sheet, models: list[Indices], columns: list[int] | Indices, notes: list[str], partial: bool = False
) -> Array:
    values = sheet.present(np.concatenate(models), columns, partial)
    return values[one_row_each(sheet, models, [row.tobytes() for row in values], "outputs", notes)]


def by_places(
    sheet: Sheet,
    free: list[int],
    blocks: list[Block],
    otherwise: str = "list the columns in simulator.outputs",
    partial: bool = False,
    gaps: bool = True,
) -> Layout | None:
    """Columns that have their place along the data's axis in their names, as have P_0.005 and y_2.5.

    If `partial` they need not span the data, and with `gaps` their cells may be missing.
    """
    if not all(block.axes for block in blocks):
        return None
    family, quantity = FIELD.spectra.spectrum_family(sheet, free) if all(map(is_spectrum, blocks)) else ({}, "P")
    if not family:
        placed = _placed_families(sheet, free, blocks)
        if len(placed) != 1 or any("k" in block.axes for block in blocks):
            return None
        family = placed[0]
    columns, own = np.array(list(family)), np.array(list(family.values()))
    if len(set(own)) < len(own):
        twice = np.sort(own)[np.diff(np.sort(own)).argmin()]
        raise InputError(f"{sheet.path} has {twice:g} in the names of two columns. Give each once.")
    try:
        brackets = [along_axis(own, block, np.arange(len(block.values)), str(sheet.path), partial) for block in blocks]
    except InputError as error:
        if _may_be_in_order(sheet, family, blocks):
            return None
        cure = f"If the numbers in the columns' names mean something else, {otherwise}."
        raise InputError(error, cure=cure, sets="simulator") from None
    used = np.unique(np.concatenate([found.used for found in brackets]))

    def read(models: list[Indices], notes: list[str]) -> Array:
        cells = np.full((len(models), len(own)), np.nan)
        cells[:, used] = _cells(sheet, models, columns[used], notes, gaps)
        values = np.concatenate([found.take(cells) for found in brackets], axis=1)
        return FIELD.spectra.converted(values, quantity, blocks)

    how = " in log-log" * brackets[0].logarithmic
    between = f", interpolated{how} to the data's" * any(found.interpolates for found in brackets)
    what = f"{quantity} at {len(own)} wavenumbers" if is_spectrum(blocks[0]) else f"outputs at {len(own)} places"
    places = np.array(next(iter(blocks[0].axes.values())))
    if len(blocks) == 1 and not is_spectrum(blocks[0]) and len(own) == len(places) and not agree(own, places):
        between += ". This has changed since fewsim 0.1, which took the columns in order"
    return Layout(columns.tolist(), f"the models have {what}{between}", read)


def _may_be_in_order(sheet: Sheet, family: Family, blocks: list[Block]) -> bool:
    """Whether the columns can be the data's values one after another, with numbers that are not their places."""
    axis = axis_of(blocks[0])
    if len(blocks) > 1 or axis is None or "k" in blocks[0].axes:
        return False
    same_axis = any(_names_the_axis(stem, axis[0]) for stem in families(sheet, family))
    return may_be_in_order(np.array(list(family.values())), axis[1], same_axis)


def _placed_families(sheet: Sheet, free: list[int], blocks: list[Block]) -> list[Family]:
    """The families of columns whose numbers may be places along the data's axis."""
    columns = [column for column in free if column in sheet.numeric and not hints_at_errors(sheet.names[column])]
    axis, places = (axis_of(blocks[0]) or ("",))[0], [next(iter(block.axes.values())) for block in blocks]
    # Columns that are named by the years, say, of data that only count their rows are no coordinates.
    counted, plain = any(map(are_counts, places)), families(sheet, columns)
    placed = [
        family
        for stem, family in plain.items()
        if len(family) > 1 and (_names_the_axis(stem, axis) or not (counted or _is_numbered(family)))
    ]
    if placed:
        return placed
    # A unit in the names need not be the data's, so such columns count only if they have the data's very places.
    wanted, found = set().union(*places), families(sheet, columns, with_units=True).values()
    with_units = [family for family in found if family not in plain.values()]
    return [family for family in with_units if len(family) > 1 and wanted <= set(family.values())]


def _names_the_axis(stem: str, axis: str) -> bool:
    """As in t=1 and y(t=1). Without the sign, x1 and T1 may only be numbered."""
    return any(same_name(axis, name) for name in re.findall(r"([^\W\d_]+) ?= ?$", stem))


def _is_numbered(family: Family) -> bool:
    return are_counts(sorted(family.values()))


def _long(
    sheet: Sheet, free: list[int], numeric: list[int], chosen: list[int] | None, blocks: list[Block]
) -> Layout | None:
    """A row for each model and each place along the data's axis."""
    axes = [axis_column(sheet, [column for column in free if column not in (chosen or ())], block) for block in blocks]
    if None in axes or (chosen is not None and len(chosen) > 1):
        return None
    others = [column for column in numeric if column not in axes]
    as_in_data = [column for column in others if same_name(blocks[0].headings.get("value", ""), sheet.names[column])]
    found = chosen or as_in_data or named_values(sheet, others, is_spectrum(blocks[0])) or others
    if len(found) != 1:
        return None
    keys = [shared_keys(sheet, [c for c in free if c not in (*axes, *found)], block) for block in blocks]

    absent = sheet.absent(found[0])

    def read(models: list[Indices], notes: list[str]) -> Array:
        parts = [
            [match_rows(sheet, rows, x, own, found, block, bool(absent[rows].any()), notes)[0][0] for rows in models]
            for block, x, own in zip(blocks, axes, keys, strict=True)
        ]
        return np.concatenate(parts, axis=1) * FIELD.units.column_factors(sheet, found, blocks)

    columns = [*found, *(x for x in axes if x is not None)]
    words = f"each model has rows along {sheet.labels(columns[1:2])}, with outputs in {sheet.labels(found)}"
    return Layout(columns, words, read, is_long=True)
