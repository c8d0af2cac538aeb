"""Whether another search from far away is needed, to look for other modes."""

from dataclasses import dataclass

from orchestrator.inference.posterior.modes import Modes
from orchestrator.inference.survey.survey import Survey
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Restarts:
    modes: Modes
    survey: Survey

    @property
    def tolerance(self) -> float:
        """The error down to which the known modes are refined before a restart that is due."""
        usual = self.modes.whole.search.tolerance or Tuning.restart_tolerance
        doubtful = self.survey.descents and self.survey.local and self._poor and self.due
        return max(usual, Tuning.poor_fit_tolerance) if doubtful else usual

    @property
    def made(self) -> int:
        """One that is still under way does not count."""
        survey = self.survey
        unfinished = len(survey.descents) > 1 and survey.under_way is not None
        return max(len(survey.descents) - 1 - unfinished, 0)

    @property
    def due(self) -> bool:
        survey = self.survey
        if not survey.descents or len(survey.restarts) >= Tuning.restart_places:
            return False
        wanted = self.modes.whole.search.restarts
        if wanted != "auto":
            return self.made < wanted
        # Each mode that has turned up is a reason to expect another.
        usual = min(1 + survey.runs.space.size // 2, Tuning.most_restarts)
        wanted = usual + len(survey.modes) - 1 + Tuning.poor_fit_restarts * self._poor
        return self.made < wanted and not self.modes.only_one

    @property
    def called_off(self) -> bool:
        """Whether the first run of the restart that is under way has shown it to be needless."""
        survey, descent = self.survey, self.survey.under_way
        begun = descent is not None and descent is not survey.modes[0] and descent.runs.count == 1
        return begun and not self.due

    @property
    def urgent(self) -> bool:
        """Whether to restart before refining, since the one descent that has ended best fits the data badly."""
        survey = self.survey
        if not survey.descents or not survey.local or not self._poor:
            return False
        best = survey.modes[0]
        return not any(best.explains(other) for other in survey.descents if other is not best) and self.due

    @property
    def _poor(self) -> bool:
        return self.survey.modes[0].poor
