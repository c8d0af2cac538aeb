import pytest

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.running.schedule import lack_of_time, needed
from orchestrator.settings.simulator import Simulator


def history(finished=(), interrupted=()):
    settings = Campaign.model_construct(simulator=Simulator(kind="any"))
    state = State.blank(e.Setup(settings=settings, data=None, pool=None, digests={}))
    for number, seconds in enumerate([*finished, *interrupted]):
        state.apply(e.Proposed(id=number, points=[[0.0]], reason="initial", score=None, error=None, best_misfit=None))
        state.apply(e.Started(id=number))
        end = e.Completed(id=number, began=0, seconds=seconds, values=[[0.0]], derived={}, notes=[])
        state.apply(end if number < len(finished) else e.interruption(end))
    return state


def test_what_a_simulation_needs_follows_the_slower_ones_and_its_checkpoints():
    assert needed(history(), None) == 0
    assert needed(history([10, 30, 20]), None) == 30
    assert needed(history([10] * 20 + [900]), None) == 10
    assert needed(history([10], [100]), None) > 100
    assert needed(history([1000], [100]), 60) == 60


@pytest.mark.parametrize(
    ("need", "left", "longest", "first", "cause"),
    [
        (100, None, None, True, None),
        (100, 500, 1000, False, None),
        (100, 90, 1000, False, "time limit"),
        (100, 90, 1000, True, "time limit"),
        (950, 990, 1000, True, None),
        (995, 990, 1000, True, "too long"),
        (2000, 90, 1000, False, "too long"),
        (2000, None, 1000, False, "too long"),
    ],
)
def test_a_simulation_starts_only_if_it_fits_and_it_is_said_when_none_can(need, left, longest, first, cause):
    pause = lack_of_time(need, left, longest, first)
    assert (pause and pause.cause) == cause
