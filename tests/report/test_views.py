import io
import json

import numpy as np

from orchestrator.campaign.definition.preflight import Checked
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.replay import Replay
from orchestrator.lya import p1d
from orchestrator.report.terminal import checking, replay
from simkernels.records import Result


def test_check_shows_the_data_as_read_and_a_launch_line_that_can_be_pasted(finished, capsys):
    checked = Checked(read_state(finished), ["Read from [a] file."], ["mpiexec", "a b", "$HOME"])
    data = json.loads(json.dumps(checking.check_json(checked)))["data"]
    assert data["k"] is None
    assert np.allclose(data["values"], np.linspace(-3, 1, 6))
    assert np.allclose(data["covariance"], 0.09 * np.eye(6))
    checking.show_check(checked)
    shown = capsys.readouterr().out
    assert ["2", "-2.2", "0.3"] in [line.split() for line in shown.splitlines()]
    assert "Read from [a] file." in shown
    assert "mpiexec 'a b' '$HOME'" in shown


def test_replay_counts_each_kind_of_agreement_and_names_the_versions(finished, capsys):
    state = read_state(finished)
    verdicts = ["exact", "exact", "equivalent", "different"]
    found = Replay(state, [], ["Line 9 differs."], [], verdicts, {"numpy": ("1.0", "2.0")}, state.estimate)
    told = replay.replay_json(found)
    assert [told[key] for key in ("decisions", "agree", "exact", "equivalent")] == [4, 3, 2, 1]
    assert told["posterior"] == state.estimate.posterior
    replay.show_replay(found)
    shown = capsys.readouterr().out
    for text in ("3 of 4 decisions agree: 2 exact", "numpy was 1.0 and is 2.0", "Line 9 differs.", "disagrees"):
        assert text in shown


def test_a_power_spectrum_is_printed_as_a_data_file(capsys):
    result = Result([[65.0, 3.25]], derived={"T0": 9843.7, "gamma": 1.65}, redshift=4.2, k=[0.01, 0.05], notes=["a\nb"])
    expected = {"k": [0.01, 0.05], "P": [65.0, 3.25], "T0": 9843.7, "gamma": 1.65, "redshift": 4.2}
    assert p1d.p1d_json(result).items() >= expected.items()
    print(p1d.p1d_text(result))
    rows = np.loadtxt(io.StringIO(capsys.readouterr().out))
    assert np.allclose(rows, [[0.01, 65.0, 0.65 / np.pi], [0.05, 3.25, 0.1625 / np.pi]])
