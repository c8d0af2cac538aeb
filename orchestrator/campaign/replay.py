"""Redo a campaign's decisions and its posterior from the journal alone, and compare them with what it logged."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from orchestrator.campaign import events as e
from orchestrator.campaign import journal, posterior
from orchestrator.campaign.state import State, unfold
from orchestrator.campaign.versions import versions
from orchestrator.errors import InputError

# With other libraries or another processor, rounding differs and Monte Carlo estimates drift apart.
SCORE_TOLERANCE = 0.1  # of the redone choice's score
NEGLIGIBLE_SCORE = 1e-4  # an emulator that is already exact chooses by rounding error
ERROR_TOLERANCE = 0.25  # of the estimated error, on which one run may stop and another go on
MEDIAN_TOLERANCE = 0.2  # of half the 68% interval

Verdict = Literal["exact", "equivalent", "different"]


@dataclass
class Replay:
    state: State  # at the end of the part that was replayed
    verdicts: list[Verdict] = field(default_factory=list)  # one for each of `state.decisions`
    problems: list[str] = field(default_factory=list)  # the replay agrees if there are none
    versions: dict[str, tuple[str, str]] = field(default_factory=dict)  # those that differ: then, and now
    estimate: e.Estimated | None = None  # the posterior, rebuilt

    @property
    def agree(self) -> int:
        return sum(verdict != "different" for verdict in self.verdicts)


def replay(place: Path, until: int | None = None) -> Replay:
    """Replay a journal, or its part up to the moment when `until` simulations had finished."""
    log = journal.read(journal.locate(place))
    if until is not None:
        log = _cut(log, until)
    here, found, line = versions(), None, 0
    try:
        for line, (state, event) in enumerate(unfold(log), start=1):
            found = found or Replay(state)
            logged = state.opened.versions if state.opened else here
            differing = {name: (logged.get(name, "none"), now) for name, now in here.items() if logged.get(name) != now}
            found.versions |= differing
            if line in log.altered:
                found.problems.append(f"Line {line} was altered: it does not match its checksum.")
            if isinstance(event, e.Decided):
                found.verdicts.append(_redo(state, event, exactly=not differing))
                if found.verdicts[-1] == "different":
                    found.problems.append(f"Line {line}: decision {len(found.verdicts)} comes out differently.")
        assert found
        if state.has_posterior:
            found.estimate = e.Estimated(**posterior.summary(state.learner().posterior()))
    except (ValueError, TypeError, LookupError) as error:
        if found and any(altered <= line for altered in log.altered):
            found.problems.append(f"From line {line} on, the altered journal cannot be replayed.")
            return found
        if isinstance(error, InputError):
            raise
        raise journal.damage(log.path, line, f"the records up to here cannot be used ({error})") from None
    if state.phase == "finished" and not _same_posterior(state.estimate, found.estimate, exactly=not differing):
        found.problems.append("The posterior comes out differently.")
    return found


def _cut(log: journal.Journal, until: int) -> journal.Journal:
    ends = [line for line, event in enumerate(log.events, start=1) if isinstance(event, e.Completed | e.Imported)]
    if until > len(ends):
        raise InputError(f"--until {until}: {log.path} has only {len(ends)} finished simulations.")
    return journal.Journal(log.path, log.events[: ends[until - 1] if until else 1], log.altered, log.size)


def _redo(state: State, logged: e.Decided, exactly: bool) -> Verdict:
    learner = state.learner()
    redone = learner.decide()
    points = logged.points if isinstance(logged, e.Proposed) else None
    if redone.reason == logged.reason and points == (redone.trial.points.tolist() if redone.trial else None):
        return "exact"
    if exactly:
        return "different"
    if "converged" in (redone.reason, logged.reason):
        if (
            logged.error is None
            or redone.error is None
            or not np.isclose(redone.error, logged.error, ERROR_TOLERANCE, 0)
        ):
            return "different"
        return "equivalent"
    if redone.reason != logged.reason:
        return "different"
    if redone.score is None:
        return "equivalent"  # an initial design is a random draw, and knows nothing of the results
    shortfall = redone.score - learner.score(np.array(points))
    return "equivalent" if shortfall <= max(SCORE_TOLERANCE * redone.score, NEGLIGIBLE_SCORE) else "different"


def _same_posterior(logged: e.Estimated | None, rebuilt: e.Estimated | None, exactly: bool) -> bool:
    if not (logged and rebuilt) or logged.posterior.keys() != rebuilt.posterior.keys():
        return False
    if exactly:
        return logged.posterior == rebuilt.posterior
    return all(
        abs(rebuilt.posterior[name]["median"] - then["median"]) <= MEDIAN_TOLERANCE * (then["q84"] - then["q16"]) / 2
        for name, then in logged.posterior.items()
    )
