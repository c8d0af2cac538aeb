"""A campaign's answer, for programs."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import State, read_state
from orchestrator.campaign.results import posterior
from orchestrator.errors import InputError

if TYPE_CHECKING:
    from orchestrator.inference.learner import Learner


class CampaignResult:
    """The posterior of a campaign as its journal stood when it was loaded. `load` and `run` return one."""

    def __init__(self, state: State, directory: Path) -> None:
        self._state, self._directory = state, directory

    def __repr__(self) -> str:
        return f"<CampaignResult of {self._directory}: {self.state}, {len(self._state.having('done'))} simulations>"

    @property
    def names(self) -> list[str]:
        """The sampled parameters, in the order of the columns of `samples`."""
        return self._state.names

    @property
    def state(self) -> str:
        """As `fewsim status` gives it. Unless it is "finished", the posterior is that of the simulations so far."""
        return self._state.phase

    @property
    def warnings(self) -> list[str]:
        return self._state.warnings

    @property
    def samples(self) -> np.ndarray:
        """Equally weighted draws from the posterior: (n, parameters)."""
        return self._draws.samples

    @property
    def derived(self) -> dict[str, np.ndarray]:
        """What the simulations measured besides their outputs, emulated at each of `samples`: name -> (n,)."""
        return self._draws.derived

    def log_posterior(self, points: ArrayLike) -> np.ndarray:
        """(n, parameters) -> (n,), up to a constant, and -inf outside the prior.

        It warns if the campaign was finished by another version of the inference, whose emulator was another.
        """
        if note := self._state.other_inference:
            warnings.warn(note, stacklevel=2)
        return self._learner.log_posterior(points)

    @cached_property
    def _learner(self) -> "Learner":
        from orchestrator.campaign.results.learning import learner_of  # slow, and stored samples do without

        if not self._state.has_posterior:
            raise InputError(f"{self._directory} has too few finished simulations for a posterior. Run it further.")
        return learner_of(self._state)

    @cached_property
    def _draws(self) -> posterior.Draws:
        if draws := posterior.final(self._state, self._directory):
            return draws
        if note := self._state.other_inference:
            warnings.warn(f"{note} {posterior.NAME} is missing, so the samples too are drawn anew.", stacklevel=4)
        rebuilt = self._learner.posterior()
        return posterior.Draws(rebuilt.samples, rebuilt.derived)


def load(directory: str | os.PathLike[str]) -> CampaignResult:
    """Open a campaign folder, or a journal alone. This runs no simulation and does not disturb a running campaign."""
    path = journal.locate(Path(directory))
    return CampaignResult(read_state(path), path.parent)
