"""Nyx's table of the ultraviolet background, which it reads without looking.

Each row has log₁₀(1 + z), then the photoionisation rates and the photoheating rates of H I, He I and He II.
"""

import math
from pathlib import Path

from simkernels.records import SimulationError

COLUMNS = 7
ROWS = 301


def read(path: Path, rows: int = ROWS) -> list[list[float]]:
    """The table, if Nyx will read it as it was meant. Text hangs Nyx, and a short table gives it rubbish for rates."""
    table: list[list[float]] = []
    for number, line in enumerate(path.read_text(encoding="ascii", errors="replace").splitlines(), 1):
        if not line.strip():
            continue
        where = f"UVB table {path}, line {number}"
        try:
            row = [float(word.replace("_", "?")) for word in line.split()]
        except ValueError:
            raise SimulationError(
                f'{where}: "{line.strip()[:40]}" is not numbers, and Nyx would hang on it. '
                "Remove comments and headers, and write exponents with e."
            ) from None
        if len(row) != COLUMNS:
            raise SimulationError(f"{where}: {len(row)} columns, where Nyx reads {COLUMNS}: log10(1+z) and six rates.")
        if not all(math.isfinite(value) and value >= 0 for value in row):
            raise SimulationError(f"{where}: every value must be finite and not negative.")
        if table and row[0] <= table[-1][0]:
            raise SimulationError(f"{where}: log10(1+z) must increase from row to row. Sort the table.")
        table.append(row)
    if len(table) != rows:
        raise SimulationError(
            f"UVB table {path} has {len(table)} rows, and Nyx reads exactly {rows}. "
            "Resample it, or set simulator.uvb_rows if your Nyx was compiled with another NCOOLFILE."
        )
    return table


def heating_begins(table: list[list[float]]) -> float:
    """The redshift above which nothing is heated. Nyx interpolates, so it is that of the first row without heating."""
    last = max((index for index, row in enumerate(table) if any(row[4:])), default=-1)
    return 10 ** table[min(last + 1, len(table) - 1)][0] - 1
