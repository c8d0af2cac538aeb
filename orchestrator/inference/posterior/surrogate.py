"""What the simulations so far say: the emulator and the posterior of one mode, each worked out when first needed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.fitting import fit_by_evidence
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.posterior.anchor import guard_at
from orchestrator.inference.posterior.density import Fit, LogPosterior
from orchestrator.inference.posterior.nuisance import Marginal
from orchestrator.inference.sampling.descent import descend, laplace_draws, starting_points
from orchestrator.inference.sampling.hmc.sampler import hamiltonian_sample
from orchestrator.inference.sampling.importance import WeightedSample, importance_sample
from orchestrator.inference.sampling.mcmc import Chain, run_chain
from orchestrator.inference.settings import Search
from orchestrator.inference.space import Space
from orchestrator.inference.survey.regions import Region
from orchestrator.inference.tuning import Tuning

# The samples that a run may be aimed at.
View = Literal["rough", "outskirts", "final"]


@dataclass(frozen=True)
class Surrogate:
    """Each part has a generator of its own, so it is the same whichever parts were asked for before it."""

    model: Model
    observation: Observation
    search: Search
    seed: int
    trainings: Mapping[str | None, Training]  # by fidelity, the truth last
    plug_in: bool = False  # the likelihood leaves the emulator's error out
    region: Region = field(default_factory=Region)

    def generator(self, part: str) -> np.random.Generator:
        rows = sum(len(training.inputs) for training in self.trainings.values())
        return np.random.default_rng([self.seed, 2, rows, *part.encode()])

    @property
    def training(self) -> Training:
        """That of the truth."""
        return list(self.trainings.values())[-1]

    @property
    def emulated_rows(self) -> Training:
        """Those of its rows that the emulator can use."""
        return self.training

    @cached_property
    def coarse(self) -> dict[str, Training]:
        """The coarse fidelities that can be emulated. An output that one lacks is a constant there."""
        usable = {}
        for name, training in list(self.trainings.items())[:-1]:
            lacking = np.isfinite(training.outputs).sum(axis=0) < 2
            if name is not None and not lacking.all():
                usable[name] = replace(training, outputs=np.where(lacking, self.focus.values, training.outputs))
        return usable

    @property
    def ready(self) -> bool:
        """Whether the truth can be emulated."""
        return self.emulated_rows.fewest_rows >= (1 if self.coarse else 2)

    @property
    def stand_in(self) -> str | None:
        """The coarse fidelity with the most rows, which is emulated in the truth's place until that can be."""
        return (
            None if self.ready or not self.coarse else max(self.coarse, key=lambda name: len(self.coarse[name].inputs))
        )

    @cached_property
    def best_misfit(self) -> float | None:
        """The smallest χ² of a simulated point inside the bounds. With formulas, a simulation alone has none."""
        misfits = self.observation.misfit(self.training.outputs[self.model.input_space.in_box(self.training.inputs)])
        return float(np.nanmin(misfits)) if self.model.plain and np.isfinite(misfits).any() else None

    @cached_property
    def focus(self) -> Focus:
        """The data and their errors, carried back through the model at typical values of its parameters."""
        data, model = self.observation, self.model
        if model.plain:
            return Focus(data.data, data.errors)
        unit, known = model.typical(), np.vstack([training.outputs for training in self.trainings.values()])
        known = np.where(np.isnan(known).all(axis=0), data.data, known)
        values, low, high = (bound(known, axis=0) for bound in (np.nanmedian, np.nanmin, np.nanmax))
        for _ in range(Tuning.focus_steps):
            outputs = np.tile(values, (len(unit), 1))
            slopes = model.slopes(outputs, unit)
            gaps = np.nan_to_num(data.data - model.predict(outputs, unit), posinf=0, neginf=0)
            squares = (slopes**2).mean(axis=0) + 1e-200
            values = np.clip(values + (slopes * gaps).mean(axis=0) / squares, 2 * low - high, 2 * high - low)
            values = np.where((low * high > 0) & (values * low <= 0), np.where(low > 0, low, high), values)
        widest = Tuning.focus_reach * (np.abs(low) + np.abs(high)) + data.errors
        return Focus(values, np.minimum(data.errors / np.sqrt(squares), widest))

    @cached_property
    def emulator(self) -> Emulator:
        space, rng = self.model.input_space, self.generator("emulator")
        if self.stand_in:
            return fit_by_evidence(space, self.coarse[self.stand_in], self.focus, rng, local=self.region.local)
        self._check_ready()
        return fit_by_evidence(space, self.training, self.focus, rng, self.coarse, local=self.region.local)

    def _check_ready(self) -> None:
        if not self.ready:
            raise ValueError("there is no emulator yet: tell the results of at least two simulations first")

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """The model of the data and its standard deviation at sampled points, each (n, q)."""
        mean, sd = self.emulator.predict(np.vstack(list(self.model.inputs(unit))), self.model.groups)
        return self.model.predict(mean, unit), sd * np.abs(self.model.slopes(mean, unit))

    def differences(self, unit: Array) -> dict[str, tuple[Array, Array]]:
        """The truth less each coarse fidelity at one sampled point, with the deviation of the less certain."""
        read = self.model.inputs(unit)[:, 0], self.model.groups
        mean, sd = self.emulator.predict(*read)
        coarse = {name: one.predict(*read) for name, one in self.emulator.coarse.items()}
        return {name: (mean[0] - other[0], np.maximum(sd, spread)[0]) for name, (other, spread) in coarse.items()}

    @cached_property
    def likelihood(self) -> Likelihood:
        likelihood = Likelihood(self.emulator, self.observation, self.model, self._around, self.plug_in)
        if self.region.anchor is not None:
            likelihood.guard = guard_at(likelihood, self.region.anchor, self.region.local)
        return likelihood

    def owns(self, unit: Array) -> Mask:
        """Whether each sampled point lies in its region."""
        return self.region.owns(self.model.inputs(unit)[0])

    def trust(self, inputs: Array) -> Array:
        """The chance that a run at each of these points of the inputs' cube would not be discounted as a wild one."""
        if not self.region.local:
            return np.ones(len(inputs))
        variance = self.likelihood.uncertainty(inputs).variance
        tame = np.exp(self.region.cliffs(inputs)) if self.region.cliffs else 1.0
        return np.asarray(self.region.owns(inputs) * tame / (1 + (variance / self.likelihood.guard.trusted) ** 2))

    @cached_property
    def _space(self) -> Space:
        return self.model.space if self.region.cell is None else self.model.space.cut(self.owns)

    @cached_property
    def _around(self) -> Array | None:
        """Points about the posterior's peak, found in a first pass, where the emulator's error has no one shape."""
        if self.model.plain and len(self.trainings) == 1 and np.isfinite(self.training.outputs).all():
            return None
        space, rng = self.model.space, self.generator("around")
        rough = LogPosterior(space, Likelihood(self.emulator, self.observation, self.model, self.model.typical()))
        if self.region.local and self.region.anchor is not None:
            peak = np.clip(self.region.anchor, 0, 1)[None]
        else:
            starts = starting_points(rough, self._simulated, Tuning.around_starts, rng)
            peaks = descend(rough, starts, Tuning.around_steps)
            peak = peaks[[rough(peaks).argmax()]]
        draws = laplace_draws(rough, peak, Tuning.around_draws, rng)
        return np.vstack([peak, draws[space.contains(draws)][: Tuning.around_points]])

    @cached_property
    def _simulated(self) -> Array:
        """Sampled points like the simulations, near which a narrow mode may hide."""
        model = self.model
        inputs = np.vstack([training.inputs for training in self.trainings.values()])
        if model.space is model.input_space:
            return inputs
        distances = np.concatenate([self.focus.distances(training.outputs) for training in self.trainings.values()])
        inputs = inputs[np.argsort(distances)[: Tuning.seed_runs]]
        points = np.resize(model.typical(), (len(inputs), model.space.size))
        for name in set(model.space.names) & set(model.input_space.names):
            points[:, model.space.names.index(name)] = inputs[:, model.input_space.names.index(name)]
        return points

    @property
    def _seeds(self) -> Array:
        return self._simulated if self._around is None else np.vstack([self._around[:1], self._simulated])

    @property
    def target(self) -> LogPosterior:
        return LogPosterior(self._space, self.likelihood, self.region.cliffs)

    @cached_property
    def sample(self) -> WeightedSample:
        """A rough sample of the posterior, which is enough for decisions."""
        arguments = self.target, self._seeds, self.generator("sample")
        few = self.model.space.size <= Tuning.few_parameters
        return importance_sample(*arguments, local=self.region.local) if few else hamiltonian_sample(*arguments)[0]

    @cached_property
    def outskirts(self) -> WeightedSample:
        """A sample of a heated posterior, which reaches along the tails and ridges."""
        heated = replace(self.target, heat=Tuning.outskirts_heat)
        return importance_sample(heated, self._seeds, self.generator("outskirts"), local=True)

    def view(self, which: View) -> WeightedSample:
        if which == "final":
            return WeightedSample.even(self.chain.samples)
        return self.outskirts if which == "outskirts" else self.sample

    def read_at(self, sample: WeightedSample) -> WeightedSample:
        """Where a sample reads the emulator: each point as one group of outputs does, drawn by its share."""
        points, shares = self.model.inputs(sample.points), self.likelihood.shares
        count = points.shape[1]
        return replace(
            sample, points=points[self.generator("groups").choice(len(shares), count, p=shares), range(count)]
        )

    @cached_property
    def marginal(self) -> Marginal | None:
        nuisance = ~self.model.interest
        if not nuisance.any():
            return None
        return Marginal(self.target, self.sample.thin(Tuning.marginal_points, self.generator("marginal")), nuisance)

    @cached_property
    def peak(self) -> Array:
        """The densest point, in unit coordinates."""
        best = self.sample.points[np.argsort(-self.sample.log_density)[: Tuning.peak_starts]]
        options = np.vstack([best, descend(self.target, best, Tuning.descent_steps)])
        return np.asarray(options[self.target(options).argmax()])

    @cached_property
    def fit(self) -> Fit:
        return self.target.fit(self.peak)

    @cached_property
    def may_miss_a_feature(self) -> bool:
        """Whether nothing comes near the data or nothing has moved the outputs, as when a feature has been missed."""
        outputs = self.training.outputs
        flat = (np.nanmax(outputs, axis=0) - np.nanmin(outputs, axis=0) < Tuning.flat_outputs * self.focus.errors).all()
        return bool(flat) or self.fit.far_off

    @cached_property
    def chain(self) -> Chain:
        rng = self.generator("chain")
        if self.model.space.size > Tuning.few_parameters:
            sample, mixed = hamiltonian_sample(self.target, self._seeds, rng, Tuning.samples)
            return Chain(sample.points, mixed)
        sample = importance_sample(self.target, self._seeds, rng, Tuning.final_effort, self.region.local)
        return run_chain(self.target, sample, rng)
