"""Which rows of a measurement's table are used: those of the chosen redshifts, within the cuts, and not skipped."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import InputError
from orchestrator.measurements.keys import Data
from orchestrator.tables.interpolation import is_monotonic
from orchestrator.tables.sheet import Array, Indices, Sheet, listing
from orchestrator.tables.text_table import STATED_REDSHIFT

SAME_REDSHIFT = 1e-3
SAME_BIN = 0.1  # a title may give a bin's centre where the user gives its mean


@dataclass(frozen=True)
class Bin:
    """The rows of one redshift, or all the rows of data that have none."""

    redshift: float | None
    rows: Indices
    offered: Indices  # those within the cuts, for which a simulator may return outputs
    kept: Indices  # those of them that are not skipped


@dataclass(frozen=True)
class Selection:
    """Rows of the data's table, by which the rows of a covariance or of a file of errors are found."""

    total: int
    bins: list[Indices]  # the rows of each of the table's redshifts, in the file's order
    chosen: list[Bin]
    z: Array | None = None  # of every row
    axis: Array | None = None  # k or x of every row, as written
    names: list[list[str]] = field(default_factory=list)  # each column of text

    @cached_property
    def kept(self) -> Indices:
        """The rows in use, redshift after redshift."""
        return np.concatenate([part.kept for part in self.chosen])

    @cached_property
    def at_redshift(self) -> Indices:
        return np.sort(np.concatenate([part.rows for part in self.chosen]))

    @property
    def places(self) -> list[Indices]:
        """Where the rows of each chosen redshift are among `kept`."""
        return [np.arange(*ends) for ends in pairwise(accumulate((len(p.kept) for p in self.chosen), initial=0))]

    @property
    def groupings(self) -> list[list[Indices]]:
        """The sets of rows that another file may cover, by redshift: those of the table, and fewer and fewer."""
        return [self.bins, *([getattr(part, rows) for part in self.chosen] for rows in ("rows", "offered", "kept"))]

    def covered(self, size: int) -> Indices | None:
        """The rows that a file of `size` rows stands for."""
        if size == self.total:
            return np.arange(size)
        return next((np.sort(np.concatenate(rows)) for rows in self.groupings if sum(map(len, rows)) == size), None)

    def within(self, size: int) -> Indices | None:
        """Where the kept rows are among those."""
        rows = self.covered(size)
        return None if rows is None else np.searchsorted(rows, self.kept)

    def narrowed(self, part: Bin) -> Self:
        return replace(self, chosen=[part])

    def describe(self) -> str:
        if len(self.at_redshift) == self.total:
            return f"the data have {self.total} rows" + f", at {len(self.bins)} redshifts" * (len(self.bins) > 1)
        redshifts = [f"{part.redshift:g}" for part in self.chosen if part.redshift is not None]
        which = f"at z = {listing(redshifts)}" if redshifts else "chosen"
        return f"the data have {self.total} rows, {len(self.at_redshift)} of them {which}"


def skipped_rows(data: Data, total: int, source: str) -> NDArray[np.bool_]:
    """Whether data.skip names each row by its number."""
    skipped = np.zeros(total, bool)
    for given in data.skip:
        if given != "missing":
            first, last = sorted(int(str(given).split("-")[end]) for end in (0, -1))
            if last > total:
                raise InputError(f"data.skip: {source} has no row {last}, only {total}. Rows count from 1.")
            skipped[first - 1 : last] = True
    return skipped


def row_redshifts(sheet: Sheet, column: int | None, k: int | None) -> Array | None:
    """Each row's redshift, or NaN: from its column, or else from titles such as "z = 4.2" above blocks of rows."""
    if column is not None:
        stated = np.flatnonzero(~np.isnan(sheet.numbers[:, column]))
        blank = np.setdiff1d(np.arange(len(sheet.numbers)), stated)
        # A printed table gives each redshift once, on its first row.
        once = len(stated) and stated[0] == 0 and len(np.unique(sheet.numbers[stated, column])) == len(stated)
        if not (once and len(blank) >= len(stated) and not any(sheet.cell(int(row), column) for row in blank)):
            return sheet.numbers[:, column]
        starts = dict(zip(stated.tolist(), sheet.column(column, stated).tolist(), strict=True))
    else:
        starts = {row: z[0] for row, title in sheet.titles if len(z := _stated(title)) == 1}
        starts.pop(len(sheet.numbers), None)
        # Unless k starts again, a line that names a redshift is a remark and not the title of a block.
        if 0 not in starts or len(starts) < 2 or (k is not None and is_monotonic(sheet.numbers[:, k])):
            return None
    return np.repeat(list(starts.values()), np.diff([*starts, len(sheet.numbers)]))


def redshift_bins(z: Array, rows: Indices) -> list[Indices]:
    """Those rows by redshift, in the order in which the redshifts first appear."""
    order = rows[np.argsort(z[rows], kind="stable")]
    bins = np.split(order, np.flatnonzero(np.diff(z[order]) > SAME_REDSHIFT) + 1)
    return sorted(map(np.sort, bins), key=lambda rows: rows[0])


def z_listing(redshifts: Array | list[float]) -> str:
    return listing([f"{redshift:.5g}" for redshift in np.sort(redshifts)[:30]])


def choose_redshifts(own: list[float], data: Data, source: str, whole: bool) -> dict[int, float]:
    """Which of a table's redshifts are wanted, and under what number. If `whole`, it must have all that are listed."""
    if data.redshift is None and len(own) > 1 and data.measured is data.z_min is data.z_max is None:
        raise InputError(
            f"{source} has several redshifts, {z_listing(own)}. Choose one with data.redshift, or list several "
            'there, or set it to "all".'
        )
    if data.redshift is None or data.redshift == "all":
        return {index: round(z, 5) for index, z in enumerate(own)}
    chosen: dict[int, float] = {}
    wanted = data.redshift if isinstance(data.redshift, list) else [data.redshift]
    for z in wanted:
        closest = int(np.abs(np.array(own) - z).argmin())
        if abs(own[closest] - z) <= SAME_REDSHIFT:
            chosen[closest] = z
        elif whole or (z == wanted[-1] and not chosen):
            raise InputError(f"{source} has no rows at z = {z:g}, only at {z_listing(own)}. Correct data.redshift.")
    return dict(sorted(chosen.items()))


def within_redshift_cuts(z: float, data: Data) -> bool:
    return (data.z_min is None or z >= data.z_min - SAME_REDSHIFT) and (
        data.z_max is None or z <= data.z_max + SAME_REDSHIFT
    )


def title_redshift(sheet: Sheet) -> float | None:
    """The redshift that the lines above the rows give for the whole table, if they agree on one."""
    stated = [z for row, title in sheet.titles if row == 0 for z in _stated(title)]
    return stated[0] if stated and max(stated) - min(stated) < SAME_BIN else None


def _stated(title: str) -> list[float]:
    return [float(match.replace(",", ".")) for match in STATED_REDSHIFT.findall(title)]
