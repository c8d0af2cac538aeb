"""Tables of models and suites of snapshots: a column for each parameter, and rows for each simulation."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError
from orchestrator.tables.formats import read_sheet
from orchestrator.tables.headings import without_unit
from orchestrator.tables.sheet import Indices, Sheet, listing

MAX_MODELS = 100_000

Key = tuple[str | None, tuple[float, ...]]  # a fidelity and a point


def read_with_header(
    path: Path, names: Sequence[str], is_output: Callable[[str], object] = lambda name: False
) -> Sheet:
    """The header is the line that has one of `names`, or the name of an output."""

    def letters(name: str) -> str:
        return re.sub(r"[\W_]", "", name.casefold())

    wanted = set(map(letters, names)) - {""}

    def known(name: str) -> bool:
        return bool({letters(name), letters(without_unit(name))} & wanted or is_output(name))

    sheet = read_sheet(path, known)
    if len(sheet.numbers) > MAX_MODELS:
        raise InputError(f"{path} has {len(sheet.numbers):,} rows, and the limit is {MAX_MODELS:,}. Thin it out.")
    if not sheet.has_header:
        raise InputError(
            f"{path} has no header that fits its {len(sheet.names)} columns. "
            f"Add a line that names each of them, with {listing(names)} among the names. {sheet.outline()}"
        )
    return sheet


def fidelity_rows(
    sheet: Sheet,
    rows: Indices,
    free: Sequence[int],
    fidelities: Sequence[str],
    notes: list[str],
    doubts: list[str],
    required: bool = True,
) -> tuple[Indices, list[str] | None, int | None]:
    """Those of the rows that have one of the `fidelities`, the fidelity of each, and the column that gives it."""
    column = next((column for column in sheet.named("fidelity") if column in free), None)
    if column is None:
        return rows, None, None
    written = list(dict.fromkeys(sheet.cell(row, column) for row in rows))
    if not fidelities:
        if len(written) > 1:
            doubts.append(
                f"{sheet.path.name}: column {sheet.label(column)} is not applied, so all rows count alike. If it mixes "
                f"the fidelities {listing(written[:8])}, list those to use under [fidelities], with the truth last."
            )
            return rows, None, None
        return rows, None, column
    levels = np.full(len(rows), "", dtype=object)
    for name in fidelities:
        levels[sheet.holds(rows, column, [name])] = name
        if required and name not in levels:
            raise InputError(f"fidelities.{name}: {sheet.path} has no such rows, only {listing(written[:8])}.")
    if unlisted := list(dict.fromkeys(sheet.cell(row, column) for row in rows[levels == ""])):
        count = np.count_nonzero(levels == "")
        notes.append(f"{sheet.path.name}: {count} rows are left out, since [fidelities] lacks {listing(unlisted[:8])}.")
    return rows[levels != ""], levels[levels != ""].tolist(), column


def rows_by_key(sheet: Sheet, rows: Indices, parameters: list[int], levels: list[str] | None) -> dict[Key, Indices]:
    groups: dict[Key, list[int]] = defaultdict(list)
    points = sheet.finite(rows, parameters).tolist()
    for index, row in enumerate(rows):
        groups[levels[index] if levels else None, tuple(points[index])].append(row)
    return {key: np.array(own) for key, own in groups.items()}


def one_row_each(
    sheet: Sheet, groups: list[Indices], results: Sequence[object], what: str, notes: list[str]
) -> list[int]:
    """Where each group's first row is among the `results`, which are of all the groups' rows and must agree in each."""
    *starts, total = accumulate(map(len, groups), initial=0)
    for start, rows in zip(starts, groups, strict=True):
        for index in range(1, len(rows)):
            if results[start + index] != results[start]:
                levels = " If it mixes fidelities, list them under [fidelities]." * bool(sheet.named("fidelity"))
                raise InputError(
                    f"{sheet.path}: {sheet.place(rows[0])} and {sheet.place(rows[index])} have the same parameters "
                    f"but different {what}. Add the parameter in which they differ to [parameters], or keep only one."
                    f"{levels}"
                )
    note = f"{sheet.path.name}: rows that repeat another are left out, {total - len(groups)} in all."
    if total > len(groups) and note not in notes:
        notes.append(note)
    return starts
