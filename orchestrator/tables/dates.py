"""Dates and times of day, as days since 1970 in UTC. dateutil reads each, and a whole column shows the order."""

import contextlib
import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np
from dateutil.parser import parse
from numpy.typing import NDArray

CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_EPOCH = datetime(1970, 1, 1)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?:\d{4}|\d\d)\b")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_OTHER_FORMS = re.compile(rf"\d{{4}}[-/]\d\d?(?!\d)|\d{{4}}\.\d\d\.|\d{{8}}T|{CLOCK}|.*{_MONTH}[-/., ].*\d\d", re.I)
_SINCE = re.compile(r"\b(day|hour|minute|(?:milli|micro)?second)s? since ([^\[\]()]+)[\])]")  # the CF conventions


@lru_cache(maxsize=65536)
def instant(cell: str, day_first: bool = False) -> float:
    """NaN for what is no date, or none with its day and month in that order."""
    fields = _YEAR_LAST.match(cell)
    if len(cell) > 50 or not (fields or _OTHER_FORMS.match(cell)):
        return math.nan
    with contextlib.suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        moment = parse(cell, default=_EPOCH, dayfirst=day_first and bool(fields))
        if not fields or moment.day == int(fields[1 if day_first else 3]):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400
    return math.nan


def instants(cell: str) -> set[float]:
    """All that a cell could mean: none, one or two."""
    return {day for day_first in (False, True) if not math.isnan(day := instant(cell, day_first))}


def readings(name: str, cells: Sequence[str]) -> list[NDArray[np.float64]]:
    """The ways to read a column as dates that nothing in it speaks against, month first and then day first.

    A cell that is no date is NaN.
    """
    if since := _SINCE.search(name):
        unit = timedelta(**{f"{since[1]}s": 1}) / timedelta(days=1)
        start = instant(since[2].strip())
        return (
            []
            if math.isnan(start)
            else [start + unit * np.genfromtxt([cell or "nan" for cell in cells], delimiter="\n", ndmin=1)]
        )
    if "date" in name.casefold():
        cells = [re.sub(r"^(\d{4})(\d\d)(\d\d)(?:\.0)?$", r"\1-\2-\3", cell) for cell in cells]
    both = [np.array([instant(cell, day_first) for cell in cells]) for day_first in (False, True)]
    if np.array_equal(both[0], both[1], equal_nan=True):
        return both[:1] if 2 * np.isfinite(both[0]).sum() > len(cells) else []
    # The right order reads more cells, is the one that points are used for, and turns back less often.
    dotted = any(re.match(r"\d\d?\.", cell) for cell in cells)
    merits = [(np.isfinite(days).sum(), dotted * order, -_turns(days)) for order, days in enumerate(both)]
    return [days for days, merit in zip(both, merits, strict=True) if merit == max(merits)]


def _turns(days: NDArray[np.float64]) -> int:
    return int(min((np.diff(days) < 0).sum(), (np.diff(days) > 0).sum()))


def with_clock(cells: Sequence[str], following: Sequence[str]) -> Sequence[str]:
    """The dates, joined with the next column if that has their times of day."""
    if following and all(re.match(CLOCK, cell) for cell in following) and ":" not in cells[0]:
        return [f"{cell} {clock}" for cell, clock in zip(cells, following, strict=True)]
    return cells


def spelt(day: float) -> str:
    return (_EPOCH + timedelta(seconds=round(day * 86400))).isoformat(" ").removesuffix(" 00:00:00")
