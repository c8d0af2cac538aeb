"""The usual ways to write that there is no value."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from orchestrator.tables.cells import number

_WORD = re.compile(r"|n/?a|n\.[ad]\.?|<na>|nd|null|none|nil|missing|masked|\\n|\\nodata|[-—]{1,3}|\.{1,3}|…|\?+", re.I)
_NINES = [99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999]
# The fill values of netCDF, CMIP, HEALPix and OpenFOAM's probes, the largest floats, and others that are customary.
_FILLS = [9.96921e36, 1e20, 1e30, 1.6375e30, 1e38, 3.40282e38, 1e99, 9.99e99, 1e100, 1e300, 1.79769e307, 1.79769e308]

AS_IT_STANDS = "is used as it stands, though it often marks a missing value. If it does, write nan in its place."


def is_missing(cell: str) -> bool:
    """Whether it is empty, a word such as NA, or a number that is not finite."""
    value = number(cell)
    return bool(_WORD.fullmatch(cell)) if value is None else not np.isfinite(value)


def are_nines(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which are -99, -999 or the like."""
    return np.isin(-values, _NINES)


def marked(values: NDArray[np.float64], marks: Sequence[float] | None = None) -> NDArray[np.bool_]:
    """Which numbers stand for no value: the `marks`, or else the usual ones, where the others come nowhere near."""
    if marks is not None:
        return np.isin(values, marks)
    size = np.abs(values)
    nines, fills = are_nines(values), size >= min(_FILLS)
    fills[fills] = np.isclose(size[fills, None], _FILLS, rtol=1e-5, atol=0).any(axis=1)
    others = values[np.isfinite(values) & ~nines & ~fills]
    return (nines & (values / 2 < others.min(initial=0))) | (fills & (size / 1e6 > np.abs(others).max(initial=0)))


def suspect(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which are 99, 999 or the like and far above the others, and so could as well be marks as values."""
    nines = np.isin(values, _NINES)
    return nines & (values > 3 * np.abs(values[~nines]).max(initial=0)) & (np.count_nonzero(~nines) > 1)
