"""Outputs that some training rows lack."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from orchestrator.inference.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Pattern:
    """Outputs that the same rows lack."""

    columns: Indices
    missing: Mask  # (rows,)
    covariance: Array  # (missing, missing): of what was filled in, in units of the output covariance


@dataclass(frozen=True, eq=False)
class Gaps:
    """Every output has one of the `patterns`, unless there are no gaps at all."""

    patterns: Sequence[Pattern] = ()
    _averages: dict[bytes, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.patterns)

    @classmethod
    def fill(cls, targets: Array, precision: Array) -> "Gaps":
        """Put each NaN at its mean given the rows that have that output, which leaves the others' weights exact."""
        missing, level, patterns = np.isnan(targets), np.nanmean(targets, axis=0), []
        centred = np.where(missing, 0.0, targets - level)
        kinds, which = np.unique(missing, axis=1, return_inverse=True)
        for number, rows in enumerate(kinds.T):
            columns = np.flatnonzero(which.ravel() == number)
            covariance = np.linalg.pinv(precision[np.ix_(rows, rows)], rcond=1e-15, hermitian=True)
            targets[np.ix_(rows, columns)] = level[columns] - covariance @ precision[rows] @ centred[:, columns]
            patterns.append(Pattern(columns, rows, covariance))
        return cls(patterns)

    @property
    def rows(self) -> Mask:
        """Those that lack anything."""
        return np.any([pattern.missing for pattern in self.patterns], axis=0)

    def covariance(self, columns: Indices) -> Array:
        """Of what was filled in at those rows, averaged over these outputs."""
        key = columns.tobytes()
        if key not in self._averages:
            rows = self.rows
            total = np.zeros((np.count_nonzero(rows),) * 2)
            for pattern in self.patterns:
                own = pattern.missing[rows]
                total[np.ix_(own, own)] += np.isin(columns, pattern.columns).mean() * pattern.covariance
            self._averages[key] = total
        return self._averages[key]

    def variances(self, weights: Array, columns: Indices) -> Array:
        """What the gaps add to these outputs (n, columns), where those rows have `weights` in the mean."""
        added, rows = np.zeros((len(weights), len(columns))), self.rows
        for pattern in self.patterns:
            own = np.isin(columns, pattern.columns)
            if own.any():
                missing = weights[:, pattern.missing[rows]]
                added[:, own] = np.einsum("ij,ij->i", missing @ pattern.covariance, missing)[:, None]
        return np.maximum(added, 0.0)
