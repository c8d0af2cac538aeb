"""The layouts in which a symmetric matrix is published, and the parts of it that belong to the rows in use."""

import re
from itertools import accumulate

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.covariance.elements import Found, Piece, listed_elements
from orchestrator.measurements.data.rows import Selection
from orchestrator.tables.cells import folded
from orchestrator.tables.interpolation import are_counts
from orchestrator.tables.sheet import Array, Indices, Sheet

_MOST_LABELS = 3  # columns


def find_matrices(sheet: Sheet, selection: Selection, key: str) -> tuple[list[Piece], str]:
    """The square matrices that cover the kept rows, and the layout in words."""
    rows, columns = _without_labels(sheet, selection)
    for layout in (_square, _blocks, _triangle, listed_elements, _stream):
        if found := layout(sheet, rows, columns, selection):
            return _by_names(sheet, rows, selection, *found)
    widths = sheet.widths[rows] - (sheet.numbers.shape[1] - len(columns))
    indices = sheet.numbers[np.ix_(rows, columns[:2])]
    if len(columns) == 3 < len(rows) and np.isfinite(indices).all() and (indices == indices.round()).all():
        size = int(np.ptp(indices)) + 1
        shape = f"has the i j C rows of a matrix that is {size} × {size}"
    elif widths.min() == widths.max():
        shape = f"is {len(rows)} × {widths[0]}"
    else:
        odd = int(np.flatnonzero(widths != np.bincount(widths.clip(0)).argmax())[0])
        shape = f"has {len(rows)} rows of unequal length ({sheet.place(rows[odd])} has {widths[odd]} numbers)"
    sizes = " or ".join(f"{size} × {size}" for size in dict.fromkeys((selection.total, len(selection.at_redshift))))
    several = ", a block for each redshift or a list of files with one for each" * (len(selection.chosen) > 1)
    raise InputError(
        f"{sheet.path} {shape}, which is the wrong size: {selection.describe()}, so the covariance should be {sizes}. "
        f"Check that {key} belongs to these data. It may be a square, one triangle, all the elements in order, "
        f"or rows of i j C or x x' C{several}."
    )


def _by_names(
    sheet: Sheet, rows: Indices, selection: Selection, pieces: list[Piece], words: str
) -> tuple[list[Piece], str]:
    """Puts a matrix in the data's order, if the names of the data's rows stand beside, above or below it."""
    covered = selection.covered(len(rows))
    if len(pieces) > 1 or covered is None or len(pieces[0].elements) != len(rows):
        return pieces, words
    beside = [sheet.cells(column)[-len(rows) :] for column in range(len(sheet.names)) if column not in sheet.numeric]
    around = [word for _, title in sheet.titles for word in re.findall(r"[^\s,;]+", title)]
    for names in selection.names:
        wanted = [folded(names[row]) for row in covered]
        for labels in (*beside, sheet.names, around):
            own = list(dict.fromkeys(label for label in map(folded, labels) if label in wanted))
            if len(own) == len(wanted):
                kept = np.array([own.index(name) for name in wanted])[pieces[0].kept]
                return [pieces[0]._replace(kept=kept)], f"{words}, by the names of its rows"
    return pieces, words


def _piece(sheet: Sheet, cells: Indices, kept: Indices, places: Indices | None = None) -> Piece:
    """`cells` has, for every element of the matrix, the flat index of its cell in the sheet."""
    matrix = sheet.numbers.ravel()[cells]
    if not np.isfinite(matrix).all():
        # A printed matrix leaves one triangle blank.
        empty, lower = np.isnan(matrix), np.tri(len(matrix), k=-1, dtype=bool)
        if np.array_equal(empty, lower) or np.array_equal(empty.T, lower):
            matrix = np.where(empty, matrix.T, matrix)
        for row, column in np.argwhere(~np.isfinite(matrix[np.ix_(kept, kept)]))[:1]:
            raise sheet.bad_cell(*divmod(int(cells[kept[row], kept[column]]), sheet.numbers.shape[1]))
    return Piece(matrix, kept, np.arange(len(kept)) if places is None else places)


def _cells(sheet: Sheet, rows: Indices, columns: Indices) -> Indices:
    return rows[:, None] * sheet.numbers.shape[1] + columns


def _without_labels(sheet: Sheet, selection: Selection) -> tuple[Indices, Indices]:
    """The rows and columns that are left without text, a line that gives the size, or a row of labels."""
    rows, columns = np.arange(len(sheet.numbers)), np.array(sheet.numeric, dtype=np.intp)
    if not len(columns):
        raise sheet.bad_cell(0, 0)
    first = sheet.numbers[0, : sheet.widths[0]]
    sizes = first[:2] if len(first) == 3 else first  # a third number is a code for the layout
    gives_size = len(sizes) <= 2 and all(size % 1 == 0 and selection.within(int(size)) is not None for size in sizes)
    if len(rows) > 1 and gives_size and "." not in sheet.cell(0, 0) and selection.within(len(rows)) is None:
        return rows[1:], columns
    labels = first[~np.isnan(first)]
    if len(labels) > 1 and selection.within(len(rows) - 1) is not None and _is_label(labels, selection):
        return rows[1:], columns
    return rows, columns


def _is_label(values: Array, selection: Selection) -> bool:
    """Whether these are counts, or the data's z or k, rather than elements."""
    if are_counts(values):
        return True
    rows = selection.covered(len(values))
    return rows is not None and any(
        own is not None and np.allclose(values, own[rows], rtol=0.03, atol=0) for own in (selection.z, selection.axis)
    )


def _after_labels(sheet: Sheet, rows: Indices, columns: Indices, size: int, selection: Selection) -> Indices | None:
    """The last `size` columns, if any before them are labels."""
    extra = len(columns) - size
    if 0 <= extra <= _MOST_LABELS and all(_is_label(sheet.numbers[rows, c], selection) for c in columns[:extra]):
        return columns[extra:]
    return None


def _square(sheet: Sheet, rows: Indices, columns: Indices, selection: Selection) -> Found:
    kept, words = selection.within(len(rows)), f"a {len(rows)} × {len(rows)} matrix"
    if kept is None or np.ptp(sheet.widths[rows]) > 0:
        return None
    if (elements := _after_labels(sheet, rows, columns, len(rows), selection)) is None:
        return None
    if len(rows) == 3:
        block = sheet.numbers[np.ix_(rows, elements)]
        if not np.allclose(block, block.T, equal_nan=True) and listed_elements(sheet, rows, columns, selection):
            return None
    if sheet.numbers.shape == (len(rows), len(rows)) and np.isfinite(sheet.numbers).all():
        return [Piece(sheet.numbers, kept, np.arange(len(kept)))], words  # without copies, as it may be large
    return [_piece(sheet, _cells(sheet, rows, elements), kept)], words


def _chosen_bins(bins: list[Indices], selection: Selection) -> list[tuple[int, Indices, Indices]]:
    """For each chosen redshift: which of the `bins` it is, where its kept rows are in that, and their places."""
    number_of = {int(row): number for number, rows in enumerate(bins) for row in rows}
    return [
        (number := number_of[int(part.kept[0])], np.searchsorted(bins[number], part.kept), places)
        for part, places in zip(selection.chosen, selection.places, strict=True)
        if len(places)
    ]


def _which(numbers: list[tuple[int, Indices, Indices]], count: int) -> str:
    return f"block {numbers[0][0] + 1} of {count}" if len(numbers) == 1 else f"{count} blocks, one for each redshift"


def _blocks(sheet: Sheet, rows: Indices, columns: Indices, selection: Selection) -> Found:
    """One matrix for each redshift, one below the other or side by side."""
    for bins in (bins for bins in selection.groupings if len(bins) > 1):
        sizes, numbers = list(map(len, bins)), _chosen_bins(bins, selection)
        starts = [0, *accumulate(sizes)]
        own = [slice(starts[number], starts[number + 1]) for number, _, _ in numbers]
        cells = []
        if len(rows) == starts[-1]:
            elements = _after_labels(sheet, rows, columns, max(sizes), selection)
            if elements is not None:
                fitting = [s for s in own if (sheet.widths[rows[s]] == elements[s.stop - s.start - 1] + 1).all()]
                cells = [_cells(sheet, rows[s], elements[: s.stop - s.start]) for s in fitting]
        elif set(sizes) == {len(rows)} and len(columns) == starts[-1]:
            cells = [_cells(sheet, rows, columns[s]) for s in own]
        if len(cells) == len(numbers):
            pieces = [_piece(sheet, c, kept, places) for c, (_, kept, places) in zip(cells, numbers, strict=True)]
            return pieces, _which(numbers, len(bins))
    return None


def _triangle(sheet: Sheet, rows: Indices, columns: Indices, selection: Selection) -> Found:
    size, kept = len(rows), selection.within(len(rows))
    if kept is None or len(columns) != size:
        return None
    lengths = sheet.widths[rows] - columns[0]
    row, column = np.indices((size, size))
    early, late = np.minimum(row, column), np.maximum(row, column)
    if np.array_equal(lengths, np.arange(1, size + 1)):
        half, cells = "lower", _cells(sheet, rows, columns)[late, early]
    elif np.array_equal(lengths, np.arange(size, 0, -1)):
        half, cells = "upper", _cells(sheet, rows, columns)[early, late - early]
    else:
        return None
    return [_piece(sheet, cells, kept)], f"the {half} triangle of a {size} × {size} matrix"


def _stream(sheet: Sheet, rows: Indices, columns: Indices, selection: Selection) -> Found:
    """All the elements in order, in one line, one column, or lines that were wrapped."""
    present = columns < sheet.widths[rows, None]
    cells = _cells(sheet, rows, columns)[present]
    size = round(len(cells) ** 0.5)
    if size**2 == len(cells) and (kept := selection.within(size)) is not None:
        return [_piece(sheet, cells.reshape(size, size), kept)], f"the elements of a {size} × {size} matrix, in order"
    for bins in selection.groupings:
        starts, numbers = [0, *accumulate(len(own) ** 2 for own in bins)], _chosen_bins(bins, selection)
        if starts[-1] == len(cells):
            pieces = [
                _piece(sheet, cells[starts[n] : starts[n + 1]].reshape(len(bins[n]), -1), kept, places)
                for n, kept, places in numbers
            ]
            return pieces, f"the elements of {_which(numbers, len(bins))}"
    return None
