"""Check a campaign from its journal alone: is that intact, did each decision keep the rules, and does it recur here?

Only the first two can fail a replay. With other arithmetic or another inference, decisions that were sound need not
recur, since a last digit is enough to send a Monte Carlo search elsewhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import State, unfold
from orchestrator.campaign.journal.versions import INFERENCE, versions
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.learning import learner_of
from orchestrator.errors import InputError
from orchestrator.inference.learner import Decision, Learner, Posterior, Trial

# A decision that comes out otherwise is equivalent within these.
SCORE_TOLERANCE = 0.25  # of the redone choice's score
NEGLIGIBLE_SCORE = 1e-4  # an emulator that is already exact chooses by rounding error
STOP_FACTOR = 2.0  # between two estimates of the error, on one of which the search stopped
# A logged figure is false if it is beyond these with every one of several seeds.
REPLICATES = 4
FALSE_STOP, FALSE_STOP_ELSEWHERE = 0.2, 0.5  # the least error, under the same inference and under another
FALSE_INTERVALS = 0.15  # the least Hellinger distance, which is that of a shift by 0.4σ

Verdict = Literal["exact", "equivalent", "different"]

_LEVELS = dict(sorted(posterior.LEVELS.items(), key=lambda item: item[1]))


@dataclass
class Replay:
    state: State  # at the end of the part that was replayed
    damage: list[str] = field(default_factory=list)
    broken_rules: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)  # what this installation does not reproduce
    verdicts: list[Verdict] = field(default_factory=list)  # one for each of `state.decisions`
    versions: dict[str, tuple[str, str]] = field(default_factory=dict)  # those that differ: then, and now
    estimate: e.Estimated | None = None  # the posterior, rebuilt

    @property
    def problems(self) -> list[str]:
        return self.damage + self.broken_rules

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
                found.damage.append(f"Line {line} was altered: it does not match its checksum.")
            if isinstance(event, e.Decided):
                _check_decision(found, event, f"Line {line}: decision {len(found.verdicts) + 1}", set(differing))
        assert found
        if state.has_posterior:
            _check_posterior(found, set(differing))
    except (ValueError, TypeError, LookupError) as error:
        if isinstance(error, InputError) and not log.altered:
            raise
        if not found:
            raise journal.damage(log.path, line, f"the record cannot be used ({error})") from None
        found.damage.append(f"From line {line} on, the journal cannot be replayed: {error}")
    return found


def _cut(log: journal.Journal, until: int) -> journal.Journal:
    firsts: dict[int, int] = {}  # a result that was corrected counts once
    for line, event in enumerate(log.events, start=1):
        if isinstance(event, e.Completed | e.Imported):
            firsts.setdefault(event.id, line)
    ends = list(firsts.values())
    if until > len(ends):
        raise InputError(f"--until {until}: {log.path} has only {len(ends)} finished simulations.")
    return journal.Journal(log.path, log.events[: ends[until - 1] if until else 1], log.altered, log.size)


def _other_seeds(state: State) -> Iterator[Learner]:
    for seed in range(state.campaign.seed + 1, state.campaign.seed + REPLICATES):
        settings = state.campaign.model_copy(update={"seed": seed})
        yield learner_of(replace(state, setup=replace(state.setup, settings=settings)))


def _check_decision(found: Replay, event: e.Decided, name: str, differing: set[str]) -> None:
    learner, logged = learner_of(found.state), _decision(event)
    broken = learner.broken_rules(logged)
    try:
        redone = learner.decide(event.among if isinstance(event, e.Proposed) else None)
        redone = _with_error(learner, redone) if logged.reason == "converged" else redone
        verdict = _compare(learner, logged, redone)
        if verdict != "exact" and not differing:
            verdict, broken = "different", broken or ["comes out differently, with everything as it was then"]
        elif verdict == "different" and logged.reason == "converged" and not broken:
            again = chain([redone], (_with_error(other, other.decide()) for other in _other_seeds(found.state)))
            if all(_far_from_stopping(found.state, decision, differing) for decision in again):
                broken = ["stopped the search, though the simulations up to then leave it far from converged"]
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        verdict, name = "different", f"{name} ({error})"
    found.verdicts.append("different" if broken else verdict)
    found.broken_rules += [f"{name} {rule}." for rule in broken]
    if verdict == "different" and not broken:
        found.differences.append(f"{name} comes out differently here.")


def _with_error(learner: Learner, decision: Decision) -> Decision:
    """A run that looks for another mode gives no error, though the posterior may be accurate."""
    if decision.error is not None or not learner.ready:
        return decision
    return replace(decision, error=learner.posterior(quick=True).error)


def _decision(event: e.Decided) -> Decision:
    trial = (
        Trial(event.id, np.array(event.points), event.fidelity, event.seed) if isinstance(event, e.Proposed) else None
    )
    return Decision(trial, event.reason, event.score, event.error, event.best_misfit)  # type: ignore[arg-type]


def _compare(learner: Learner, logged: Decision, redone: Decision) -> Verdict:
    if (redone.reason, redone.trial) == (logged.reason, logged.trial):
        return "exact"
    if "converged" in (redone.reason, logged.reason):
        then, now = logged.error, redone.error
        return "equivalent" if then and now and 1 / STOP_FACTOR <= now / then <= STOP_FACTOR else "different"
    if redone.reason != logged.reason:
        return "different"
    if redone.score is None or logged.trial is None:
        return "equivalent"  # an initial design is a random draw, and knows nothing of the results
    shortfall = redone.score - learner.score(logged.trial.points, logged.trial.fidelity)
    return "equivalent" if shortfall <= max(SCORE_TOLERANCE * redone.score, NEGLIGIBLE_SCORE) else "different"


def _far_from_stopping(state: State, decision: Decision, differing: set[str]) -> bool:
    search, least = state.campaign.search, FALSE_STOP_ELSEWHERE if differing & INFERENCE else FALSE_STOP
    if search.stops_on == "score":
        return (decision.score or 0) > FALSE_STOP_ELSEWHERE * max(decision.best_misfit or 0, 1)
    return decision.error is None or decision.error > max(least, 4 * search.tolerance)


def _check_posterior(found: Replay, differing: set[str]) -> None:
    state, learner = found.state, learner_of(found.state)
    found.estimate = e.Estimated(**posterior.summary(rebuilt := learner.posterior()))
    logged = state.estimate
    if state.phase != "finished" or not logged or logged.posterior == found.estimate.posterior:
        return
    if logged.posterior.keys() != found.estimate.posterior.keys():
        found.broken_rules.append("The posterior is not that of the campaign's parameters.")
    elif not differing:
        # A coordinator whose chain failed keeps the quick posterior.
        if logged.posterior != posterior.summary(learner.posterior(quick=True))["posterior"]:
            found.broken_rules.append("The posterior comes out differently, with everything as it was then.")
    elif all(_refutes(one, logged) for one in chain([rebuilt], (x.posterior(quick=True) for x in _other_seeds(state)))):
        found.broken_rules.append("The posterior's intervals are not those that the simulations give.")
    elif _distance(rebuilt, logged) > FALSE_INTERVALS / 2:
        found.differences.append("The posterior comes out differently here, though within its estimated error.")


def _distance(rebuilt: Posterior, logged: e.Estimated) -> float:
    """The largest Hellinger distance between marginals, binned at the logged quantiles: at most the whole one."""
    expected, overlaps = np.diff([0, *_LEVELS.values(), 1]), []
    for name, samples in zip(rebuilt.names, np.sort(rebuilt.samples.T), strict=True):
        below = np.searchsorted(samples, [logged.posterior[name][level] for level in _LEVELS]) / len(samples)
        overlaps.append(np.sqrt(expected * np.maximum(np.diff([0, *below, 1]), 0)).sum())
    return float(np.sqrt(max(1 - min(overlaps), 0)))


def _refutes(rebuilt: Posterior, logged: e.Estimated) -> bool:
    """Two honest posteriors are no further apart than their errors together. Even rough ones have like widths."""
    errors = (1.0 if logged.error is None else logged.error), rebuilt.error
    if (distance := _distance(rebuilt, logged)) > max(FALSE_INTERVALS, 1.5 * sum(errors)):
        return True
    then = np.array([[logged.posterior[name][level] for name in rebuilt.names] for level in _LEVELS])
    now = np.quantile(rebuilt.samples, list(_LEVELS.values()), axis=0)
    ratios = (then[:2:-1] - then[:2]) / (now[:2:-1] - now[:2])  # of the 95% and the 68% intervals
    limit = 2.5 / max(1 - max(errors), 0.3)
    return distance > FALSE_INTERVALS and bool(((ratios > limit).all(axis=0) | (ratios < 1 / limit).all(axis=0)).any())
