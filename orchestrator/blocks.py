"""Data as every part of a campaign sees them: blocks of values at named coordinates, and their covariance.

`status` reads them, so only the methods that deal in arrays import NumPy.
"""

import base64
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, Self, TypeVar

if TYPE_CHECKING:
    import numpy as np

_Output = TypeVar("_Output")


@dataclass(frozen=True)
class Block:
    """Values that belong together, such as one spectrum or one time series."""

    label: str
    coordinates: dict[str, float | list[float]]  # each is one number for the whole block, or one for each value
    values: list[float]
    source: int = 0  # which of the campaign file's [[data]] tables it comes from
    measured: str | None = None  # the quantity that a simulation measures for it, if that is not its main output
    columns: dict[str, list[float | None]] = field(default_factory=dict)  # the table's other numbers, by name
    tags: dict[str, list[str]] = field(default_factory=dict)  # its columns of text, by which outputs may be matched
    headings: dict[str, str] = field(default_factory=dict)  # what it calls the "value" and the axis, "x", with units
    skipped: list[int] = field(default_factory=list)  # where the rows that the user leaves out would stand

    @property
    def constants(self) -> dict[str, float]:
        """The coordinates that all the values share."""
        return {name: place for name, place in self.coordinates.items() if not isinstance(place, list)}

    @property
    def dated(self) -> bool:
        """Whether the axis is a column of dates. It then counts days since 1970, and `tags` has them as written."""
        return bool(self.axes) and self.headings.get("x") in self.tags

    @property
    def axes(self) -> dict[str, list[float]]:
        """The coordinates along which the values lie."""
        return {name: place for name, place in self.coordinates.items() if isinstance(place, list)}


@dataclass(frozen=True, eq=False)
class Covariance:
    """A symmetric matrix, exactly, in skyline form: each row from its first nonzero entry up to the diagonal.

    So independent errors take no room beyond their variances, and independent blocks only their own triangles.
    """

    variances: list[float]
    widths: list[int] = field(default_factory=list)  # of each row, left of the diagonal; empty if all are 0
    entries: str = ""  # those, row by row, as little-endian doubles, compressed with zlib, in base 64

    @classmethod
    def of(cls, matrix: "np.ndarray | list[list[float]]") -> Self:
        return cls.of_blocks([matrix])

    @classmethod
    def of_blocks(cls, matrices: "Iterable[np.ndarray | list[list[float]]]") -> Self:
        """The matrix that has these along its diagonal."""
        variances, widths, packer, packed = [], [], zlib.compressobj(1), []
        for matrix in matrices:
            for i, row in enumerate(matrix):
                left = struct.pack(f"<{i}d", *row[:i]) if isinstance(row, list) else row[:i].astype("<f8").tobytes()
                widths.append(math.ceil(len(left.lstrip(b"\0")) / 8))
                packed.append(packer.compress(left[8 * (i - widths[-1]) :]))
                variances.append(float(row[i]))
        if not any(widths):
            return cls(variances)
        return cls(variances, widths, base64.b64encode(b"".join([*packed, packer.flush()])).decode())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Covariance) or (self.variances, self.widths) != (other.variances, other.widths):
            return False
        # Two builds of zlib may pack the same numbers differently.
        return self.entries == other.entries or self._unpacked() == other._unpacked()

    @property
    def correlated(self) -> bool:
        return bool(self.widths)

    def blocks(self) -> Iterator["np.ndarray"]:
        """The smallest square matrices along the diagonal that hold all the nonzero entries, in order."""
        import numpy as np

        starts = [i - width for i, width in enumerate(self.widths or [0] * len(self.variances))]
        reach = list(accumulate(reversed(starts), min))[::-1]  # the first column that this row or a later one touches
        lefts = self._left_of_diagonal()
        for start, end in pairwise([*(i for i, first in enumerate(reach) if first == i), len(reach)]):
            matrix = np.diag(np.array(self.variances[start:end], dtype=float))
            for i, (_, left) in zip(range(end - start), lefts, strict=False):
                matrix[i, i - len(left) // 8 : i] = matrix[i - len(left) // 8 : i, i] = np.frombuffer(left, "<f8")
            yield matrix

    def rows(self) -> list[list[float]]:
        """The whole matrix."""
        rows = [[0.0] * len(self.variances) for _ in self.variances]
        for i, variance in enumerate(self.variances):
            rows[i][i] = variance
        for i, left in self._left_of_diagonal():
            for j, (entry,) in enumerate(struct.iter_unpack("<d", left), start=i - len(left) // 8):
                rows[i][j] = rows[j][i] = entry
        return rows

    def _unpacked(self) -> bytes:
        return zlib.decompress(base64.b64decode(self.entries)) if self.entries else b""

    def _left_of_diagonal(self) -> Iterator[tuple[int, bytes]]:
        """Each row's number, and its stored entries as doubles."""
        content, start = self._unpacked(), 0
        for i, width in enumerate(self.widths):
            yield i, content[start : (start := start + 8 * width)]


@dataclass(frozen=True)
class Dataset:
    """All of a campaign's data. A simulation has an output for each value, block after block."""

    blocks: list[Block]
    covariance: Covariance  # of all the values, so it may tie blocks together

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        blocks, covariance = [Block(**block) for block in fields["blocks"]], Covariance(**fields["covariance"])
        typed: dict[str, Any] = {"blocks": blocks, "covariance": covariance}
        return cls(**fields | typed)  # so that a key that is not known is refused

    def to_json(self) -> dict[str, Any]:
        """A block's fields are left out where they have their defaults."""
        defaults = vars(Block("", {}, []))
        needed = ("label", "coordinates", "values")
        blocks = [{key: x for key, x in vars(b).items() if key in needed or x != defaults[key]} for b in self.blocks]
        return {"blocks": blocks, "covariance": vars(self.covariance)}

    def __len__(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    @property
    def values(self) -> list[float]:
        return [value for block in self.blocks for value in block.values]

    @property
    def slices(self) -> list[slice]:
        """Where each block's values are among all."""
        return [slice(*ends) for ends in pairwise(accumulate((len(b.values) for b in self.blocks), initial=0))]

    @property
    def skipped(self) -> list[int]:
        """Where the rows that the user leaves out would stand among all."""
        starts = accumulate((len(block.values) + len(block.skipped) for block in self.blocks), initial=0)
        return [start + place for start, block in zip(starts, self.blocks, strict=False) for place in block.skipped]

    @property
    def redshifts(self) -> list[float]:
        """Those of the blocks, each once, in their order."""
        return list(dict.fromkeys(block.constants["z"] for block in self.blocks if "z" in block.constants))

    def columns(self) -> dict[str, list[float]]:
        """The coordinates and the named columns, with an entry for each value, which is NaN where it has none."""
        columns: dict[str, list[float]] = {}
        for block, rows in zip(self.blocks, self.slices, strict=True):
            for name, given in (block.columns | block.coordinates).items():
                cells = given if isinstance(given, list) else [given] * len(block.values)
                columns.setdefault(name, [math.nan] * len(self))[rows] = [math.nan if x is None else x for x in cells]
        return columns

    @property
    def output_sizes(self) -> tuple[int, int]:
        """How many outputs a simulation may return: one for each value, or for the skipped rows too."""
        return len(self), len(self) + len(self.skipped)

    def select(self, row: Sequence[_Output]) -> list[_Output]:
        """The outputs that belong to the values, from a row that may also have those of the skipped rows."""
        if len(row) == len(self):
            return list(row)
        if len(row) != len(self) + len(self.skipped):
            also = f", or {len(self) + len(self.skipped)} with the rows that are skipped" if self.skipped else ""
            raise ValueError(f"there are {len(row)} outputs, but the data have {len(self)} values{also}")
        skipped = set(self.skipped)
        return [output for place, output in enumerate(row) if place not in skipped]

    @property
    def errors(self) -> list[float]:
        return [math.sqrt(variance) for variance in self.covariance.variances]

    @property
    def constants(self) -> dict[str, float]:
        """The coordinates that all the values share."""
        first, *others = (block.constants for block in self.blocks)
        return {name: place for name, place in first.items() if all(other.get(name) == place for other in others)}

    @property
    def axes(self) -> dict[str, list[float]]:
        """The coordinates along which the values of every block lie, with an entry for each value."""
        shared = [name for name in self.blocks[0].axes if all(name in block.axes for block in self.blocks)]
        return {name: [place for block in self.blocks for place in block.axes[name]] for name in shared}

    @property
    def axis(self) -> list[float] | None:
        """The first of `axes`, if there is one."""
        return next(iter(self.axes.values()), None)


@dataclass(frozen=True)
class Labels:
    """How data are shown."""

    columns: tuple[str, str]  # the headings of the axis and the values in a table
    plot_axes: tuple[str, str]  # the same in a figure, where the values are multiplied by `factors`
    factors: list[float]
