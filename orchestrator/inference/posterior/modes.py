"""The whole posterior: a surrogate for each mode, their weights, and the error of their mixture."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.posterior.error import limit_error, marginal_error, posterior_error, redrawn_ratios
from orchestrator.inference.posterior.surrogate import Surrogate
from orchestrator.inference.posterior.whole_box import WholeBox
from orchestrator.inference.sampling.importance import WeightedSample, resample
from orchestrator.inference.sampling.mcmc import Chain
from orchestrator.inference.survey.survey import Survey
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Accuracy:
    """How far a sample of the emulated posterior may be from the exact one."""

    modes: "Modes"
    sample: WeightedSample

    @cached_property
    def error(self) -> float:
        """As a Hellinger distance: of the whole or, with many parameters of interest, of their worst marginal."""
        # So few rows fit a plane exactly, and say nothing of how far the simulator is from one.
        whole = self.modes.whole
        rows = sum(len(training.inputs) for training in whole.trainings.values())
        if rows < 3 and rows < (len(whole.model.input_space.lattice) or 3):
            return 1.0
        rng = whole.generator("error")
        sample, model = self.sample.thin(Tuning.error_points, rng), whole.model
        ratios = self.modes.redrawn(sample.points, rng)
        joint = posterior_error(sample.weights, ratios)
        if model.interest.sum() <= Tuning.few_parameters:
            return joint
        # A sample cannot show how the marginals would move if the whole moved far.
        marginals = marginal_error(sample.weights, ratios, self._values(sample))
        return max(marginals, joint**2) if joint < Tuning.shapeless else joint

    @cached_property
    def limit_error(self) -> float:
        """By how many standard deviations the worst of the 95% limits may be off."""
        values = self._values(self.sample)
        count = max(Tuning.error_points, min(Tuning.points_a_limit * 2 * values.shape[1], Tuning.rough_size))
        return limit_error(self.modes.redrawn, self.sample, values, count, self.modes.whole.generator("limits"))

    def _values(self, sample: WeightedSample) -> Array:
        """The parameters of interest (n, k), each on the scale of its prior, without steps or seams."""
        model = self.modes.whole.model
        space = model.space
        values = space.unwrapped(space.relaxed(space.smeared(sample.points)), sample.weights)
        return np.asarray(np.log(values, out=values, where=space.logarithmic & ~space.periodic)[:, model.interest])

    def within(self, tolerance: float, settled: bool = False) -> bool:
        """Whether the bulk and the limits both meet it. A second opinion only has to be `settled`."""
        bulk, limits = (Tuning.settled, Tuning.limits_settled) if settled else (1, 1)
        return self.error < bulk * tolerance and self.limit_error < limits * Tuning.limit_tolerance * tolerance


@dataclass(frozen=True)
class Modes:
    whole: Surrogate  # of all the runs. Nothing is fitted to those, unless it is also the only mode's
    survey: Survey | None = None  # none where no descent can be made

    @cached_property
    def as_reported(self) -> "Modes":
        """Those whose posterior the user asked for."""
        return self if self.whole.search.add_emulator_error else replace(self, whole=replace(self.whole, plug_in=True))

    @cached_property
    def surrogates(self) -> list[Surrogate]:
        if not self.survey:
            return [self.whole]
        found = [replace(self.whole, trainings=region.trainings, region=region) for region in self.survey.regions]
        return found if all(one.ready or one.stand_in for one in found) else [self.whole]

    @cached_property
    def weights(self) -> Array:
        if len(self.surrogates) == 1:
            return np.ones(1)
        return np.asarray(softmax([surrogate.sample.log_evidence for surrogate in self.surrogates]))

    @property
    def main(self) -> Surrogate:
        """That of the heaviest mode."""
        return self.surrogates[self.weights.argmax()]

    @cached_property
    def only_one(self) -> bool:
        """Whether the runs so far rule out another mode."""
        if not self.survey or len(self.survey.modes) > 1 or not (self.whole.ready or self.whole.stand_in):
            return False
        return WholeBox(self.survey, self.whole if self.survey.local else self.main, self.main).rules_out_other_modes

    def _owners(self, unit: Array) -> Indices:
        return np.asarray(np.argmax([surrogate.owns(unit) for surrogate in self.surrogates], axis=0))

    def piecewise(self, function: Callable[[Surrogate, Array], Array], unit: Array) -> Array:
        """A function's rows for these sampled points, each from the surrogate of the mode in whose region it lies."""
        if len(self.surrogates) == 1 or not len(unit):
            return function(self.main, unit)
        owners = self._owners(unit)
        parts = [function(self.surrogates[owner], unit[owners == owner]) for owner in np.unique(owners)]
        return np.concatenate(parts)[np.argsort(np.argsort(owners, kind="stable"))]

    def left_out(self) -> tuple[Array, Array]:
        """The mean and deviation at each row of the truth, from its own mode's emulator without its simulation."""
        training = self.whole.emulated_rows
        if not (self.survey and self.survey.descents and self.survey.local):
            return self.main.emulator.left_out()
        moments, rows = np.empty((2, *training.outputs.shape)), np.arange(len(training.inputs))
        for surrogate in self.surrogates:
            own = rows[surrogate.region.owns(training.inputs)]
            moments[:, own] = surrogate.emulator.predict(training.inputs[own]) if len(own) else 0
            # It lacks the wild rows already. The others are left out in turn.
            fitted = surrogate.training
            same_run = training.simulations[own, None] == fitted.simulations
            here, there = np.nonzero(same_run & (cdist(training.inputs[own], fitted.inputs) == 0))
            moments[:, own[here]] = np.array(surrogate.emulator.left_out())[:, there]
        return moments[0], moments[1]

    def redrawn(self, unit: Array, rng: np.random.Generator) -> Array:
        def of_one(surrogate: Surrogate, own: Array) -> Array:
            return redrawn_ratios(surrogate.likelihood, surrogate.marginal, own, Tuning.error_draws, rng)

        return self.piecewise(of_one, unit)

    @cached_property
    def rough(self) -> Accuracy:
        """Of the sample on which decisions rest."""
        samples = [surrogate.sample for surrogate in self.surrogates]
        points = np.vstack([sample.points for sample in samples])
        weights = np.concatenate([share * one.weights for share, one in zip(self.weights, samples, strict=True)])
        return Accuracy(self, WeightedSample(points, weights, np.concatenate([one.log_density for one in samples])))

    def outskirts_within(self, tolerance: float) -> bool:
        """Whether the emulator is known beyond the posterior too, where that was slow to learn.

        Such a posterior is far from Gaussian, and a tail may go on where the emulator expects it to end.
        """
        surrogate, (each, more) = self.main, Tuning.slow_posterior
        size = surrogate.model.space.size
        quick = len(surrogate.training.groups()) < each * size + more
        if quick or not surrogate.region.local or size > Tuning.few_parameters:
            return True
        rng = surrogate.generator("outskirts error")
        sample = surrogate.outskirts.thin(Tuning.error_points, rng)
        ratios = self.redrawn(sample.points, rng) / Tuning.outskirts_heat
        return posterior_error(sample.weights, ratios) < Tuning.settled * tolerance

    @cached_property
    def chain(self) -> Chain:
        """The final samples."""
        if len(self.surrogates) == 1:
            return self.main.chain
        rng = self.whole.generator("modes")
        counts = np.bincount(resample(self.weights, Tuning.samples, rng), minlength=len(self.weights))
        chains = [(one.chain, count) for one, count in zip(self.surrogates, counts, strict=True) if count]
        samples = np.vstack([rng.permutation(chain.samples)[:count] for chain, count in chains])
        return Chain(rng.permutation(samples), all(chain.converged for chain, _ in chains))

    @cached_property
    def final(self) -> Accuracy:
        """Of the final samples, which may have found mass that the rough ones missed."""
        return Accuracy(self, WeightedSample.even(self.chain.samples))

    @cached_property
    def previous(self) -> "Modes":
        """As they were without the latest simulation of the truth."""
        training, truth = self.whole.training, list(self.whole.trainings)[-1]
        fewer = training.select(np.flatnonzero(training.simulations < training.simulations.max()))
        trainings: Mapping[str | None, Training] = {**self.whole.trainings, truth: fewer}
        return Modes(
            replace(self.whole, trainings=trainings), self.survey and replace(self.survey, trainings=trainings)
        )
