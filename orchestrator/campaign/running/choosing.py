"""Putting the learner's answers into the journal, for every kind of coordinator."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.learning import learner_of
from orchestrator.campaign.running.control import Control

if TYPE_CHECKING:
    from orchestrator.inference.learner import Decision, Learner

FIRST_FAILURES, LATER_FAILURES = 4, 8  # in a row, before and after the first success, that end a campaign


def choose(state: State, record: Callable[[e.Event], None], control: Control, among: list[str] | None = None) -> bool:
    """Ask the learner, and say whether it wants another simulation, at any fidelity or `among` some."""
    learner = learner_of(state)
    decision = control.during(partial(learner.decide, among))
    if decision.trial:
        record(control.during(partial(proposal, state, learner, decision, among)))
    elif among is None and not state.open:
        record(e.Concluded(**grounds(decision)))
    return decision.trial is not None


def proposal(state: State, learner: "Learner", decision: "Decision", among: list[str] | None = None) -> e.Proposed:
    trial, awaits = decision.trial, bool(state.campaign.site.approve)
    assert trial
    return e.Proposed(
        id=trial.id,
        points=trial.points.tolist(),
        fidelity=trial.fidelity,
        seed=trial.seed,
        among=among,
        awaits=awaits,
        gain=expected_gain(state, learner, decision) if awaits else None,
        **grounds(decision),
    )


def grounds(decision: "Decision") -> dict[str, Any]:
    """The fields of a `Decided` event."""
    figures = {key: posterior.number(getattr(decision, key)) for key in ("score", "error", "best_misfit")}
    return {"reason": decision.reason, **figures}


def expected_gain(state: State, learner: "Learner", decision: "Decision") -> float | None:
    campaign, trial, score = state.campaign, decision.trial, decision.score
    if not trial or campaign.search.method != "posterior":  # the others' scores are not in nats
        return None
    if score is None and learner.ready and not campaign.fidelities:
        score = learner.score(trial.points)
    return None if score is None else posterior.number(score * decision.price)


def estimate(state: State, record: Callable[[e.Event], None], control: Control) -> None:
    """Record the posterior so far, if there is one."""
    if (learner := learner_of(state)).ready:
        quick = control.during(lambda: learner.posterior(quick=True))
        record(e.Estimated(**posterior.summary(quick), **posterior.differences(state, learner, quick)))


def keeps_failing(state: State) -> bool:
    streak = [state.simulations[number] for number in state.streak]
    if any(one.failure and one.failure.fatal for one in streak):
        return True
    first = min(FIRST_FAILURES, max(2, state.campaign.search.max_simulations // 2))
    proven = {one.fidelity for one in state.having("done")}
    counts = Counter(one.fidelity for one in streak)
    return any(count >= (LATER_FAILURES if name in proven else first) for name, count in counts.items())
