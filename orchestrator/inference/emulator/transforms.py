"""The scales on which inputs and outputs are emulated."""

from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.space import Box, Space
from orchestrator.inference.tuning import Tuning

POWERS = (1.0, 0.5, 0.0)  # an output as it is, its square root, or its logarithm


@dataclass(frozen=True)
class InputScaling:
    """Coordinates that span 0 to 1 over the bounds and the simulations, logarithmic for a positive parameter.

    A periodic parameter has two, its cosine in its own place and its sine after all the others, and so has no seam.
    """

    box: Box
    positive: Mask
    low: Array
    width: Array
    periodic: Mask

    @classmethod
    def around(cls, space: Space, unit: Array, local: bool = False) -> "InputScaling":
        """A `local` one spans only the simulations, with a margin."""
        corners = space.spread(np.array([[0.0], [1.0]]))
        if local:
            margin = np.maximum(
                Tuning.window_margin * np.ptp(unit, axis=0), Tuning.least_window + space.steps(unit).max(axis=0)
            )
            corners = np.clip([unit.min(axis=0) - margin, unit.max(axis=0) + margin], *corners)
        points = space.box.from_unit(np.vstack([unit, corners]))
        positive = (points > 0).all(axis=0) & (space.low > 0) & ~space.periodic
        straight = np.log(points, out=points, where=positive)
        return cls(space.box, positive, straight.min(axis=0), np.ptp(straight, axis=0), space.periodic)

    def __call__(self, unit: Array) -> Array:
        points = self.box.from_unit(unit)
        straight = np.where(self.positive, np.log(np.maximum(points, 1e-300)), points)
        scaled = np.clip((straight - self.low) / self.width, -8, 9)
        if not self.periodic.any():
            return scaled
        angles = 2 * np.pi * unit[..., self.periodic]
        scaled[..., self.periodic] = (1 + np.cos(angles)) / 2
        return np.concatenate([scaled, (1 + np.sin(angles)) / 2], axis=-1)

    @property
    def owners(self) -> Indices:
        """The parameter that each coordinate belongs to."""
        return np.concatenate([np.arange(len(self.periodic)), np.flatnonzero(self.periodic)])

    def exponent_prior(self) -> tuple[Array, Array]:
        """Mean and width of the warps' exponents. One of 0 keeps the logarithm, and one of `width` undoes it."""
        span = np.where(self.positive, np.minimum(self.width, 30), 0.0)
        power = np.where(self.box.logarithmic, Tuning.log_uniform_warp, np.interp(span, *Tuning.flat_warp))
        least, growth, most = Tuning.warp_widths
        return (power * span)[self.owners], np.hypot(np.minimum(growth * span, most), least)[self.owners]


@dataclass(frozen=True)
class PowerTransform:
    """z = (sign·y + offset)^power for each output, where power 0 means the logarithm. All fields are (q,)."""

    powers: Array
    signs: Array
    offsets: Array

    @classmethod
    def identity(cls, size: int) -> "PowerTransform":
        return cls(np.ones(size), np.ones(size), np.zeros(size))

    def forward(self, outputs: Array) -> Array:
        z = self.signs * outputs + self.offsets
        z = np.maximum(z, self.offsets, out=z, where=self.powers != 1)  # another emulator's mean may cross zero
        np.sqrt(z, out=z, where=self.powers == 0.5)
        return np.log(z, out=z, where=self.powers == 0)

    def backward(self, z: Array) -> Array:
        logarithms, roots = np.flatnonzero(self.powers == 0), np.flatnonzero(self.powers == 0.5)
        y = np.array(z)
        if len(logarithms):
            # Far from any simulation a trend may run away; the cap keeps squared misfits finite.
            y[..., logarithms] = np.exp(np.minimum(y[..., logarithms], np.log(self.offsets[logarithms]) + 60))
        if len(roots):
            some = y[..., roots]
            y[..., roots] = some * np.abs(some)
        y -= self.offsets
        y *= self.signs
        return y

    def slope(self, outputs: Array) -> Array:
        """dy/dz at these outputs."""
        size = np.maximum(self.signs * outputs, 0) + self.offsets
        return self.signs * np.where(self.powers == 0, size, np.where(self.powers == 0.5, 2 * np.sqrt(size), 1.0))
