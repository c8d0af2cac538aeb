"""What a search may spend: a number of simulations, and a cost."""

from collections.abc import Mapping
from dataclasses import dataclass

from orchestrator.inference.history import History
from orchestrator.inference.settings import Search
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Budget:
    """Every trial has spent its cost, whatever became of it."""

    search: Search
    costs: Mapping[str | None, float]  # by fidelity, the truth last
    history: History

    @property
    def truth(self) -> str | None:
        return list(self.costs)[-1]

    @property
    def runs_left(self) -> int:
        return self.search.max_simulations - len(self.history)

    @property
    def max_cost(self) -> float:
        """With room for the rounding of a sum."""
        return (self.search.max_cost or float("inf")) * (1 + 1e-12)

    @property
    def cost_left(self) -> float:
        return self.max_cost - sum(self.costs[record.fidelity] for record in self.history)

    @property
    def share_left(self) -> float:
        by_cost = self.cost_left / self.max_cost if self.search.max_cost else 1.0
        return min(self.runs_left / self.search.max_simulations, by_cost)

    def affords(self, fidelity: str | None) -> bool:
        started = len(self.history.at(self.truth).having("told", "pending"))
        owed = 0 if fidelity == self.truth else max(Tuning.reserved_runs - started, 0)
        reserved = int(min(owed, self.cost_left / self.costs[self.truth]))
        return self.runs_left > reserved and self.costs[fidelity] + reserved * self.costs[self.truth] <= self.cost_left

    def runs(self, fidelity: str | None, share: float = 1.0) -> int:
        """How many simulations a share of the whole budget would buy."""
        return int(share * min(self.search.max_simulations, self.max_cost / self.costs[fidelity]))

    def price(self, fidelity: str | None) -> float:
        """A run's cost. It is more if the run takes one of few that are left, or leaves too little for a fine one."""
        cost, fine = self.costs[fidelity], self.costs[self.truth]
        if fidelity == self.truth:
            return cost
        price = fine / max(self.runs_left, 1)
        if self.search.max_cost is not None and (self.cost_left - cost) // fine < self.cost_left // fine:
            price = max(price, Tuning.forfeit * cost)
        return max(cost, min(price, fine))
