"""`method = "lhd"`: a maximin Latin hypercube of the whole budget, to compare the other methods with."""

from orchestrator.inference.search.method import Decision
from orchestrator.inference.search.posterior_method import PosteriorMethod


class FixedDesign(PosteriorMethod):
    def is_fixed_design(self) -> bool:
        return True

    def accurate(self, tolerance: float) -> bool:
        return False

    def may_stop(self, decision: Decision) -> bool:
        return False
