"""Tables of models and suites of snapshots: a column for each parameter, and rows for each simulation."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError
from orchestrator.tables.cells import SPACE, folded, number
from orchestrator.tables.formats import read_sheet
from orchestrator.tables.header import find_header
from orchestrator.tables.headings import is_label, same_name, without_unit
from orchestrator.tables.interpolation import are_counts
from orchestrator.tables.sheet import Indices, Sheet, listing

MAX_MODELS = 100_000

Key = tuple[str | None, tuple[float, ...]]  # a fidelity and a point


def read_with_header(
    path: Path, names: Sequence[str], is_output: Callable[[str], object] = lambda name: False, required: bool = True
) -> Sheet:
    """The header is the line that has one of `names`, or the name of an output."""

    def letters(name: str) -> str:
        return re.sub(r"[\W_]", "", name.casefold())

    wanted = set(map(letters, names)) - {""}

    def known(name: str) -> bool:
        return bool({letters(name), letters(without_unit(name))} & wanted or is_output(name))

    sheet = read_sheet(path, known, wanted=names)
    if len(sheet.numbers) > MAX_MODELS:
        raise InputError(f"{path} has {len(sheet.numbers):,} rows, and the limit is {MAX_MODELS:,}. Thin it out.")
    if not sheet.has_header and (are_counts(sheet.numbers[:, 0]) or 0 not in sheet.numeric):
        # R, and many a script, leave the column that numbers or names the rows out of the header.
        above, count = [title for row, title in sheet.titles if row == 0], len(sheet.names) - 1
        found, _ = find_header(above, SPACE, lambda cells: cells if len(cells) == count else None, known)
        doubt = f"{path.name}: the header is one name short, so the first column is taken to label the rows."
        sheet = replace(sheet, names=["", *found], doubts=[*sheet.doubts, doubt]) if found else sheet
    if not sheet.has_header and required:
        raise InputError(
            f"{path} has no header that fits its {len(sheet.names)} columns. "
            f"Add a line that names each of them, with {listing(names)} among the names. {sheet.outline()}"
        )
    return sheet


def side_by_side(design: Sheet, outputs: Sheet) -> Sheet:
    """A table of outputs with the parameters of each row, found by a column that labels the runs in both, or by row."""

    def labels(sheet: Sheet) -> dict[int, list[str]]:
        columns = [
            c for c, name in enumerate(sheet.names) if c not in sheet.numeric or is_label(name) or design.named(name)
        ]
        return {
            c: [folded(cell) if number(cell) is None else str(number(cell)) for cell in sheet.cells(c)] for c in columns
        }

    ours = {column: cells for column, cells in labels(design).items() if len(set(cells)) == len(cells)}
    theirs, doubts = labels(outputs), [*design.doubts, *outputs.doubts]
    pairs = [(a, b) for a in ours for b in theirs if set(ours[a]) & set(theirs[b])]
    named = [(a, b) for a, b in pairs if same_name(design.names[a], outputs.names[b])]
    if pairs := named or [(a, b) for a, b in pairs if b not in outputs.numeric or set(ours[a]) == set(theirs[b])]:
        a, b = min(pairs, key=lambda pair: pair[0] in design.numeric)
        place, how = {cell: row for row, cell in enumerate(ours[a])}, f"by column {outputs.label(b)}"
        for row in (row for row, cell in enumerate(theirs[b]) if cell not in place):
            raise InputError(f'{design.path} has no run "{outputs.cell(row, b)}", as {outputs.path} has. Add it.')
        rows, kept = [place[cell] for cell in theirs[b]], [c for c in range(len(outputs.names)) if c != b]
        if lacking := len(place) - len(set(rows)):
            doubts.append(f"{outputs.path.name} lacks {lacking} of the runs in {design.path.name}, which are left out.")
    elif len(design.numbers) == len(outputs.numbers):
        rows, kept, how = list(range(len(design.numbers))), list(range(len(outputs.names))), "row by row"
        if theirs:
            doubts.append(
                f"{outputs.path.name} labels its runs otherwise than {design.path.name}, and is joined {how}."
            )
    else:
        raise InputError(
            f"{design.path} has {len(design.numbers)} rows and {outputs.path} has {len(outputs.numbers)}. "
            "Give both a column of one name that labels the runs."
        )
    width = len(design.names)

    def cell(row: int | np.intp, column: int) -> str:
        return design.cell(rows[row], column) if column < width else outputs.cell(row, kept[column - width])

    return replace(
        outputs,
        numbers=np.hstack([design.numbers[rows], outputs.numbers[:, kept]]),
        names=[*design.names, *(outputs.names[c] if outputs.has_header else f"y{n}" for n, c in enumerate(kept, 1))],
        cell=cell,
        notes=[*outputs.notes, f"{outputs.path.name} is joined to {design.path.name} {how}."],
        doubts=doubts,
    )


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
                    f"{' If they differ only by chance, number them in a column called seed.' * (what == 'outputs')}"
                    f"{levels}"
                )
    note = f"{sheet.path.name}: rows that repeat another are left out, {total - len(groups)} in all."
    if total > len(groups) and note not in notes:
        notes.append(note)
    return starts
