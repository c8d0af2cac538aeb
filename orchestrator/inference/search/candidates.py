"""A finite set of candidate simulations: a table of finished models, or a suite of snapshots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array, finite_array
from orchestrator.inference.settings import Parameter
from orchestrator.inference.space import Space


def pool_columns(pool: Mapping[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Array]:
    """The validated columns, in the parameters' order."""
    if unknown := [name for name in pool if name not in parameters]:
        raise ValueError(f"pool: {', '.join(unknown)} is not among the parameters ({', '.join(parameters)})")
    if missing := [name for name, p in parameters.items() if not p.cheap and name not in pool]:
        raise ValueError(f"pool: no column for {', '.join(missing)}; only a cheap parameter can do without")
    columns = {name: finite_array(pool[name], f"pool column {name}") for name in parameters if name in pool}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise ValueError("pool: the columns must be vectors of one length, with at least one row")
    for name, column in columns.items():
        if parameters[name].prior == "log-uniform" and column.min() <= 0:
            raise ValueError(f"pool: {name} has a log-uniform prior, but its column holds {column.min():g}")
        if parameters[name].integer and (column % 1).any():
            raise ValueError(f"pool: {name} has integer = true, but its column holds {column[column % 1 > 0][0]:.12g}")
    return columns


class Candidates:
    """The rows, as `groups` that share their expensive values: each group is one simulation.

    A cheap parameter without a column is `free`, and the groups hold its lower bound as a placeholder. Rows
    outside the bounds teach the emulator too.
    """

    def __init__(self, columns: Mapping[str, Array], space: Space) -> None:
        self._space = space
        self.free = np.array([name not in columns for name in space.names])
        rows = np.tile(space.low, (len(next(iter(columns.values()))), 1))
        rows[:, ~self.free] = np.column_stack(list(columns.values()))
        rows = np.unique(rows[space.meets_constraints(space.to_unit(rows)) | self.free.any()], axis=0)
        if not len(rows) or (rows.min(axis=0) > space.high).any() or (rows.max(axis=0) < space.low).any():
            ranges = ", ".join(f"{name} from {c.min():g} to {c.max():g}" for name, c in columns.items())
            raise ValueError(f"pool: no model lies inside the parameters' bounds; the models have {ranges}")
        _, group = np.unique(rows * ~space.cheap, axis=0, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        self.groups = np.split(rows[order], np.flatnonzero(np.diff(group.ravel()[order])) + 1)
        self.places = space.to_unit(np.array([rows[0] for rows in self.groups]))[:, ~space.cheap]
        self.inside = np.array([space.in_box(space.to_unit(rows)).any() for rows in self.groups])

    def unused(self, taken: Array) -> list[int]:
        """The groups that are at none of the `taken` places."""
        if not len(taken):
            return list(range(len(self.groups)))
        if not taken.shape[1]:
            return []
        return np.flatnonzero(cdist(self.places, taken).min(axis=1) > 1e-12).tolist()

    def points(self, group: int, settings: Array) -> Array:
        """The group's own values, untouched by rounding, crossed with the free part of the unit `settings` (m, p)."""
        rows = self.groups[group]
        if not self.free.any():
            return rows
        crossed = np.where(self.free, self._space.from_unit(settings)[None], rows[:, None])
        return np.unique(crossed.reshape(-1, self._space.size), axis=0)
