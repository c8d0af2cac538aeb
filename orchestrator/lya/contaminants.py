"""What formulas can call to model the flux power's contaminants. Each gives a factor on P, for k in s/km.

The forms and constants are those of the papers named. Arguments are numbers or arrays.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

SILICON_III, SILICON_II = 2271.0, 5577.0  # km/s from Lyman α

# a₀, a₁, b₀ in km/s and b₁, for Lyman-limit systems, sub-DLAs, small DLAs and large DLAs.
_ABSORBERS = (
    (2.2001, 0.0134, 36.449, -0.0674),
    (1.5083, 0.0994, 81.388, -0.2287),
    (1.1415, 0.0937, 162.95, 0.0126),
    (0.8633, 0.2943, 429.58, -0.4964),
)


def mean_flux_law(z: Any, amplitude: Any = 0.0023, slope: Any = 3.65) -> Any:
    """The mean flux exp(−amplitude·(1 + z)^slope). The defaults are those of Kim et al. (2007)."""
    return np.exp(-amplitude * (1 + z) ** slope)


def silicon(k: Any, f: Any, mean_flux: Any, separation: Any = SILICON_III, bin_width: Any = 0.0) -> Any:
    """A metal line that absorbs along with Lyman α (McDonald et al. 2006), averaged over a bin of k."""
    a = f / (1 - mean_flux)
    return 1 + a**2 + 2 * a * (np.cos(k * separation) * np.sinc(bin_width * separation / (2 * np.pi)))


def silicon_ii(k: Any, f: Any, mean_flux: Any, bin_width: Any = 0.0) -> Any:
    return silicon(k, f, mean_flux, SILICON_II, bin_width)


def dense_absorbers(k: Any, z: Any, lyman_limit: Any, sub_dla: Any, small_dla: Any, large_dla: Any) -> Any:
    """The damping wings of four classes of absorber, each with its amplitude (Rogers et al. 2018, arXiv:1706.08532)."""
    q, amplitudes = (1 + z) / 3, (lyman_limit, sub_dla, small_dla, large_dla)
    shapes = (q**-3.55 / (a0 * q**a1 * np.exp(b0 * q**b1 * k) - 1) ** 2 for a0, a1, b0, b1 in _ABSORBERS)
    return 1 + sum(amplitude * shape for amplitude, shape in zip(amplitudes, shapes, strict=True))


def resolution(k: Any, z: Any, error: Any, width: Any = 0.8) -> Any:
    """A fractional error in a spectrograph's resolution of `width` Å, as the cup1d likelihood models it."""
    return 1 + 2 * error * (k * 299792.458 * width / (1215.67 * (1 + z))) ** 2


FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (mean_flux_law, silicon, silicon_ii, dense_absorbers, resolution)
}
