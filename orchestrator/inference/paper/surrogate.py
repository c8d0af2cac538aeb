"""The posterior and its error, with one of the paper's emulators in the default's place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.paper.emulators import PaperEmulator, fit_paper_emulator
from orchestrator.inference.paper.likelihood import MixtureLikelihood
from orchestrator.inference.posterior.surrogate import Surrogate


@dataclass(frozen=True, kw_only=True)
class PaperSurrogate(Surrogate):
    coordinates: Array  # of the outputs, for COR and INP

    @property
    def emulated_rows(self) -> Training:
        """These emulators need every output."""
        return self.training.select(np.flatnonzero(np.isfinite(self.training.outputs).all(axis=1)))

    @cached_property
    def emulator(self) -> PaperEmulator:
        self._check_ready()
        return fit_paper_emulator(self.search, self.coordinates, self.emulated_rows, self.generator("emulator"))

    @cached_property
    def marginal(self) -> None:
        """Their error is judged over all the parameters."""

    @cached_property
    def likelihood(self) -> MixtureLikelihood:
        return MixtureLikelihood(self.emulator, self.observation, self.model)
