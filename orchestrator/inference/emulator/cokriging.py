"""An emulator of the last fidelity that leans on coarser ones, after Kennedy and O'Hagan (2000).

Each coarse fidelity has an emulator of its own. On its transformed scale, each output of the truth is ρ times one of
those plus a discrepancy, which is a process too. The evidence picks the fidelity and ρ output by output; ρ may be 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.ensemble import Emulator, Prediction, Source
from orchestrator.inference.emulator.process import Groups, Process, Projection, read
from orchestrator.inference.emulator.transforms import PowerTransform
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Baseline:
    """What each output takes from the coarse fidelities. All fields are (q,)."""

    fidelities: Indices  # the one that it leans on
    trust: Array  # ρ
    ratios: Array  # that bring that fidelity's output to the truth's level

    @classmethod
    def options(cls, outputs: Array, coarse: Sequence[Array]) -> list["Baseline"]:
        """Those that the evidence chooses from, given each coarse emulator's mean (n, q) at the rows `outputs`."""
        q = outputs.shape[1]
        options = [cls(np.zeros(q, np.intp), np.zeros(q), np.ones(q))]
        for number, mean in enumerate(coarse):
            with np.errstate(all="ignore"):
                alike = ~(outputs * mean <= 0).any(axis=0) & ~(outputs * np.nanmean(outputs, axis=0) <= 0).any(axis=0)
                ratios = np.nansum(outputs, axis=0) / np.where(np.isnan(outputs), 0, mean).sum(axis=0)
                ratios = np.where(alike, ratios, _stretch(outputs, mean))
            options += [cls(np.full(q, number), np.full(q, trust), ratios) for trust in Tuning.trusts]
        return options

    @classmethod
    def chosen(cls, options: Sequence["Baseline"], choices: Indices) -> "Baseline":
        fields = zip(*((one.fidelities, one.trust, one.ratios) for one in options), strict=True)
        return cls(*(np.array(values)[choices, range(len(choices))] for values in fields))

    def __call__(self, transform: PowerTransform, coarse: Sequence[Array]) -> Array:
        picked = sum(np.where(self.fidelities == number, mean, 0.0) for number, mean in enumerate(coarse))
        return self.trust * transform.forward(self.ratios * picked)

    def factors(self, number: int) -> Array:
        """By how much an error of that fidelity's emulator moves each output."""
        return np.where(self.fidelities == number, self.trust * self.ratios, 0.0)


def _stretch(outputs: Array, coarse: Array) -> Array:
    """The ratio for outputs that cross zero, and so have no level: that of their scatters if it is plainly not 1."""
    fine, coarse = (x - np.nanmean(x, axis=0) for x in (outputs, np.where(np.isnan(outputs), np.nan, coarse)))
    a, b, both = (np.nansum(x * y, axis=0) for x, y in ((fine, fine), (coarse, coarse), (fine, coarse)))
    alike = both > Tuning.stretch_correlation * np.sqrt(a * b)
    unequal = np.maximum(a, b) > Tuning.stretch_variance * np.minimum(a, b)
    plain = (np.isfinite(outputs).sum(axis=0) >= 3) & alike & unequal
    return np.where(plain, np.sqrt(a / b), 1.0)


@dataclass(frozen=True, eq=False)
class Cokriging(Emulator):
    """Member i is the i-th process, a discrepancy, on the i-th of the `baselines` and of each `coarse` emulator."""

    baselines: Sequence[Baseline] = ()

    @cached_property
    def sources(self) -> list[Source]:
        sources = []
        for i, (fine, baseline) in enumerate(zip(self.processes, self.baselines, strict=True)):
            sources.append(Source(fine, fine.root))
            for number, (name, emulator) in enumerate(self.coarse.items()):
                process = emulator.processes[i]
                sources.append(Source(process, process.root * baseline.factors(number), name))
        return sources

    @cached_property
    def _links(self) -> list[list["_Link"]]:
        """For each member and fidelity."""
        coarse = self.coarse.values()
        return [
            [_Link(emulator.processes[i], fine.training.inputs) for emulator in coarse]
            for i, fine in enumerate(self.processes)
        ]

    def __call__(self, unit: Array, groups: Groups = None, fidelity: str | None = None) -> Prediction:
        if fidelity and fidelity in self.coarse:
            return self._coarse_run(unit, list(self.coarse).index(fidelity))
        inputs, means, projections = self._scaled(unit), [], []
        for fine, baseline, links in zip(self.processes, self.baselines, self._links, strict=True):
            coarse = [link.process.project(inputs, groups) for link in links]
            at = fine.project(inputs, groups, baseline(fine.transform, [one.mean for one in coarse]))
            weights = fine.smoother(at)
            means.append(at.mean)
            corrected = [link.corrected(one, weights, groups) for one, link in zip(coarse, links, strict=True)]
            projections += [at, *corrected]
        return Prediction.of(means, projections)

    def _coarse_run(self, unit: Array, number: int) -> Prediction:
        """What a run at a coarse fidelity would see, in the units of its effect on the truth."""
        inputs, means, projections = self._scaled(unit), [], list[Projection | None]()
        factors = np.mean([baseline.factors(number) for baseline in self.baselines], axis=0)
        for links in self._links:
            at = links[number].process.project(inputs)
            seen = links[number].corrected(at, np.zeros((len(unit), len(links[number].inputs))))
            means.append(factors * at.mean)
            projections += [None, *(seen if other == number else None for other in range(len(links)))]
        return Prediction.of(means, projections)

    def _variances(self, source: Source, at: Projection, groups: Groups) -> Array:
        if source.fidelity is None:
            return super()._variances(source, at, groups)
        return read(at.variance[:, None], (source.root**2).sum(axis=0, keepdims=True), groups)


@dataclass(frozen=True, eq=False)
class _Link:
    """A coarse process, and the fine rows X."""

    process: Process
    inputs: Array

    @cached_property
    def _rows(self) -> Projection:
        return self.process.project(self.inputs)

    @cached_property
    def _among_rows(self) -> Array:
        return self.process.covariance(self._rows, self._rows)

    def _taken_up(self, weights: Array, groups: Groups) -> Array:
        """The covariance of w(θ)·e(X) with e(X). Where coarse runs have gaps, each group of outputs has its own."""
        if groups is None or np.isfinite(self.process.training.outputs).all():
            return weights @ self._among_rows
        rows = self.process.project(np.tile(self.inputs, (len(groups), 1)), groups)
        among = np.split(self.process.covariance(rows, self._rows), len(groups))
        return np.vstack([part @ own for part, own in zip(np.split(weights, len(groups)), among, strict=True)])

    def corrected(self, at: Projection, weights: Array, groups: Groups = None) -> Projection:
        """The coarse error e(θ) − w(θ)·e(X) that is left, since the discrepancy has taken up that at X."""
        cross = self.process.covariance(at, self._rows) - 0.5 * self._taken_up(weights, groups)
        variance = np.maximum(at.variance - 2 * np.einsum("ij,ij->i", weights, cross), 0.0)
        left, right = np.hstack([at.left, weights, cross]), np.hstack([at.right, -cross, -weights])
        return replace(at, left=left, right=right, variance=variance)
