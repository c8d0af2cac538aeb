"""Simulations that are run elsewhere, tables to start from, and trying one simulation."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from orchestrator import load
from orchestrator.campaign.course.start_from import inherited
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.replay import replay
from orchestrator.campaign.running.manual import ask as ask_for
from orchestrator.cli import main
from orchestrator.report.terminal.asking import show_asking
from tests.project import DESIGN, EXACT_SD, TABLE, TRUTH, Project, fewsim

pytestmark = pytest.mark.usefixtures("no_report")

MANUAL = 'kind = "manual"\ntemplates = ["in.txt"]'
LEVELS = ["--set", "fidelities={low={cost=1,parameters={n=8}},high={cost=4,parameters={n=16}}}"]


def call(*words, expect=0):
    done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == expect, done.output
    return " ".join((done.stderr if expect else done.stdout).split())


def ask(project, *words):
    return json.loads(call("ask", project.file, "--dir", project.out, "--json", *words))


def output(project, asked, name="result.txt"):
    """Run the model on the filled template."""
    a, b, seed = (project.out / f"simulations/{asked['id']:04}/in.txt").read_text().split()[:3]
    assert {"a": float(a), "b": float(b)} == asked["parameters"] and int(seed) == asked["seed"]
    np.savetxt(path := project.folder / name, DESIGN @ [float(a), float(b)])
    return path


def manual(folder, budget, rows=0, simulator=MANUAL):
    project = Project(folder, simulator=simulator, budget=budget)
    (folder / "in.txt").write_text("{a:.4f} {b:.4f} {seed}\n")
    if rows:
        (folder / "old.csv").write_text("".join((folder / "models.csv").read_text().splitlines(True)[: rows + 1]))
        project.file.write_text('start_from = ["old.csv"]\n' + project.file.read_text())
    return project


def test_three_rounds_on_a_table_in_separate_processes_and_out_of_order_replay_exactly(tmp_path):
    project = manual(tmp_path, budget=6, rows=4)
    for first in (4, 6, 8):
        words = "ask", project.file, "--dir", project.out, "-n", 2, "--json"
        asked = json.loads(fewsim(*words, drawn=False).stdout)["simulations"]
        assert [one["id"] for one in asked] == [first, first + 1] and all(one["gain"] >= 0 for one in asked)
        fewsim("tell", project.out, first + 1, output(project, asked[1]), drawn=False)
        call("tell", project.out, first, output(project, asked[0]))
    found = replay(project.out)
    assert (found.problems, found.verdicts) == ([], ["exact"] * 7)
    samples = load(project.out).samples
    assert np.all(np.abs(samples.mean(axis=0) - TRUTH) < 0.3 * EXACT_SD)
    assert ask(project) | {"error": 0, "warnings": []} == {
        "simulations": [],
        "finished": True,
        "error": 0,
        "warnings": [],
    }


def test_asking_again_repeats_what_is_open_and_leaves_its_folder_alone(tmp_path):
    project = manual(tmp_path, budget=8)
    first, before = ask(project, "-n", 2), project.journal.read_bytes()
    (own := project.out / "simulations/0000/in.txt").write_text("edited for another machine")
    assert ask(project, "-n", 2) == ask(project) == first and project.journal.read_bytes() == before
    assert own.read_text() == "edited for another machine"
    shutil.rmtree(own.parent)
    more = ask(project, "-n", 3, "--set", "parameters.a.max=0.01")["simulations"]
    assert more[:2] == first["simulations"] and len(more) == 3 and output(project, more[0])
    assert [one.state for one in read_state(project.out).simulations] == ["pending"] * 3
    assert not project.events("interrupted")
    for words in (["run", project.file], ["run", project.out], ["try", project.file], ["submit", project.file]):
        assert "fewsim ask" in call(*words, expect=2)
    assert not project.file.with_suffix(".run").exists()


@pytest.mark.slow
def test_a_wrong_file_changes_nothing_and_a_result_or_a_failure_can_be_corrected(tmp_path):
    project = manual(tmp_path, budget=2, rows=4)
    one, other = ask(project, "-n", 2)["simulations"]
    (tmp_path / "in.txt").unlink()  # telling needs none of the user's files
    before = {path: path.read_bytes() for path in project.out.rglob("*") if path.is_file()}
    for text in ("1 2", "1 2 3 4", "1 nan 3", "1 inf 3", "Segmentation fault", ""):
        (tmp_path / "bad.txt").write_text(text)
        assert "bad.txt" in call("tell", project.out, 4, tmp_path / "bad.txt", expect=2)
    assert "folder of simulation 5" in call("tell", project.out, 4, f"{other['folder']}/in.txt", expect=2)
    assert "has no output.txt" in call("tell", project.out, 4, one["folder"], expect=2)
    for number in (0, 6):
        assert "Open simulations: 4, 5" in call("tell", project.out, number, "--failed", expect=2)
    assert before == {path: path.read_bytes() for path in project.out.rglob("*") if path.is_file()}

    call("tell", project.out, 4, output(project, other))
    assert "corrects" in call("tell", project.out, 4, output(project, one))
    assert "68% interval" in call("tell", project.out, 5, "--failed")
    earlier = (project.out / "posterior.h5").read_bytes()
    output(project, other, "out/simulations/0005/output.txt")
    call("tell", project.out, 5, other["folder"])
    assert (project.out / "posterior-1.h5").read_bytes() == earlier != (project.out / "posterior.h5").read_bytes()
    before = project.journal.read_bytes()
    assert "told so before" in call("tell", project.out, 5, other["folder"]) and project.journal.read_bytes() == before
    found = replay(project.out)
    assert not found.problems and found.state.phase == "finished"
    for simulation in found.state.simulations:
        np.testing.assert_allclose(simulation.values, np.array(simulation.points) @ DESIGN.T)


def test_fidelities_fixed_values_and_cheap_points_are_handed_out(tmp_path):
    project = manual(tmp_path, budget=8, simulator=MANUAL + '\ncommand = ["far/away", "{n}"]')
    (tmp_path / "in.txt").write_text("{a} {fidelity}")
    cheap = ["--set", "parameters.b.cheap=true", "--set", "search.cheap_points=4"]
    (asked,) = ask(project, *LEVELS, *cheap)["simulations"]
    assert (asked["fidelity"], asked["command"], list(asked["parameters"])) == ("low", ["far/away", "8"], ["a"])
    assert (project.out / "simulations/0000/in.txt").read_text() == f"{asked['parameters']['a']} low"
    assert [point["n"] for point in asked["points"]] == [8] * 4
    rows = np.array([[point["a"], point["b"]] for point in asked["points"]]) @ DESIGN.T
    np.savetxt(tmp_path / "rows.txt", rows)
    call("tell", project.out, 0, tmp_path / "rows.txt")
    np.testing.assert_allclose(read_state(project.out).simulations[0].values, rows)
    for key in ("ranks=2", "files=models.csv"):
        assert key[:5] in call("check", project.file, "--set", f"simulator.{key}", expect=2)


def test_rows_that_share_expensive_values_and_fidelity_are_one_simulation(tmp_path):
    project = manual(tmp_path, budget=8, rows=1, simulator='kind = "manual"')
    table = "a,b,fidelity,z,y1\n" + "".join(
        f"{a},{b},{level},{z},{a + b * z}\n"
        for a, b, level in [(0.1, 0.2, "low"), (0.3, 0.2, "low"), (0.1, 0.4, "low"), (0.1, 0.4, "high")]
        for z in (2, 3)
    )
    (tmp_path / "old.csv").write_text(table)
    data = "data=[{values=[1],errors=0.1,redshift=2},{values=[1],errors=0.1,redshift=3}]"
    levels = "fidelities={lowest={cost=1},low={cost=2},high={cost=4}}"
    events, _ = inherited(read_campaign(project.file, [levels, data, "parameters.b.cheap=true"])[0], [])
    assert [(x.fidelity, x.points) for x in events] == [
        ("low", [[0.1, 0.2], [0.1, 0.4]]),
        ("low", [[0.3, 0.2]]),
        ("high", [[0.1, 0.4]]),
    ]
    np.testing.assert_allclose(events[0].values, [[0.5, 0.7], [0.9, 1.3]])


@pytest.mark.parametrize(("simulator", "rows"), [('kind = "manual"', 4), (TABLE, 0)])
def test_a_table_must_say_which_fidelity_its_runs_have(tmp_path, simulator, rows):
    project = manual(tmp_path, 8, rows, simulator)
    assert "no column called fidelity" in call("check", project.file, *LEVELS, expect=2)


def test_a_row_must_have_the_fixed_values_of_its_fidelity(tmp_path):
    project = manual(tmp_path, budget=8, rows=1, simulator='kind = "manual"')
    rows = ["a,b,fidelity,n,y1,y2,y3", "0.1,0.2,low,8,1,2,3", "0.2,0.2,high,8,1,2,3", "0.3,0.2,high,16,1,2,3"]
    (tmp_path / "old.csv").write_text("\n".join(rows))
    events, _ = inherited(read_campaign(project.file, LEVELS[1:])[0], [])
    assert [(x.fidelity, x.points) for x in events] == [("low", [[0.1, 0.2]]), ("high", [[0.3, 0.2]])]
    (warning,) = events[0].notes
    assert "n = 16" in warning and "line 3" in warning


def test_an_import_survives_a_crash_and_follows_its_table(tmp_path):
    project = manual(tmp_path, budget=1, rows=3)
    ask(project)
    project.journal.write_text("".join(project.journal.read_text().splitlines(True)[:3]))
    assert ask(project)["simulations"][0]["id"] == 3
    with (table := tmp_path / "old.csv").open("a") as file:
        file.write("0.5,0.5,0.5,0.5,7\n")
    ask(project)
    table.write_text(table.read_text().replace(",7\n", ",1\n"))
    assert "add 4 to exclude" in call("ask", project.file, "--dir", project.out, expect=2)
    for _ in range(2):
        ask(project, "--set", "exclude=4")
    states = [(one.state, one.values) for one in read_state(project.out).simulations[4:]]
    assert states == [("excluded", [[0.5, 0.5, 7]]), ("done", [[0.5, 0.5, 1]])]


def test_a_table_campaign_gets_advice_and_nothing_is_written(tmp_path):
    project = manual(tmp_path, budget=8, rows=4, simulator='kind = "table"\nfile = "old.csv"')
    advised = ask(project, "-n", 2, "--set", "start_from=")["simulations"]
    assert [one["id"] for one in advised] == [None] * 2 and all(one["gain"] > 0 for one in advised)
    assert not project.out.exists()


def test_a_tried_simulation_is_kept_by_a_campaign_that_goes_on_from_a_table(tmp_path):
    script = 'kind = "command"\ncommand = ["sh", "sim.sh", "{a}", "{b}"]\noutput = "o.txt"\nlaunch = false'
    project = manual(tmp_path, budget=2, rows=2, simulator=script)
    (tmp_path / "sim.sh").write_text("echo no licence >&2; exit 3")
    assert "no licence" in call("try", project.file, "--dir", project.out, expect=1)
    (tmp_path / "sim.sh").write_text('awk "BEGIN { print $1, $2, $1 + $2 }" > o.txt')
    shown = call("try", project.file, "--dir", project.out)
    (tried,) = project.events("completed")
    assert f"3 0.95 0.05 {tried['values'][0][2]:.6g}" in shown
    call("run", project.file, "--dir", project.out)
    assert [event["id"] for event in project.events("started")] == [2, 2, 3]
    assert replay(project.out).verdicts == ["exact"] * 3


def test_a_trial_is_read_again_when_its_columns_are_corrected(tmp_path):
    script = 'kind = "command"\ncommand = ["sh", "sim.sh", "{a}", "{b}"]\noutput = "o.txt"\nlaunch = false'
    project = manual(tmp_path, budget=2, simulator=script)
    (tmp_path / "sim.sh").write_text("printf 'u v\\n1 4\\n2 5\\n3 7\\n' > o.txt")
    words = "try", project.file, "--dir", project.out, "--set"
    call(*words, "simulator.columns={value='u'}")
    before = project.journal.read_bytes()
    assert "Nothing was changed" in call(*words, "simulator.columns={value='w'}", expect=2)
    assert project.journal.read_bytes() == before
    assert "3 0.95 0.05 7 " in call(*words, "simulator.columns={value='v'}")
    found = replay(project.out)
    assert [(one.state, one.values, len(one.attempts)) for one in found.state.simulations] == [("done", [[4, 5, 7]], 1)]
    assert not found.problems


def test_columns_can_be_corrected_on_top_of_a_table_and_no_folder_is_disturbed(tmp_path):
    project = manual(tmp_path, budget=3, rows=4)
    ask(project, "-n", 2, "--set", "search.method=lhd")
    for place in (told := tmp_path / "far", project.out / "simulations/0005"):
        place.mkdir(exist_ok=True)
        (place / "output.txt").write_text("u v\n1 4\n3 5\n2 7\n")
    assert "fewsim ask" in call("tell", project.out, 4, told, expect=2)
    call("ask", project.out, "--set", "simulator.columns={value='u'}")
    call("tell", project.out, 4, told)
    shutil.rmtree(told)
    call("ask", project.out, "--set", "simulator.columns={value='v'}")
    assert [one.values for one in read_state(project.out).simulations[4:]] == [[[4, 5, 7]], None]
    assert (project.out / "simulations/0005/output.txt").exists() and not project.events("archived")


def test_doubts_about_the_data_reach_the_warnings_of_a_run(tmp_path):
    project = Project(tmp_path, simulator=TABLE, budget=3)
    (tmp_path / "data.csv").write_text("value,error,flag\n0.4,0.05,0\n0.55,0.05,1\n0.95,0.05,0\n")
    data = 'data={file="data.csv"}'
    doubts = read_campaign(project.file, [data])[0].doubts
    shown = call("try", project.file, "--dir", project.out, "--set", data)
    assert doubts and all(doubt in shown and doubt in read_state(project.out).warnings for doubt in doubts)


def test_ask_says_when_the_intervals_are_provisional_and_when_a_run_would_add_little(tmp_path, capsys):
    project = manual(tmp_path, budget=20, rows=2)
    asking = ask_for(project.file, project.out, 3)
    wanted = [replace(one, gain=gain) for one, gain in zip(asking.simulations, (0.02, 0.005, 0.0003), strict=True)]
    show_asking(replace(asking, simulations=wanted))
    shown = " ".join(capsys.readouterr().out.split())
    assert "provisional" in shown and "1 run here would add very little" in shown
