"""Gas on a uniform periodic grid: what the built-in box, a snapshot, Nyx and a user's own code all publish.

Arrays are indexed [x, y, z]. They may have any strides and either precision, so a view of a simulation's own memory
will do, and the analysis never writes to them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

AXES = "xyz"

Region = tuple[slice, slice, slice]  # cells of the whole grid; each slice has its start, stop and step


@dataclass(frozen=True)
class Cosmology:
    hubble: float  # h
    omega_m: float
    omega_b: float
    omega_l: float | None = None  # None for a flat universe

    def expansion_rate(self, redshift: float) -> float:
        """H(z) in km/s/Mpc."""
        omega_l = 1 - self.omega_m if self.omega_l is None else self.omega_l
        curvature = 1 - self.omega_m - omega_l
        return (
            100 * self.hubble * math.sqrt((self.omega_m * (1 + redshift) + curvature) * (1 + redshift) ** 2 + omega_l)
        )


@dataclass(frozen=True)
class Block:
    """A box of cells that one rank holds, without ghost cells. The blocks of all ranks cover the grid exactly once."""

    start: tuple[int, int, int]  # where its first cell is in the whole grid, counted from 0
    density: np.ndarray
    temperature: np.ndarray  # K
    velocity: Sequence[np.ndarray | None]  # along x, y and z; None for an axis that no skewer follows


class Store(Protocol):
    """Gas in a file, of which any rank can read any part."""

    @property
    def grain(self) -> tuple[int, int, int]:
        """The shape of the pieces in which it is read most quickly."""

    @property
    def fastest(self) -> int:
        """The axis whose cells are next to each other in the file."""

    def read(self, field: str, region: Region, out: np.ndarray) -> None:
        """Fill `out` with "density", "temperature" or "velocity_x", "_y" or "_z" in the region."""


@dataclass(frozen=True)
class Gas:
    """The gas at one redshift. All but `blocks` is the same on every rank."""

    shape: tuple[int, int, int]  # cells of the whole grid
    size: tuple[float, float, float]  # comoving Mpc, without h
    redshift: float
    cosmology: Cosmology
    blocks: Sequence[Block] = ()  # this rank's, which may be none
    mean_density: float | None = None  # in the units of the density arrays; None to have it measured
    velocity_unit: float = 1.0  # of the peculiar velocity, in km/s
    momentum: bool = False  # the velocity arrays hold density × velocity, as Nyx's do
    store: Store | None = None  # in place of blocks, for gas that is read a piece at a time
    name: str = "the gas"  # for messages
    notes: tuple[str, ...] = ()  # caveats that go with every result

    def box_velocity(self, axis: int) -> float:
        """The Hubble velocity across the box, in km/s."""
        return self.size[axis] * self.cosmology.expansion_rate(self.redshift) / (1 + self.redshift)
