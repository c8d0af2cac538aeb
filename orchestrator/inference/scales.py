"""The scales on which outputs are emulated: as they are, as square roots or as logarithms."""

from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array

POWERS = (1.0, 0.5, 0.0)


@dataclass(frozen=True)
class Scale:
    """z = (sign·y + offset)^power for each output, where power 0 means the logarithm. All fields are (q,)."""

    powers: Array
    signs: Array
    offsets: Array

    @classmethod
    def identity(cls, size: int) -> "Scale":
        return cls(np.ones(size), np.ones(size), np.zeros(size))

    def forward(self, outputs: Array) -> Array:
        z = self.signs * outputs + self.offsets
        np.sqrt(z, out=z, where=self.powers == 0.5)
        return np.log(z, out=z, where=self.powers == 0)

    def backward(self, z: Array) -> Array:
        logarithms, roots = self.powers == 0, self.powers == 0.5
        if logarithms.any():
            # Far from any simulation a trend may run away; the cap keeps squared misfits finite.
            cap = np.log(np.where(logarithms, self.offsets, 1.0)) + 60
            z = np.where(logarithms, np.exp(np.minimum(z, cap)), z)
        if roots.any():
            z = np.where(roots, z * np.abs(z), z)
        return self.signs * (z - self.offsets)

    def slope(self, outputs: Array) -> Array:
        """dy/dz at these outputs."""
        size = np.maximum(self.signs * outputs, 0) + self.offsets
        return self.signs * np.where(self.powers == 0, size, np.where(self.powers == 0.5, 2 * np.sqrt(size), 1.0))
