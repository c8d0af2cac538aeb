"""Whether a simulation started now can be expected to get somewhere before the allocation ends."""

from collections.abc import Iterable

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.running.control import Pause
from orchestrator.notices import Cause

MARGIN = 1.1
FRESH = 0.7  # an allocation with this much of its time left is about as good as the next will be


def duration(state: State, fidelity: str | None) -> float:
    """The seconds within which most simulations at a fidelity have finished; 0 if none has."""
    finished = sorted(end.seconds for end in _ends(state, fidelity) if isinstance(end, e.Completed))
    return finished[int(0.9 * (len(finished) - 1) + 0.5)] if finished else 0.0


def expected_duration(state: State, fidelity: str | None) -> float:
    """The same or, until one has finished, what the costs and another fidelity's duration imply."""

    def pace(name: str | None) -> float:
        return state.campaign.cost(name) / state.setup.simulators[name].ranks

    others = sorted(state.campaign.fidelities, key=pace, reverse=True)  # start-up distorts the slowest least
    implied = (duration(state, other) * pace(fidelity) / pace(other) for other in others)
    return duration(state, fidelity) or next(filter(None, implied), 0.0)


def _ends(state: State, fidelity: str | None) -> list[e.Ended]:
    attempts = (attempt for one in state.simulations if one.fidelity == fidelity for attempt in one.attempts)
    return [attempt.end for attempt in attempts if attempt.end]


def needed(
    state: State, checkpoint_interval: float | None, fidelity: str | None = None, longest: float | None = None
) -> float:
    """The seconds that a simulation needs in order to finish or to save its state; 0 while nothing is known.

    What is only implied by the costs never keeps it out of a fresh allocation, which offers `longest`.
    """
    ends = _ends(state, fidelity)
    expected = duration(state, fidelity) or min(expected_duration(state, fidelity), (longest or 0) / 2)
    if checkpoint_interval:
        return min(expected or checkpoint_interval, checkpoint_interval)
    # One that was cut short needs longer than it had.
    waiting = {simulation.id for simulation in state.having("pending")}
    return max(
        [expected, *(MARGIN * end.seconds for end in ends if isinstance(end, e.Interrupted) and end.id in waiting)]
    )


def too_long(
    state: State, fidelities: Iterable[str | None], longest: float | None, offered: float | None = None
) -> Pause | None:
    """Why a fresh job would be of no use at any of these fidelities. The last `offered` so many seconds of work."""
    needs = (needed(state, state.setup.simulators[name].saves_within, name, longest) for name in fidelities)
    pause = lack_of_time(min(needs), offered, longest, first=True)
    return pause if pause and pause.cause == Cause.TOO_LONG else None


def lack_of_time(need: float, remaining: float | None, longest: float | None, first: bool) -> Pause | None:
    """Why a simulation of `need` seconds should not start.

    This allocation has `remaining` seconds and a fresh one `longest`. `first` says that none has started in this one.
    """
    left = longest if remaining is None else remaining
    if left is None or MARGIN * need <= left:
        return None
    best_chance = longest is not None and (remaining is None or (first and left >= FRESH * longest))
    if best_chance and need <= left:
        return None
    if best_chance or (longest is not None and need > longest):
        return Pause(
            Cause.TOO_LONG,
            f"No simulation can ever finish: one needs about {need:.0f} s, and an allocation offers "
            f"{left if best_chance else longest:.0f} s. Raise site.time or simulator.ranks, or have the "
            "simulator save its state and set simulator.checkpoint_interval.",
        )
    return Pause(Cause.TIME_LIMIT, f"A simulation needs about {need:.0f} s, and the allocation has {left:.0f} s left.")
