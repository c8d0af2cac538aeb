"""The numbers behind the report, rebuilt from a campaign's state."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.learning import learner_of
from orchestrator.inference.arrays import Array
from orchestrator.inference.learner import Learner, LeftOut
from orchestrator.inference.likelihood.observation import Observation

DRAWS = 600  # from the posterior, for its band
BATCH = 200_000  # values that are predicted at once, which bounds the memory


@dataclass(frozen=True)
class FittedPosterior:
    """The posterior of the simulations that have finished."""

    estimate: e.Estimated
    samples: Array  # (n, parameters)
    derived: dict[str, Array]  # (n,) each
    learner: Learner

    @cached_property
    def left_out(self) -> list[LeftOut]:
        return self.learner.leave_one_out()

    @cached_property
    def prediction(self) -> tuple[Array, Array]:
        """The best fit (q,), and the 2.5, 16, 84 and 97.5% points (4, q) of what the posterior predicts."""
        rng = np.random.default_rng(0)
        best = self.learner.predict([self.estimate.best_fit])[0][0]
        batches = np.array_split(rng.choice(self.samples, DRAWS), min(1 + DRAWS * len(best) // BATCH, DRAWS))
        draws = np.vstack([rng.normal(*self.learner.predict(batch)) for batch in batches])
        return best, np.quantile(draws, [0.025, 0.16, 0.84, 0.975], axis=0, overwrite_input=True)


@dataclass(frozen=True)
class Findings:
    state: State
    fitted: FittedPosterior | None  # None until enough simulations have finished

    @classmethod
    def of(cls, state: State, directory: Path) -> "Findings":
        if not state.has_posterior:
            return cls(state, None)
        learner, logged = learner_of(state), state.estimate if state.phase == "finished" else None
        if logged and (draws := posterior.final(state, directory)):
            return cls(state, FittedPosterior(logged, draws.samples, draws.derived, learner))
        rebuilt = learner.posterior()
        estimate = logged or e.Estimated(**posterior.summary(rebuilt), **posterior.differences(state, learner, rebuilt))
        return cls(state, FittedPosterior(estimate, rebuilt.samples, rebuilt.derived, learner))

    @cached_property
    def values(self) -> Array:
        return np.array(self.state.setup.data.values, dtype=float)

    @cached_property
    def errors(self) -> Array:
        return np.array(self.state.setup.data.errors)

    @property
    def direct(self) -> bool:
        """Whether a simulation's outputs can be compared with the data as they are, with no law or model between."""
        given = self.state.campaign.parameters.values()
        return not self.state.setup.models and not any(one.law or one.per_redshift for one in given)

    def misfit(self, outputs: Array) -> Array:
        """χ² against the data: (n, q) -> (n,). It is NaN where an output is missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._observation.misfit(outputs)

    @cached_property
    def misfits(self) -> dict[int, float]:
        """The smallest χ² of each finished simulation that has one."""
        done = [one for one in self.state.having("done") if self.direct and one.answer and one.answer.gap is None]
        if not done:
            return {}
        rows = self.misfit(np.vstack([np.array(one.values) for one in done]))
        ends = np.cumsum([len(one.points) for one in done])[:-1]
        return {one.id: float(own.min()) for one, own in zip(done, np.split(rows, ends), strict=True)}

    @cached_property
    def origins(self) -> dict[int, str]:
        """Where each simulation came from: "initial", "acquisition", "imported", or "recovered" from its own folder."""
        proposed = {one.id: one.reason for one in self.state.decisions if isinstance(one, e.Proposed)}
        return {
            one.id: proposed.get(one.id, "imported" if one.source else "recovered") for one in self.state.simulations
        }

    @cached_property
    def _observation(self) -> Observation:
        return Observation(self.values, list(self.state.setup.data.covariance.blocks()))
