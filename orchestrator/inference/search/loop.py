"""One decision, at one fidelity or among several. Which phase makes it follows from the history alone.

find: spread runs over the box, or descend  ─▶  refine: the run that teaches most  ─▶  confirm: other modes, last checks
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from orchestrator.inference.arrays import Array
from orchestrator.inference.posterior.surrogate import View
from orchestrator.inference.search.find import Find
from orchestrator.inference.search.method import Decision, Method, Reason
from orchestrator.inference.search.restarts import Restarts
from orchestrator.inference.tuning import Tuning


class Loop:
    """`methods` are the same one at each fidelity, the truth last."""

    def __init__(self, methods: Sequence[Method], among: Collection[str] | None = None) -> None:
        *self._coarse, self._fine = self._methods = methods
        self._modes, self._budget = self._fine.modes, self._fine.budget
        self._open = [method for method in methods if not method.spent()]
        self._eligible = [
            method for method in self._open if among is None or method.fidelity in among or (among and not self._coarse)
        ]
        survey = self._modes.survey
        self._restarts = Restarts(self._modes, survey) if survey else None
        self._running = bool(self._fine.history.having("pending"))

    def decide(self) -> Decision:
        if self._coarse and self._fine.is_fixed_design():
            decision = self._fixed_design()
        else:
            decision = self._find() or self._confirm() or self._refine()
        if decision.trial:
            return decision
        whole = self._modes.whole
        return replace(decision, error=self._modes.rough.error if whole.ready else None, best_misfit=whole.best_misfit)

    def _nothing(self, reason: Reason | None = None) -> Decision:
        if self._running or (reason is None and len(self._eligible) < len(self._open)):
            return Decision(None, "wait")
        return Decision(None, reason or self._fine.spent() or "budget")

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

    def _descending(self) -> tuple[Method, Find] | None:
        """The method that makes descents, if there is one and it can be afforded."""
        survey = self._modes.survey
        for method in self._open:
            if survey and method.fidelity == survey.fidelity:
                return method, Find(survey, method.designs, self._modes.whole.seed)
        return None

    def _find(self) -> Decision | None:
        """The runs that come before the posterior can guide any."""
        restarts, descending = self._restarts, self._descending()
        if restarts and descending:
            method, find = descending
            if find.under_way and not restarts.called_off:
                return self._run_if_eligible(method, find.next_run(method.generator(0)))
            if self._budget.share_left > 1 - Tuning.urgent_share and restarts.urgent:
                return self._run_if_eligible(method, find.restart(method.generator(0)))
        if not self._coarse:
            fine = self._fine
            if fine.exploring() and self._eligible:
                return fine.fill_space(fine.initial_size())
            return None if self._modes.whole.ready else self._nothing()
        return self._initial_design() or (None if self._modes.whole.ready else self._scout())

    def _run_if_eligible(self, method: Method, points: Array) -> Decision:
        return method.begin(points) if method in self._eligible else Decision(None, "wait")

    def _initial_design(self) -> Decision | None:
        """Of the coarse fidelities, which together take at most a third of the budget for it."""
        for method in sorted(set(self._coarse) & set(self._eligible), key=self._methods.index):
            most = max(self._budget.runs(method.fidelity, 1 / (Tuning.initial_parts * len(self._coarse))), 2)
            size = method.search.initial or min(method.expensive + 2, most)
            if method.started < size:
                return method.fill_space(size)
        return None

    def _scout(self) -> Decision:
        """The truth cannot be emulated yet, so a coarse fidelity's posterior says where to run it."""
        fine = self._fine
        if not self._modes.whole.stand_in:
            cheapest = min(self._eligible, key=lambda method: self._budget.costs[method.fidelity], default=None)
            return cheapest.fill_space(cheapest.initial_size()) if cheapest else self._nothing()
        surrogate, rough = self._modes.main, self._modes.rough
        scout = next((method for method in self._eligible if method.fidelity == surrogate.stand_in), None)
        if scout and not surrogate.fit.far_off:
            cheap_so_far = self._spent_on(scout) < Tuning.scouting_share * self._budget.costs[fine.fidelity]
            idle = fine not in self._eligible and fine in self._open
            if (cheap_so_far and rough.error > Tuning.scouted_error) or (idle and rough.error > fine.search.tolerance):
                return self._acquisition(scout)
        if fine not in self._eligible:
            return self._nothing()
        if surrogate.fit.far_off and not surrogate.region.local:
            return fine.fill_space(fine.initial_size())
        if fine.started:
            return replace(self._acquisition(fine), reason="initial")
        peak = surrogate.model.inputs(surrogate.peak[None])[:, 0]
        return Decision(fine.trial(fine.designs.nearest(peak[len(peak) // 2], fine.generator(0))), "initial")

    def _confirm(self) -> Decision | None:
        """Once the posterior seems accurate: the rest of the box, other modes, tails, and the final samples."""
        fine, restarts = self._fine, self._restarts
        tolerance = restarts.tolerance if restarts else fine.search.tolerance
        if not fine.accurate(tolerance):
            return None
        if self._eligible and fine.search.tolerance and fine.looks_further():
            return self._eligible[0].fill_space(self._eligible[0].initial_size())
        if restarts and restarts.due:
            if descending := self._descending():
                method, find = descending
                return self._run_if_eligible(method, find.restart(method.generator(0)))
            return None
        if not fine.search.tolerance:
            return None
        if not self._modes.outskirts_within(tolerance):
            return self._refine("outskirts")
        if self._running or self._modes.final.within(tolerance, settled=True):
            return self._nothing("converged")
        return self._refine("final")

    def _refine(self, view: View = "rough") -> Decision:
        """The run that teaches most for its cost."""
        if not self._eligible:
            return self._nothing()
        options = self.options(view)
        scores = {method: decision.score or 0.0 for method, decision in options.items()}
        best = max((method for method in options if method in self._eligible), key=scores.__getitem__, default=None)
        if best is None or (best is not self._fine and scores[best] <= Tuning.second_best * max(scores.values())):
            return self._nothing()
        if not best.worth_running(scores[best]):
            return replace(self._nothing("converged"), score=scores[best])
        return options[best]

    def options(self, view: View = "rough") -> dict[Method, Decision]:
        """The best run at each fidelity that the emulator knows and that has any left, whatever the budget."""
        known = [one for one in self._methods if one is self._fine or one.fidelity in self._modes.whole.coarse]
        return {method: self._acquisition(method, view) for method in known if not method.designs.exhausted}

    def _acquisition(self, method: Method, view: View = "rough") -> Decision:
        """In whichever mode has most to gain."""
        offers = []
        for weight, aimed in method.by_mode(view):
            points = aimed.choose(method.generator(0))
            offers.append((weight * aimed.score(points), points))
        score, points = max(offers, key=lambda offer: offer[0])
        whole, price = self._modes.whole, self._budget.price(method.fidelity)
        error = (self._modes.final if view == "final" else self._modes.rough).error if whole.ready else None
        return Decision(method.trial(points), "acquisition", score / price, error, whole.best_misfit, price)
