"""A campaign's data, from its [data] tables to blocks and a covariance, with an account of how they were read."""

import keyword
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.errors import InputError
from orchestrator.measurements.account import Account
from orchestrator.measurements.covariance.covariance import total_covariance
from orchestrator.measurements.data.columns import report_unused_columns
from orchestrator.measurements.data.rows import z_listing
from orchestrator.measurements.data.values import Source, Values, file_source, inline_source, values_in_use
from orchestrator.measurements.keys import MAX_VALUES, Data
from orchestrator.settings.releases import LATEST, RULES, Release, Rules
from orchestrator.tables.headings import heading, without_unit
from orchestrator.tables.sheet import Array


def read_dataset(tables: Sequence[Data], release: Release = LATEST) -> tuple[Dataset, list[str], list[str]]:
    """The data of a campaign file's tables, which are independent, notes on how they were read, and doubts."""
    account = Account()
    blocks: list[Block] = []
    squares: list[Array] = []
    for number, data in enumerate(tables):
        room = MAX_VALUES - sum(map(len, squares))
        try:
            with np.errstate(all="ignore"):  # whatever overflows is refused with the covariance
                for values, covariance in _read_table(data, room, account, RULES[release]):
                    blocks += _blocks(values, data, number, _name(data, values, number, len(tables)))
                    squares += covariance
        except InputError as error:
            if len(tables) == 1:
                raise
            raise InputError(f"data[{number + 1}]{f' ({data.name})' * bool(data.name)}: {error}") from None
    dataset = Dataset(_with_distinct_labels(_without_empty(blocks)), Covariance.of_blocks(squares))
    return dataset, account.notes, list(dict.fromkeys(account.doubts))


def _read_table(data: Data, room: int, account: Account, rules: Rules) -> Iterator[tuple[Values, list[Array]]]:
    """Each file's values and their covariance. There is `room` for so many values."""
    sources = [file_source(path, data, n, account, rules) for n, path in enumerate(data.files)] or [inline_source(data)]
    redshifts = _redshifts(sources, data, account)

    def key_at(key: str, z: float | None) -> Any:
        given = getattr(data, key)
        if not isinstance(given, list):
            return given
        if len(given) != len(redshifts):
            raise InputError(
                f"data.{key} has {len(given)} entries, and there {'is' if len(redshifts) == 1 else 'are'} "
                f"{len(redshifts)} redshift{'s' * (len(redshifts) != 1)}. Give one for each, or one for all."
            )
        return given[redshifts.index(z)]

    def matrix_file(number: int, z: float | None) -> Path:
        return data.matrix_files[number] if len(sources) > 1 else key_at("covariance", z)

    for number, source in enumerate(sources):
        if not source.chosen:
            continue
        values = values_in_use(source, data, key_at, account)
        if len(values.written) > room:
            count = f"{len(values.written)} values" + f" beside {MAX_VALUES - room} others" * (room < MAX_VALUES)
            raise InputError(f"{source.name} has {count}, and the limit is {MAX_VALUES}. Bin them, or cut them.")
        room -= len(values.written)
        if values.table:
            report_unused_columns(values.table, data, values.selection.kept, account)
        if (np.diff(values.selection.kept) < 0).any():
            account.doubts.append(
                f"{Path(source.name).name} mixes its redshifts, and its rows are regrouped by redshift. Outputs "
                "without coordinates must follow that order, which `fewsim check` shows."
            )
        yield values, total_covariance(data, values, partial(matrix_file, number), key_at, account)


def _redshifts(sources: list[Source], data: Data, account: Account) -> list[float | None]:
    """Those to which the entries of a list belong: as data.redshift lists them, or else as the files have them."""
    used = list(dict.fromkeys(z for source in sources for z, _ in source.chosen))
    if not used:
        raise InputError("data.z_min and data.z_max leave none of the redshifts. Widen them.")
    if not isinstance(data.redshift, list):
        return used
    if (data.z_min, data.z_max) == (None, None) and (absent := [z for z in data.redshift if z not in used]):
        raise InputError(f"data.redshift: no file has rows at z = {z_listing(absent)}. Correct it.")
    if len(sources) == 1 and used != [z for z in data.redshift if z in used]:
        account.doubts.append(
            "data.redshift is in another order than the file. The data keep the file's, which outputs without "
            "coordinates must follow."
        )
    return list(data.redshift)


def _name(data: Data, values: Values, number: int, tables: int) -> str:
    """What a block's label calls its data set. Files that are one for each redshift need no names."""
    several = len(data.files) > 1 and values.selection.chosen[0].redshift is None
    file = values.sheet.path.stem if values.sheet else ""
    if data.name or tables == 1:
        return ", ".join(filter(None, [data.name, file * several]))
    return data.measured or file or f"data {number + 1}"


def _blocks(values: Values, data: Data, source: int, name: str) -> Iterator[Block]:
    final, (axis, aliases) = values.written * values.scale, _axis(values, data)
    columns, texts, headings = _other_columns(values)
    for part, places in zip(values.selection.chosen, values.selection.places, strict=True):
        if data.measured and len(places) > 1:
            raise InputError(
                f"data.measured: there are {len(places)} values at z = {part.redshift:g}, and a simulation measures "
                f"{data.measured} once at each. Choose with data.where, or give each set a [[data]] table."
            )
        coordinates: dict[str, float | list[float]] = {} if part.redshift is None else {"z": part.redshift}
        own = {key: _cells(cells[part.kept]) for key, cells in columns.items() if key not in (*coordinates, axis)}
        if values.places is not None:
            coordinates[axis] = values.places[places].tolist()
            own |= {alias: _cells(values.places[places]) for alias in aliases}
        label = ", ".join(filter(None, [name, "" if part.redshift is None else f"z = {part.redshift:g}"]))
        tags = {key: [cells[place] for place in places] for key, cells in texts.items()}
        skipped = np.flatnonzero(~np.isin(part.offered, part.kept)).tolist()
        yield Block(label, coordinates, final[places].tolist(), source, data.measured, own, tags, headings, skipped)


def _axis(values: Values, data: Data) -> tuple[str, list[str]]:
    """The axis's name, and its other names in formulas. Only a flux power's is called k."""
    if values.is_flux_power:
        return "k", []
    table = values.table
    if data.k is not None or (table and table.k is not None):
        return "wavenumber", ["k"]
    written = table.sheet.names[table.x] if table and table.x is not None else ""
    name = _identifier(written) or "x"
    if heading(written).role == "z":
        name = "z" if values.selection.chosen[0].redshift is None else "x"
    elif data.columns.z is not None and table and table.z is None:
        name = "z"
    aliases = ["x"] * (data.columns.x is not None and name != "x")
    return ("wavenumber", ["k", *aliases]) if name == "k" else (name, aliases)


def _other_columns(values: Values) -> tuple[dict[str, Array], dict[str, list[str]], dict[str, str]]:
    """The numbers of every row by name, the text of the rows in use by name, and the headings of axis and values."""
    if (table := values.table) is None:
        return {}, {}, {}
    sheet = table.sheet
    names = [_identifier(name) for name in sheet.names]
    others = [c for c, name in enumerate(names) if name and names.count(name) == 1]
    others = [c for c in others if c not in (table.z, table.k, table.x, table.value, *table.errors, *table.reserved)]
    numeric = set(sheet.numeric)
    columns = {names[c]: c for c in others if c in numeric and names[c] not in ("z", "k")} | table.named
    if table.z is not None:
        columns["z"] = table.z
    texts = {sheet.names[c]: [sheet.cell(row, c) for row in values.selection.kept] for c in others if c not in numeric}
    if table.dated and table.x is not None:
        texts[sheet.names[table.x]] = [sheet.cell(row, table.x) for row in values.selection.kept]
    headings = {"value": sheet.names[table.value], "x": "" if table.axis is None else sheet.names[table.axis]}
    numbers = {name: np.where(sheet.absent(c), np.nan, sheet.numbers[:, c]) for name, c in columns.items()}
    return numbers, texts, {key: name for key, name in headings.items() if name}


def _identifier(name: str) -> str:
    """A column's name as a formula can write it. In a formula y is the simulated value, so no column has that name."""
    word = re.sub(r"\W+", "_", without_unit(name)).strip("_")
    return f"{word}_" if word == "y" or keyword.iskeyword(word) else word if word.isidentifier() else ""


def _cells(numbers: Array) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers.tolist()]


def _without_empty(blocks: list[Block]) -> list[Block]:
    """A block whose rows are all skipped leaves their places to the next, or else to the last."""
    kept: list[Block] = []
    waiting = 0
    for block in blocks:
        if block.values:
            kept.append(replace(block, skipped=[*range(waiting), *(waiting + place for place in block.skipped)]))
        waiting = 0 if block.values else waiting + len(block.skipped)
    end = len(kept[-1].values) + len(kept[-1].skipped)
    return [*kept[:-1], replace(kept[-1], skipped=[*kept[-1].skipped, *range(end, end + waiting)])]


def _with_distinct_labels(blocks: list[Block]) -> list[Block]:
    counts, seen = Counter(block.label for block in blocks), Counter[str]()
    labelled = []
    for block in blocks:
        seen[block.label] += 1
        labelled.append(
            replace(block, label=f"{block.label} ({seen[block.label]})") if counts[block.label] > 1 else block
        )
    return labelled
