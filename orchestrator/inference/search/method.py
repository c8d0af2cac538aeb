"""What a search method is: a way to choose the next simulation, and a rule for stopping."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.history import Trial
from orchestrator.inference.posterior.modes import Modes
from orchestrator.inference.posterior.surrogate import Surrogate, View
from orchestrator.inference.search.budget import Budget
from orchestrator.inference.search.design_space import DesignSpace
from orchestrator.inference.tuning import Tuning

Reason = Literal["initial", "acquisition", "wait", "converged", "budget", "exhausted"]


@dataclass(frozen=True)
class Decision:
    """The next trial, or why there is none. With no trial and none pending, the search is over."""

    trial: Trial | None
    reason: Reason
    score: float | None = None  # the acquisition's value
    error: float | None = None  # the estimated Hellinger error of the posterior so far
    best_misfit: float | None = None  # the smallest χ² simulated so far
    price: float = 1.0  # among several fidelities, the score is the gain divided by this


class Method(ABC):
    """Offers runs at one fidelity. It keeps the budget and the initial design; a subclass does the rest.

    To add a method, write a subclass in a file of its own and name it in `settings.METHODS`.
    """

    def __init__(
        self, modes: Modes, designs: DesignSpace, budget: Budget, aim: Surrogate | None = None, view: View = "rough"
    ) -> None:
        """Its runs serve the mode whose surrogate is the `aim`, as this `view` shows it."""
        self.search, self.modes, self.designs = budget.search, modes, designs
        self.surrogate, self.view = aim or modes.whole, view
        self.space, self.history, self.budget, self.fidelity = designs.space, designs.history, budget, designs.fidelity
        self.expensive = int((~self.space.cheap).sum())

    def by_mode(self, view: View = "rough") -> list[tuple[float, Self]]:
        """The weight of each mode that matters, and this method aimed at it."""
        return [
            (weight, type(self)(self.modes, self.designs, self.budget, surrogate, view))
            for weight, surrogate in zip(self.modes.weights, self.modes.surrogates, strict=True)
            if weight > Tuning.least_weight and self.fidelity in (self.budget.truth, *surrogate.coarse)
        ]

    @abstractmethod
    def choose(self, rng: np.random.Generator) -> Array:
        """The points (m, p) of the simulation to run next."""

    @abstractmethod
    def score(self, points: Array) -> float:
        """What a simulation with these points is worth."""

    def accurate(self, tolerance: float) -> bool:
        """Whether the modes that are known need no more runs, whatever the next would be."""
        return False

    def worth_running(self, score: float) -> bool:
        """Whether to go on, given the score of the best simulation."""
        return True

    def may_stop(self, decision: Decision) -> bool:
        """Whether the figures that a decision gives for itself allow it to call the search converged."""
        return False

    def looks_further(self) -> bool:
        """Whether to fill the box some more, though the posterior seems accurate."""
        return False

    def is_fixed_design(self) -> bool:
        return (self.search.initial or 0) >= self.search.max_simulations

    def initial_size(self) -> int:
        affordable = self.budget.runs(self.fidelity)
        if self.is_fixed_design():
            return affordable
        # Even a tiny budget keeps half for trials that can aim.
        return self.search.initial or min(self.expensive + 1, max(affordable // 2, 2), self.search.max_simulations)

    @property
    def started(self) -> int:
        return len(self.designs.own.having("told", "pending"))

    def exploring(self) -> bool:
        """Whether the next trial belongs to the initial design. Failed trials are made up for."""
        return self.started < self.initial_size() or not self.surrogate.ready

    def generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.surrogate.seed, 1, self.history.next_id, stream])

    def trial(self, points: Array) -> Trial:
        """The seed is below 2²⁹, since some programs refuse one above 9·10⁸."""
        number = self.history.next_id
        seed = np.random.default_rng([self.surrogate.seed, 3, number]).integers(1, 2**29)
        return Trial(number, points, self.fidelity, int(seed))

    def spent(self) -> Reason | None:
        """Why no more can be run, if that is so."""
        return "budget" if not self.budget.affords(self.fidelity) else "exhausted" if self.designs.exhausted else None

    def begin(self, points: Array) -> Decision:
        """A run that the posterior had no say in."""
        return Decision(self.trial(points), "initial", best_misfit=self.surrogate.best_misfit)

    def fill_space(self, size: int) -> Decision:
        return self.begin(self.designs.space_filling(size, self.surrogate.seed, self.generator(0)))

    def broken_rules(self, decision: Decision) -> Iterator[str]:
        """What rules a decision out. This fits no emulator, so it holds for every version and any arithmetic."""
        best, spent = self.surrogate.best_misfit, not self.budget.affords(self.fidelity)
        claimed = decision.best_misfit
        if best is not None and claimed is not None and not np.isclose(claimed, best, rtol=1e-4, atol=1e-6):
            yield f"gives {claimed:.6g} as the best χ² so far, where the results give {best:.6g}"
        if decision.trial:
            if spent:
                yield "overspends the budget"
            if decision.reason != "initial" and self.fidelity is None and self.exploring():
                yield "cuts the initial design short"
            if not self.designs.allows(decision.trial.points):
                yield "asks for a simulation that the bounds or the table do not allow"
        elif self.history.having("pending"):
            yield "ends the search while simulations are running"
        elif decision.reason == "converged":
            if not self.may_stop(decision):
                yield "calls the search converged, though its own figures do not meet the rule for stopping"
        else:
            holds = {"budget": spent, "exhausted": self.designs.exhausted_inside}
            if not holds.get(decision.reason):
                yield f'ends the search for a reason that does not hold, "{decision.reason}"'
