"""What the finished simulations say: the emulator, the posterior and its error, each worked out when first needed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orchestrator.inference.acquisition import posterior_error
from orchestrator.inference.arrays import Array
from orchestrator.inference.ensemble import Ensemble
from orchestrator.inference.evidence import fit_by_evidence
from orchestrator.inference.importance import Cloud, Target, explore
from orchestrator.inference.likelihood import Observation
from orchestrator.inference.paper import fit_paper_emulator
from orchestrator.inference.posterior import find_peak, fits_poorly
from orchestrator.inference.process import Training
from orchestrator.inference.sampling import Chain, sample
from orchestrator.inference.settings import Search
from orchestrator.inference.space import Space


@dataclass(frozen=True)
class Belief:
    """Each part has a generator of its own, so it is the same whichever parts were asked for before it."""

    space: Space
    observation: Observation
    coordinates: Array
    search: Search
    seed: int
    training: Training

    def generator(self, part: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, 2, len(self.training.inputs), *part.encode()])

    @cached_property
    def best_misfit(self) -> float | None:
        """The smallest χ² of a simulated point inside the bounds."""
        misfits = self.observation.misfit(self.training.outputs[self.space.in_box(self.training.inputs)])
        return float(misfits.min()) if len(misfits) else None

    @cached_property
    def emulator(self) -> Ensemble:
        if len(self.training.inputs) < 2:
            raise ValueError("there is no emulator yet: tell the results of at least two simulations first")
        rng = self.generator("emulator")
        if self.search.emulator == "auto" and self.search.method != "paper":
            return fit_by_evidence(self.space, self.observation, self.training, rng)
        return fit_paper_emulator(self.search, self.observation, self.coordinates, self.training, rng)

    @property
    def target(self) -> Target:
        return Target(self.space, self.emulator)

    @cached_property
    def cloud(self) -> Cloud:
        return explore(self.target, self.training.inputs, self.generator("cloud"))

    @cached_property
    def error(self) -> float:
        # So few rows fit a plane exactly, and say nothing of how far the simulator is from one.
        if len(self.training.inputs) < 3:
            return 1.0
        rng = self.generator("error")
        return posterior_error(self.emulator, self.cloud.thin(320, rng), rng)

    @cached_property
    def previous_error(self) -> float:
        """The error as it was estimated without the latest simulation."""
        simulations = self.training.simulations
        return replace(self, training=self.training.select(np.flatnonzero(simulations < simulations.max()))).error

    @cached_property
    def peak(self) -> Array:
        return find_peak(self.target, self.cloud)

    @cached_property
    def doubtful(self) -> bool:
        """Whether nothing fits the data or nothing has moved the outputs, as when a feature has been missed."""
        flat = (np.ptp(self.training.outputs, axis=0) < 1e-3 * self.observation.errors).all()
        return bool(flat) or fits_poorly(self.target, self.peak)

    @cached_property
    def chain(self) -> Chain:
        rng = self.generator("chain")
        return sample(self.target, explore(self.target, self.training.inputs, rng, effort=4), rng)
