"""What an emulator of the whole box says of modes that the search has not found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.designs import latin_hypercube
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.posterior.density import LogPosterior
from orchestrator.inference.posterior.surrogate import Surrogate
from orchestrator.inference.sampling.descent import descend
from orchestrator.inference.survey.survey import Survey
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class WholeBox:
    survey: Survey
    surrogate: Surrogate  # of all the runs, none of them discounted
    known: Surrogate  # of the mode that has been found

    @property
    def rules_out_other_modes(self) -> bool:
        return self._foreseen and not self._has_rival

    @property
    def _foreseen(self) -> bool:
        """Whether the emulator foretold the far runs, each from the others."""
        survey = self.survey
        if survey.probes.any():
            runs, shares = survey.runs, self.surprises[survey.probes]
            changes = runs.gentle[survey.probes] - runs.gentle[runs.best]
            errors = shares * np.sqrt((changes**2).mean(axis=1))
            # An error that is small only beside a huge change can hide all that one parameter does.
            foreseen = (shares < Tuning.sure_probe) | ((shares < Tuning.fair_probe) & (errors < Tuning.probe_error))
            return bool(foreseen.all() and self.surprises[survey.far].max(initial=0) < Tuning.half_foreseen)
        # The runs of a descent cover too little of the box to speak for it.
        spread = not survey.descends_at_once and survey.far.any()
        return bool(spread and self.surprises[survey.far].max() < Tuning.foreseeable)

    @cached_property
    def surprises(self) -> Array:
        """How wrong it is about each left-out row of the survey, as a share of the change from the best."""
        survey, runs, emulator = self.survey, self.survey.runs, self.surrogate.emulator
        emulator = emulator.coarse.get(survey.fidelity or "", emulator)
        complete = np.isfinite(survey.trainings[survey.fidelity].outputs).all(axis=1)
        foretold = survey.model.predict(emulator.left_out()[0][complete], runs.points)
        return runs.shares(runs.scales.gentle(foretold) - runs.gentle, runs.gentle - runs.gentle[runs.best])

    @property
    def _has_rival(self) -> bool:
        """Whether its mean has another optimum, outside the known posterior, that its error allows to be as good."""
        model, space, peak = self.survey.model, self.survey.model.space, self.known.peak
        likelihood = Likelihood(self.surrogate.emulator, self.survey.observation, model, peak[None], plug_in=True)
        target = LogPosterior(space, likelihood)
        starts = space.spread(latin_hypercube(Tuning.rival_starts, space.size, self.surrogate.generator("rivals")))
        starts = np.vstack([peak, starts[space.contains(starts)], space.interior[: Tuning.rival_starts]])
        optima = descend(target, starts, Tuning.peak_steps)

        heights, doubts = target(optima), likelihood.residuals(optima).variance
        between = target(space.confine(optima[0] + space.offsets(optima, optima[0]) / 2))
        apart = between < heights - Tuning.valley_depth
        depth = Tuning.plateau_depth + space.size
        unknown = self.known.target(optima) < self.known.target(peak[None]) - depth
        possible = heights[0] - heights < Tuning.rival_doubt * doubts + Tuning.valley_depth
        return bool((apart & unknown & possible).any())
