"""A matrix that is published with one element a row, beside the labels of its row and column."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.data.rows import SAME_REDSHIFT, Selection
from orchestrator.tables.sheet import Array, Indices, Sheet

_SAME_LABEL = 5e-3  # relative; labels are often rounded more than the table is
_PIECE = 500  # rows; a larger matrix is divided where nothing ties its parts together


class Piece(NamedTuple):
    elements: Array  # a square matrix
    kept: Indices  # its rows that belong to values in use
    places: Indices  # of those values


Found = tuple[list[Piece], str] | None  # with the layout in words; None if the file has another layout


class _Positions(NamedTuple):
    pairs: Indices  # (elements, 2), or -1 for a label that is none of the data's
    size: int
    kept: Indices
    words: str


def listed_elements(sheet: Sheet, rows: Indices, columns: Indices, selection: Selection) -> Found:
    """`i j C` or `x x' C`, perhaps after a redshift or with each x's bin edges, or `z k z' k' C`."""
    if not 3 <= len(columns) <= 12 or np.ptp(sheet.widths[rows]) > 0:
        return None
    rows, others = _rows_of_the_total(sheet, rows, columns)
    table = sheet.numbers[np.ix_(rows, columns)]
    if not np.isfinite(table[:, :2]).all():
        return None

    def pieces(found: _Positions, among: Indices, last: int, places: Indices) -> list[Piece]:
        return _scatter(sheet, among, _element_column(sheet, columns[last + 1 :]), found, places)

    everywhere = np.arange(len(selection.kept))
    for z, k in (([0, 2], [1, 3]), ([0, 1], [2, 3])) if len(columns) > 4 else ():
        if found := _at_redshifts(table[:, z], table[:, k], selection):
            return pieces(found, rows, 3, everywhere), found.words
    parts = [(p, places) for p, places in zip(selection.chosen, selection.places, strict=True) if len(places)]
    if len(columns) > 3 and all(part.redshift is not None for part, _ in parts):
        here = [np.abs(table[:, 0] - (part.redshift or 0)) <= SAME_REDSHIFT for part, _ in parts]
        each = [_positions(table[at, 1:3], selection.narrowed(p)) for at, (p, _) in zip(here, parts, strict=True)]
        if all(each):
            blocks = zip(filter(None, each), here, parts, strict=True)
            gathered = [piece for one, at, (_, places) in blocks for piece in pieces(one, rows[at], 2, places)]
            return gathered, f"{next(filter(None, each)).words}, after a redshift"
    # Each of the two labels takes `width` columns, such as a bin's centre and edges, which run through the same values.
    for width in range((len(columns) - 1) // 2, 1, -1):
        left, right = (np.unique(table[:, start : start + width], axis=0) for start in (0, width))
        if np.array_equal(left, right):
            found = _positions(table[:, [0, width]], selection) if _tells_apart(left) else None
            if found := found or _in_order(table[:, : 2 * width], selection):
                return pieces(found, rows, 2 * width - 1, everywhere), found.words + others
    if found := _positions(table[:, :2], selection):
        return pieces(found, rows, 1, everywhere), found.words + others
    return None


def _tells_apart(labels: Array) -> bool:
    return len(np.unique(labels[:, 0])) == len(labels)


def _rows_of_the_total(sheet: Sheet, rows: Indices, columns: Indices) -> tuple[Indices, str]:
    """A file may list the parts of a matrix beside their total, each under a header that differs in its last name."""
    first, last = sheet.names[columns[0]], sheet.names[columns[-1]]
    headers = {row: title for row, title in sheet.titles if first and row and title.lstrip(' "').startswith(first)}
    names = [last, *(re.split(r"[,;\t]", title.rstrip(",;\t"))[-1].strip(' "') for title in headers.values())]
    if all(name.endswith(last) for name in names):
        return rows, ""
    totals = [index for index, name in enumerate(names) if re.search(r"(?i)\btot(al)?\b", name.replace("_", " "))]
    if len(totals) != 1:
        raise InputError(f"{sheet.path} holds {len(names)} matrices, {', '.join(names)}. Keep only their total.")
    start, end = [0, *headers, len(sheet.numbers)][totals[0] : totals[0] + 2]
    return rows[(rows >= start) & (rows < end)], f', from "{names[totals[0]]}" alone of its {len(names)} matrices'


def _closest(labels: Array, own: Array) -> Indices:
    """Which of the `own` places each label is, or -1."""
    order = np.argsort(own)[: np.count_nonzero(~np.isnan(own))]
    above = np.searchsorted(own[order], labels).clip(0, len(order) - 1)
    sides = order[np.stack([np.maximum(above - 1, 0), above])]
    closest = np.where(np.abs(own[sides[0]] - labels) < np.abs(own[sides[1]] - labels), sides[0], sides[1])
    return np.where(np.isclose(labels, own[closest], rtol=_SAME_LABEL, atol=0), closest, -1)


def _positions(labels: Array, selection: Selection) -> _Positions | None:
    """The row and column that each pair of labels stands for."""
    if not len(labels) or not np.isfinite(labels).all():
        return None
    rows = selection.at_redshift
    own = next(
        (x[rows] for x in (selection.axis, selection.z) if x is not None and len(np.unique(x[rows])) == len(rows)), None
    )
    by_place = None
    if own is not None and len(np.unique(labels)) <= 10 * len(own):
        pairs, kept = _closest(labels, own), np.searchsorted(rows, selection.kept)
        by_place = _Positions(pairs, len(own), kept, "rows of two coordinates and an element")
        by_place = by_place if np.isin(kept, pairs).all() else None
    if (labels == labels.round()).all() and (start := int(labels.min())) in (0, 1):
        size = int(labels.max()) - start + 1
        if (within := selection.within(size)) is not None and len(np.unique(labels)) == size:
            return _Positions(labels.astype(np.intp) - start, size, within, f"i j C rows, counted from {start}")
    return by_place


def _at_redshifts(z: Array, k: Array, selection: Selection) -> _Positions | None:
    """The same for pairs of (z, k), which may tie redshifts together."""
    if selection.axis is None or not np.isfinite(k).all():
        return None
    pairs, rows = np.full(k.shape, -1), selection.at_redshift
    for part in selection.chosen:
        if part.redshift is not None:
            here = np.abs(z - part.redshift) <= SAME_REDSHIFT
            closest = _closest(k[here], selection.axis[part.rows])
            pairs[here] = np.where(closest < 0, -1, np.searchsorted(rows, part.rows)[closest])
    kept = np.searchsorted(rows, selection.kept)
    return (
        _Positions(pairs, len(rows), kept, "z k z' k' C rows")
        if np.isin(kept, pairs[pairs[:, 0] == pairs[:, 1]]).all()
        else None
    )


def _in_order(labels: Array, selection: Selection) -> _Positions | None:
    """Bins that the data's own axis does not tell apart, in the order in which they first appear."""
    distinct, first, inverse = np.unique(
        labels.reshape(2 * len(labels), -1), axis=0, return_index=True, return_inverse=True
    )
    kept = selection.within(len(distinct))
    if kept is None or (selection.axis is not None and _tells_apart(selection.axis[:, None])):
        return None
    rank = np.argsort(np.argsort(first))
    return _Positions(
        rank[inverse].reshape(-1, 2), len(distinct), kept, "rows of two bins, in the data's order, and an element"
    )


def _element_column(sheet: Sheet, columns: Indices) -> int:
    for word in ("cov", "tot"):
        named = [column for column in columns if word in sheet.names[column].casefold()]
        if len(named) == 1 or len(columns) == 1:
            return int((named or columns)[0])
    raise InputError(
        f"{sheet.path} has {len(columns)} columns after its indices, and no header says which is the covariance. "
        f"Keep only that one. {sheet.outline()}"
    )


def _scatter(sheet: Sheet, rows: Indices, column: int, found: _Positions, places: Indices) -> list[Piece]:
    """The listed elements as square matrices. One that is not listed equals its mirror image, or else is zero."""
    listed = (found.pairs >= 0).all(axis=1)
    rows, pairs = rows[listed], found.pairs[listed]
    sheet.finite(rows[np.isin(pairs, found.kept).all(axis=1)], [column])
    values, reach = sheet.numbers[rows, column], np.arange(found.size)
    np.maximum.at(reach, pairs[values != 0].min(axis=1), pairs[values != 0].max(axis=1))
    ends = [0]
    for last in np.flatnonzero(np.maximum.accumulate(reach) == np.arange(found.size)).tolist():
        if last - ends[-1] >= _PIECE or last + 1 == found.size:
            ends.append(last + 1)
    pieces = []
    for start, end in pairwise(ends):
        inside = ((pairs >= start) & (pairs < end)).all(axis=1)
        (i, j), matrix = (pairs[inside] - start).T, np.zeros((end - start, end - start))
        matrix[j, i] = values[inside]
        matrix[i, j] = values[inside]
        for row in rows[inside][~np.isclose(matrix[i, j], values[inside], atol=0, equal_nan=True)][:1]:
            raise InputError(
                f"{sheet.path}: the element on {sheet.place(row)} is given again with another value. "
                "If the file has a matrix for each redshift, put the redshift in its first column."
            )
        own = (found.kept >= start) & (found.kept < end)
        pieces.append(Piece(matrix, found.kept[own] - start, places[own]))
    return pieces
