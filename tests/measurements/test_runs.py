"""Tables of runs as people keep them: with failures, with seeds, and in two files."""

import numpy as np
import pytest
from numpy.testing import assert_equal

from orchestrator.campaign.course.start_from import inherited
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.results.learning import learner_of
from orchestrator.errors import InputError
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.measurements.keys import Data
from orchestrator.measurements.models.models import read_models
from tests.measurements.reading import text

DATA = read_dataset([Data(values=[1.0, 2.0], x=[0.5, 1.5], errors=1)])[0]
RIGHT = [[1.5, 2.5], [3.5, 4.5]]


@pytest.fixture
def read(write):
    return lambda *files: read_models([write(x, f"{n}.csv") for n, x in enumerate(files)], ["a"], DATA)


@pytest.mark.parametrize("mark", ["", "nan", "NA", "failed", "-999", "-1", "1e30", "9999"])
@pytest.mark.parametrize("row", range(3))
def test_a_run_without_outputs_is_left_out_with_a_warning(read, mark, row):
    rows = ["0.1,1.5,2.5", "0.2,3.5,4.5"]
    rows.insert(row, f"0.3,{mark},{mark}")
    models = read("\n".join(["a,y1,y2", *rows]))
    assert_equal((models.columns, models.entries), ({"a": [0.1, 0.2]}, RIGHT))
    assert f"1 in all, from line {row + 2}" in models.doubts[0]


def test_a_failure_may_be_run_again_or_be_in_part_or_have_a_row_for_each_place(read):
    assert_equal(read("a,y1,y2\n.1,nan,nan\n.1,1.5,2.5\n.2,,4.5\n").entries, [[1.5, 2.5], [np.nan, 4.5]])
    assert_equal(read("a,x,y\n.1,.5,1.5\n.1,1.5,2.5\n.2,.5,nan\n.2,1.5,nan\n").entries, RIGHT[:1])
    with pytest.raises(InputError, match="line 2"):
        read("a,y1,y2\n.1,nan,nan\n")


@pytest.mark.parametrize(
    "files",
    [
        ("name,a\nr1,.1\nr2,.2\n", "name,y1,y2\nr2,3.5,4.5\nr1,1.5,2.5\n"),
        ("y1,y2,run\n3.5,4.5,8\n1.5,2.5,7\n", "run,a\n7,.1\n8,.2\n9,.3\n"),
        ("a\n.1\n.2\n", "y1,y2\n1.5,2.5\n3.5,4.5\n"),
        ("a\n.1\n.2\n", "1.5 2.5\n3.5 4.5\n"),
        ("# a y1 y2\n0 .1 1.5 2.5\n1 .2 3.5 4.5\n",),
    ],
)
def test_outputs_meet_their_parameters_by_label_or_by_row(read, files):
    models = read(*files)
    assert dict(zip(models.columns["a"], map(list, models.entries), strict=True)) == {0.1: RIGHT[0], 0.2: RIGHT[1]}


def test_columns_that_are_named_as_simulated_are_not_passed_over_in_silence(read):
    assert "simulation_b" in read("a,like1,like2,simulation_a,simulation_b\n.1,1,2,3,4\n.2,5,6,7,9\n").doubts[0]


def test_files_that_cannot_be_joined_are_refused(read):
    with pytest.raises(InputError, match="labels the runs"):
        read("a\n.1\n.2\n.3\n", "y1,y2\n1.5,2.5\n3.5,4.5\n")
    with pytest.raises(InputError, match='no run "r3"'):
        read("name,a\nr1,.1\nr2,.2\n", "name,y1,y2\nr3,3.5,4.5\nr1,1.5,2.5\n")


def test_seeds_are_separate_runs_to_start_from_and_their_mean_in_a_lookup(write):
    rows = [(a, seed, a + seed / 100, 2 * a - seed / 100) for a in (0.2, 0.4, 0.6, 0.8) for seed in (1, 3)]
    write("a,seed,y1,y2\n" + text(rows, ","), "runs.csv")
    head = "[parameters]\na = { min = 0, max = 1 }\n[data]\nvalues = [0.5, 1.0]\nerrors = 0.1\n[simulator]\n"
    setup, _ = read_campaign(write(f'start_from = ["runs.csv"]\n{head}kind = "manual"', "start.toml"))
    state = State.blank(setup)
    for event in inherited(setup, [])[0]:
        state.apply(event)
    assert [one.values for one in state.simulations] == [[list(row[2:])] for row in rows]
    assert not inherited(setup, [], state.simulations)[0]
    assert learner_of(state).predict([[0.5]])[0][0] == pytest.approx([0.52, 0.98], abs=0.03)
    table, _ = read_campaign(write(f'{head}kind = "table"\nfile = "runs.csv"', "table.toml"))
    assert table.catalogues[None].nearest({"a": 0.4}) == pytest.approx([0.42, 0.78])
