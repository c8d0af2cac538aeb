"""A search over several fidelities: where, and at which of them, a run teaches most for its cost."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.inference.search.method import Decision, Method
from orchestrator.inference.tuning import Tuning


class FidelitySearch:
    """Makes one decision from the same method at each fidelity, the truth last."""

    def __init__(self, methods: Sequence[Method], among: Collection[str] | None = None) -> None:
        *self._coarse, self._fine = self._methods = methods
        self._surrogate, self._budget = self._fine.surrogate, self._fine.budget
        self._open = [method for method in methods if not method.spent()]
        self._eligible = [method for method in self._open if among is None or method.fidelity in among]
        self._running = bool(self._fine.history.having("pending"))

    def decide(self) -> Decision:
        surrogate = self._surrogate
        if self._fine.is_fixed_design():
            decision = self._fixed_design()
        else:
            decision = self._initial_design() or (self._by_gain() if surrogate.ready else self._scout())
        if decision.trial:
            return decision
        return replace(decision, error=surrogate.error if surrogate.ready else None, best_misfit=surrogate.best_misfit)

    def _nothing(self) -> Decision:
        if self._running or len(self._eligible) < len(self._open):
            return Decision(None, "wait")
        return Decision(None, self._fine.spent() or "budget")

    def _started(self, method: Method) -> int:
        return len(method.designs.own.having("told", "pending"))

    def _spent_on(self, method: Method) -> float:
        return len(method.designs.own) * self._budget.costs[method.fidelity]

    def _fixed_design(self) -> Decision:
        """Each fidelity gets an equal share of the cost."""
        if not self._eligible:
            return self._nothing()
        method, costs = min(self._eligible, key=self._spent_on), self._budget.costs
        share = 1 / sum(costs[method.fidelity] / cost for cost in costs.values())
        count = min(int(share * method.search.max_simulations), self._budget.runs(method.fidelity, 1 / len(costs)))
        return method.fill_space(max(count, 2))

    def _initial_design(self) -> Decision | None:
        """Of the coarse fidelities, which together take at most a third of the budget for it."""
        for method in sorted(set(self._coarse) & set(self._eligible), key=self._methods.index):
            most = max(self._budget.runs(method.fidelity, 1 / (Tuning.initial_parts * len(self._coarse))), 2)
            if self._started(method) < (size := method.search.initial or min(method.expensive + 2, most)):
                return method.fill_space(size)
        return None

    def _scout(self) -> Decision:
        """The truth cannot be emulated yet, so a coarse fidelity's posterior says where to run it."""
        surrogate, fine = self._surrogate, self._fine
        scout = next((method for method in self._eligible if method.fidelity == surrogate.stand_in), None)
        if not surrogate.stand_in:
            cheapest = min(self._eligible, key=lambda method: self._budget.costs[method.fidelity], default=None)
            return cheapest.fill_space(cheapest.initial_size()) if cheapest else self._nothing()
        if scout and not surrogate.fit.far_off:
            cheap_so_far = self._spent_on(scout) < Tuning.scouting_share * self._budget.costs[fine.fidelity]
            if (cheap_so_far and surrogate.error > Tuning.scouted_error) or (
                fine not in self._eligible and fine in self._open and surrogate.error > fine.search.tolerance
            ):
                return self._acquisition(scout)
        if fine not in self._eligible:
            return self._nothing()
        if surrogate.fit.far_off:
            return fine.fill_space(fine.initial_size())
        if self._started(fine):
            return replace(self._acquisition(fine), reason="initial")
        peak = surrogate.model.inputs(surrogate.peak[None])[:, 0]
        points = fine.designs.nearest(peak[len(peak) // 2], fine.generator(0))
        return Decision(fine.trial(points), "initial")

    def _acquisition(self, method: Method) -> Decision:
        points, price = method.choose(method.generator(0)), self._budget.price(method.fidelity)
        score = method.score(points) / price
        error = self._surrogate.error if self._surrogate.ready else None
        return Decision(method.trial(points), "acquisition", score, error, self._surrogate.best_misfit, price)

    def options(self) -> dict[Method, Decision]:
        """The best run at each fidelity that the emulator knows and that has any left, whatever the budget."""
        known = [one for one in self._methods if one is self._fine or one.fidelity in self._surrogate.coarse]
        return {method: self._acquisition(method) for method in known if not method.designs.exhausted}

    def _by_gain(self) -> Decision:
        if self._fine.converged():
            if self._eligible and self._fine.looks_further():
                return self._eligible[0].fill_space(self._eligible[0].initial_size())
            return Decision(None, "wait" if self._running else "converged")
        if not self._eligible:
            return self._nothing()
        options = self.options()
        scores = {method: decision.score or 0.0 for method, decision in options.items()}
        best = max((method for method in options if method in self._eligible), key=scores.__getitem__, default=None)
        if best is None or (
            best is not self._fine and scores[best] <= Tuning.second_best * np.max(list(scores.values()))
        ):
            return self._nothing()
        return options[best]
