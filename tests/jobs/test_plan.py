"""How long a simulation's own job is, and what needs none. No Slurm is asked."""

import pytest

from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.jobs.plan import plan_of, size_for
from tests.campaign.test_manual_runs import call
from tests.project import TABLE, Project

pytestmark = pytest.mark.usefixtures("no_job")

SITE = ['site.name="perlmutter-cpu"', 'site.mode="jobs"', 'site.time="20:00:00"']


@pytest.mark.parametrize(("keys", "minutes"), [(["simulator.checkpoint_interval=600"], 2 * 60 + 5 + 5), ([], 20 * 60)])
def test_only_the_first_job_of_a_run_that_saves_its_state_is_cut_to_what_others_took(tmp_path, keys, minutes):
    state = State.blank(read_campaign(Project(tmp_path).file, [*SITE, *keys])[0])
    for number in range(2):
        state.apply(e.Proposed(id=number, points=[[0, 1]], reason="initial", score=None, error=None, best_misfit=None))
    plan, second = plan_of(state.campaign), state.simulations[1]
    assert size_for(second, state, plan).time == 20 * 3600
    state.apply(e.Started(id=0))
    state.apply(e.Completed(id=0, began=0, seconds=3600, values=[[0, 1, 1]], derived={}, notes=[]))
    assert size_for(second, state, plan).time == 60 * minutes
    state.apply(e.Started(id=1))
    state.apply(e.Interrupted(id=1, began=0, seconds=7200))
    assert size_for(second, state, plan).time == 20 * 3600


def test_the_rows_of_a_table_need_no_jobs(tmp_path):
    project = Project(tmp_path, simulator=TABLE, budget=3)
    assert "is finished" in call("submit", *project.words(SITE)[1:])
    assert not project.events("queued")
