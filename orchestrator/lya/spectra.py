"""Spectra in tables: columns that have their k in their names."""

import re

import numpy as np

from orchestrator.blocks import Block
from orchestrator.lya.units import flux_wavenumbers
from orchestrator.tables.cells import number
from orchestrator.tables.headings import heading, without_unit
from orchestrator.tables.sheet import Array, Indices, Sheet
from orchestrator.tables.wide import Family, families, unfolded

_SPECTRUM_COLUMN = re.compile(
    r"(?:(?P<dimensionless>d2|delta_?2|Δ\^?2|kpk?[/_]?(?:pi|π))|p1d|pk|p)?[\s_(\[@]*(?:k[\s_=]*)?"
    r"(?P<k>-?(?:\d*[.,]\d+|\d(?=[ed]))(?:[ed][+-]?\d+)?|-\d)[)\]]?",
    re.I,
)


def spectrum_column(name: str) -> tuple[float, bool] | None:
    """The k in a name such as P_0.005, D2_0.005 or, as log₁₀ k, P_-2.3, and whether the column is kP/π."""
    match = _SPECTRUM_COLUMN.fullmatch(name) or _SPECTRUM_COLUMN.fullmatch(without_unit(name))
    if match is None or (k := number(match["k"].replace(",", "."))) is None:
        return None
    return 10**k if k < 0 else k, bool(match["dimensionless"])


def spectrum_family(sheet: Sheet, columns: list[int]) -> tuple[Family, str]:
    """Those of the columns that hold a spectrum, with their k, and whether it is "P", as is preferred, or "kP/π"."""
    spectrum = {column: match for column in columns if (match := spectrum_column(sheet.names[column]))}
    dimensionless = all(flag for _, flag in spectrum.values())
    family = {column: k for column, (k, flag) in spectrum.items() if flag == dimensionless}
    # Among P_0.5 and P_1.5, P_1 is at k = 1 too.
    for alike in families(sheet, columns).values():
        if not alike.keys().isdisjoint(family):
            family = {column: k for column, k in alike.items() if column not in spectrum} | family
    family = {column: k for column, k in family.items() if k > 0} or family
    return dict(sorted(family.items())), "kP/π" if dimensionless else "P"


def converted(values: Array, quantity: str, blocks: list[Block]) -> Array:
    """(..., the blocks' values), from the quantity of a family to P."""
    k = flux_wavenumbers(blocks)
    return np.where((quantity == "kP/π") & np.isfinite(k), values * np.pi / k, values)


def as_long_table(sheet: Sheet, rows: Indices) -> Sheet | None:
    """Those rows with a row for each k, if the table has a column for each. Its other columns but z are left behind."""
    roles = [heading(name).role for name in sheet.names]
    family, quantity = spectrum_family(sheet, list(range(len(roles))))
    if len(family) < 2 or "k" in roles or "value" in roles or not sheet.names[min(family)][0].isalpha():
        return None
    members = {quantity.replace("π", "pi"): family}
    for stem, other in families(sheet, set(range(len(roles))) - set(family)).items():
        if heading(stem).role == "error" and set(other.values()) >= set(family.values()):
            members[stem.strip("_ ([")] = other
    return unfolded(sheet, rows, [column for column, role in enumerate(roles) if role == "z"], "k", members)
