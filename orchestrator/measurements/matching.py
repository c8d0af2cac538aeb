"""Bringing simulated rows to the data's by their coordinates: matched or interpolated, and never extrapolated."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from orchestrator.blocks import Block
from orchestrator.errors import InputError, NoValuesError
from orchestrator.field import FIELD
from orchestrator.measurements.data.columns import is_flag
from orchestrator.measurements.data.rows import SAME_BIN, SAME_REDSHIFT
from orchestrator.tables import dates
from orchestrator.tables.cells import folded
from orchestrator.tables.headings import is_time, on_other_scales, same_name, same_unit, without_unit
from orchestrator.tables.interpolation import Brackets, agree, are_counts, bracket
from orchestrator.tables.sheet import Array, Indices, Sheet, listing

# In the data's smallest step: how far a rounded place may be off, and how far a bin's edge is from its middle.
_NEAR, _EDGE = 0.25, 0.5001
_UNITS = [*(10.0**power for power in range(13)), 24, 60, 365.25, 1440, 3600, 86400]

Keys = dict[int, Sequence[float | str | None]]  # a simulated table's columns, with the data's cell for each value


def axis_of(block: Block) -> tuple[str, Array] | None:
    """What the data call the block's axis, and its places."""
    for name, places in block.axes.items():
        return block.headings.get("x", name), np.array(places)
    return None


def is_spectrum(block: Block) -> bool:
    return "k" in block.axes or "wavenumber" in block.axes


def axis_column(sheet: Sheet, free: Sequence[int], block: Block) -> int | None:
    """The column that has the name of the block's axis."""
    names = [*block.axes, block.headings.get("x", "")]
    found = [c for c in free if any(same_name(name, sheet.names[c]) for name in names)]
    if not found:
        return None
    own, wanted = sheet.names[found[0]], names[-1]
    # Only a flux power's k is converted.
    if "k" not in block.axes and (not same_unit(wanted, own) or on_other_scales(wanted, own)):
        raise InputError(
            f"{sheet.path}: column {sheet.label(found[0])} seems to be in another unit or on another scale than the "
            f'data\'s "{wanted}". Convert one of them. If they are the same, name the column in simulator.columns.x.',
            sets="simulator.columns",
        )
    return found[0]


def shared_keys(sheet: Sheet, free: Sequence[int], block: Block) -> Keys:
    """The columns that have the name of another of the data's, or that hold the names of the data's rows."""
    own: dict[str, Sequence[float | str | None]] = {**block.columns, **block.tags}
    keys = {c: cells for c in free for name, cells in own.items() if same_name(name, sheet.names[c])}
    for column in (column for column in free if block.tags and column not in keys and column not in sheet.numeric):
        written = [same_cell(sheet.cell(row, column)) for row in range(len(sheet.numbers))]
        for tags in block.tags.values():
            wanted = list(map(same_cell, tags))
            if set(written) >= set(wanted) or _out_of_place(written, wanted):
                keys[column] = tags
    return keys


def any_varies(keys: Keys) -> bool:
    """Whether any of the keys differs among the data's rows, so that it can tell them apart."""
    return any(len(set(cells)) > 1 for cells in keys.values())


def _out_of_place(names: list[str], tags: list[str]) -> bool:
    """Whether pairing them by position would give one of the data's rows what is named as another."""
    known = set(tags)
    return len(names) == len(tags) and any(a != b and a in known for a, b in zip(names, tags, strict=True))


def may_be_in_order(own: Array, wanted: Array, same_axis: bool) -> bool:
    """Whether outputs at `own` places can be those for the data's, row for row, although the places differ.

    If they are named as the `same_axis`, they must be near the data's, or in another unit, or from another epoch.
    """
    if len(own) != len(wanted) or not np.isfinite(own).all():
        return False
    step = np.diff(np.unique(wanted)).min(initial=np.abs(wanted).max())

    def are_near(places: Array, steps: float = _NEAR) -> bool:
        return bool((np.abs(places - wanted) <= steps * step).all())

    if same_axis:
        is_apart = own.min() > wanted.max() or own.max() < wanted.min()
        in_a_unit = any(are_near(own * factor**power) for factor in _UNITS for power in (1, -1))
        return in_a_unit or are_near(own, _EDGE) or bool(is_apart and are_near(own - own[0] + wanted[0]))
    if are_counts(own) or are_near(own * np.abs(wanted).max() / (np.abs(own).max() or 1)):
        return True
    # Another quantity may fall as the data's rises. It is the rows' numbers or the data's own places that betray them.
    follows = len(set(np.sign(np.diff(own)) * np.sign(np.diff(wanted)))) == 1
    return follows and not are_counts(np.sort(own)) and not (np.isin(own, wanted) & (own != wanted)).any()


def by_names(sheet: Sheet, columns: list[int], blocks: Sequence[Block], cure: str) -> list[int] | None:
    """For each of the data's rows, the one of these columns that has its name. None if they are not named so."""
    own = [sheet.names[column] for column in columns]
    for tags in blocks[0].tags.values() if len(blocks) == 1 else ():
        for spelling in (str, same_cell, lambda name: same_cell(without_unit(name))):
            names, wanted = list(map(spelling, own)), list(map(spelling, tags))
            places = dict(zip(names, columns, strict=True))
            if len(set(wanted)) == len(wanted) and len(places) == len(names) and places.keys() >= set(wanted):
                return [places[tag] for tag in wanted]
        if len(set(wanted)) == len(wanted) and _out_of_place(names, wanted):
            lacking = next(tag for tag, name in zip(tags, wanted, strict=True) if name not in names)
            raise InputError(
                f"{sheet.path} has columns that are named as the data's rows, in another order, but none for "
                f'"{lacking}". Name one so, or {cure}. {sheet.outline()}',
                sets="simulator",
            )
    return None


def abridged(places: Array, dated: bool = False) -> str:
    """The numbers for a message, without the middle of a long list."""
    shown = [dates.spelt(place) if dated else f"{place:.10g}" for place in places]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:4], "...", *shown[-2:]])


def along_axis(own: Array, block: Block, places: Indices, source: str, partial: bool = False) -> Brackets:
    """Where those of the block's values are among a simulation's `own` places."""
    name, everywhere = axis_of(block) or ("", own)
    wanted = everywhere[places]
    found = bracket(own, wanted, is_spectrum(block), FIELD.units.BARELY_OUTSIDE * ("k" in block.axes))
    if found.outside.any() and not partial:
        if is_spectrum(block):
            raise NoValuesError(
                f"{source} covers k = {own.min():g} to {own.max():g}{' s/km' * ('k' in block.axes)}, but the data "
                f"have k = {wanted[found.outside][0]:g}. Cut the data with data.k_min and data.k_max."
            )
        dated = block.headings.get("form") == "dates"
        raise NoValuesError(
            f"{source} has {name} = {abridged(own, dated)}, but the data have {name} = {abridged(wanted, dated)}. "
            f"Nothing is extrapolated, so let the simulation reach {abridged(wanted[found.outside][:1], dated)}, or "
            "leave the rows beyond it out with data.skip."
        )
    return found


def match_rows(
    sheet: Sheet,
    rows: Indices,
    x: int | None,
    keys: Keys,
    columns: list[int],
    block: Block,
    partial: bool,
    doubts: list[str],
) -> tuple[Array, Array]:
    """Those `columns` at the block's values, and how far interpolation may have put them off, each (columns, values).

    Rows are found along the column `x`. Where that does not tell them apart, they must have some of the `keys` too.
    """
    own, factors, off = np.zeros(len(rows)), np.ones((len(columns), 1)), np.zeros((len(columns), len(block.values)))
    wanted = np.zeros(len(block.values))
    if x is not None:
        rows, own, factors = _own_places(sheet, rows, x, columns, block, partial)
        wanted = np.array(next(iter(block.axes.values())))
        if agree(own, wanted, is_spectrum(block)) and _keys_agree(sheet, rows, keys):
            return sheet.present(rows, columns, partial).T * factors, off
    values, keys = np.full(off.shape, np.nan), _identifying(sheet, rows, own, wanted, keys, x is not None, doubts)
    for group, members, which in _groups(sheet, rows, keys, len(block.values)):
        if not len(group):
            if partial:
                continue
            raise NoValuesError(
                f"{sheet.path} has no row{which}, as the data have. Add it. If the rows are in the data's order "
                "whatever they are called, set simulator.columns = { by_position = true }.",
                sets="simulator.columns",
            )
        for among, places in _between_events(group, members, own, wanted):
            if x is None:
                found = bracket(own[among], wanted[places])
            else:
                found = along_axis(own[among], block, places, str(sheet.path), partial)
            cells = np.full((len(columns), len(among)), np.nan)
            cells[:, found.used] = sheet.present(rows[among][found.used], columns, partial).T
            _check_repeats(sheet, rows[among], own[among], found.used, columns, block)
            values[:, places] = found.take(cells * factors)
            if x is None or not found.interpolates:
                continue
            off[:, places] = found.error(own[among], sheet.numbers[rows[among]][:, columns].T * factors)
            steps = np.diff(own[among])
            if steps.min() < 0 < steps.max() and not (is_time(sheet.names[x]) or is_spectrum(block)):
                doubts.append(
                    f"{sheet.path.name}: the output is interpolated along column {sheet.label(x)}, which rises and "
                    "falls. If another is the coordinate, name it in data.columns.x and simulator.columns.x."
                )
    return values, off


def _identifying(
    sheet: Sheet, rows: Indices, own: Array, wanted: Array, keys: Keys, has_axis: bool, doubts: list[str]
) -> Keys:
    """The keys that it takes to tell the rows apart beside their places. Those that agree best are tried first."""
    written = {column: _cells(sheet, rows, column, cells) for column, cells in keys.items()}
    asked = {column: list(map(same_cell, cells)) for column, cells in keys.items()}
    lacking = {column: len(set(asked[column]) - set(written[column])) / len(set(asked[column])) for column in keys}
    chosen: Keys = {}

    def distinct(columns: list[int]) -> tuple[int, int]:
        sides = ((own, written), (wanted, asked))
        ours, theirs = (len(set(zip(places, *(cells[c] for c in columns), strict=True))) for places, cells in sides)
        return ours, theirs

    for column in sorted(keys, key=lambda c: (lacking[c], is_flag(sheet.names[c]), c in sheet.numeric)):
        name, is_word = sheet.names[column], isinstance(keys[column][0], str) and column not in sheet.numeric
        in_order = np.array(written[column])[np.argsort(own, kind="stable")]
        # Stations may each have times of their own, which must not pass for one series.
        alternates = np.count_nonzero(in_order[1:] != in_order[:-1]) >= len(set(in_order))
        is_station = has_axis and is_word and alternates and not (chosen or lacking[column] or is_flag(name))
        if is_station or distinct([*chosen, column]) != distinct([*chosen]) or not (has_axis or chosen):
            chosen[column] = keys[column]
        elif lacking[column] and (is_time(name) or (is_word and not is_flag(name))):
            doubts.append(
                f"{sheet.path.name}: column {sheet.label(column)} differs from the data's, and is passed over, since "
                "other columns tell the rows apart. If it must agree, choose the data's rows with data.where."
            )
    return chosen


def _between_events(rows: Indices, places: Indices, own: Array, wanted: Array) -> list[tuple[Indices, Indices]]:
    """A solver writes a time twice, before and after an event. Each stretch between two is interpolated alone."""
    steps = np.diff(own[rows])
    jumps = np.flatnonzero(steps == 0) + 1
    # Where most places are there twice, the rows are two series.
    if (steps < 0).any() or 3 * len(jumps) >= len(rows) or np.isin(wanted[places], own[rows[jumps]]).any():
        jumps = jumps[:0]
    stretch = np.searchsorted(own[rows[jumps]], wanted[places])
    return [(part, places[stretch == n]) for n, part in enumerate(np.split(rows, jumps)) if n in stretch]


def _own_places(
    sheet: Sheet, rows: Indices, x: int, columns: list[int], block: Block, partial: bool
) -> tuple[Indices, Array, Array]:
    """The rows, their places in the data's unit, and the factor that this unit brings to each column."""
    rows = rows[~sheet.absent(x, [])[rows]] if partial else rows
    if "k" not in block.axes or not len(rows):
        return rows, sheet.column(x, rows), np.ones((len(columns), 1))
    return FIELD.units.output_places(sheet, rows, x, columns, block)


def same_cell(cell: float | str | None) -> str:
    """A cell as it is compared with another file's."""
    if isinstance(cell, str) and len(days := dates.instants(cell)) == 1:
        return dates.spelt(*days)
    if isinstance(cell, str):
        return folded(cell).rstrip(":= ")  # as in "mass: 1.5"
    return "" if cell is None else f"{cell + 0.0:.10g}"


def _cells(sheet: Sheet, rows: Indices, column: int, like: Sequence[float | str | None]) -> list[str]:
    if isinstance(like[0], str):
        return [same_cell(sheet.cell(row, column)) for row in rows]
    numbers, own = np.array([cell for cell in like if cell is not None] or [0.0]), sheet.numbers[rows, column]
    found = bracket(numbers, np.nan_to_num(own))
    close = np.where(found.weight > 0.5, found.high, found.low)
    rounded = np.isclose(own, numbers[close], rtol=1e-5, atol=0) & (np.abs(found.weight - 0.5) > 0.499)
    return [same_cell(None if np.isnan(cell) else cell) for cell in np.where(rounded, numbers[close], own).tolist()]


def _keys_agree(sheet: Sheet, rows: Indices, keys: Keys) -> bool:
    return all(_cells(sheet, rows, column, cells) == list(map(same_cell, cells)) for column, cells in keys.items())


def _groups(sheet: Sheet, rows: Indices, keys: Keys, size: int) -> list[tuple[Indices, Indices, str]]:
    """For each set of keys in the data: which of the rows have it, which values do, and the keys in words."""
    own = {column: _cells(sheet, rows, column, cells) for column, cells in keys.items()}
    varying = [column for column in keys if len(set(own[column])) > 1 or len(set(keys[column])) > 1]
    among: dict[tuple[str, ...], list[int]] = defaultdict(list)
    places: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index in range(len(rows)):
        among[tuple(own[column][index] for column in varying)].append(index)
    for place in range(size):
        places[tuple(same_cell(keys[column][place]) for column in varying)].append(place)

    def said(column: int, place: int) -> str:
        return f"{sheet.names[column] or f'column {column + 1}'} = {keys[column][place]}"

    return [
        (
            np.array(among[key], np.intp),
            np.array(where),
            f" with {listing(said(c, where[0]) for c in varying)}" if varying else "",
        )
        for key, where in places.items()
    ]


def _check_repeats(sheet: Sheet, rows: Indices, own: Array, used: Indices, columns: list[int], block: Block) -> None:
    _, firsts, inverse = np.unique(own, return_index=True, return_inverse=True)
    first, cells = firsts[inverse], sheet.numbers[rows][:, columns]
    differs = ~np.isclose(cells, cells[first], rtol=1e-9, atol=0, equal_nan=True).all(axis=1) & np.isin(first, used)
    for index in np.flatnonzero(differs)[:1]:
        cure = (
            "name the redshifts' column with simulator.columns.z"
            if "z" in block.constants
            else "add a column that tells them apart to both files"
        )
        raise InputError(
            f"{sheet.path}: {sheet.place(rows[first[index]])} and {sheet.place(rows[index])} are for the same place "
            f"in the data, but differ. Write each once, or {cure}.",
            sets="simulator.columns",
        )


def nearest_redshifts(own: Array, z: float, alone: bool) -> Indices:
    """Which of a simulation's redshifts give the data's `z`: that one, or up to two on each side, or none.

    A simulation and data that are each `alone` at one redshift may be a little apart.
    """
    closest = np.abs(own - z).argmin(axis=0, keepdims=True)
    if abs(own[closest[0]] - z) <= (SAME_BIN if alone else SAME_REDSHIFT):
        return np.asarray(closest)
    order = np.argsort(own)
    above = int(np.searchsorted(own[order], z))
    return order[max(above - 2, 0) : above + 2] if 0 < above < len(own) else order[:0]


def interpolate_in_z(own: Array, values: Array, z: float, block: Block) -> Array:
    """(own, ...) -> (...), by a monotone cubic. That of a positive spectrum is in log P against log(1 + z)."""
    if len(own) == 1:
        return np.asarray(values[0])
    from scipy.interpolate import PchipInterpolator

    known = np.isfinite(values).all(axis=0)
    values = np.where(known, values, 1.0)
    if is_spectrum(block) and (values > 0).all():
        return np.where(known, np.exp(PchipInterpolator(np.log1p(own), np.log(values))(np.log1p(z))), np.nan)
    return np.where(known, PchipInterpolator(own, values)(z), np.nan)
