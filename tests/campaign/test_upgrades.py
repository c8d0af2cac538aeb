"""Campaigns outlive releases: those that the first release stored, and today's under a later one."""

import json
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import orchestrator
from orchestrator import CampaignStopped, InputError, load, run
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.report.export import export
from orchestrator.report.html.page import write_report
from tests.benchmarks.kills import endure_upgrade
from tests.project import Project, Stored

pytestmark = pytest.mark.usefixtures("no_report")

FINISHED = ["cheap", "lhd", "paper", "posterior"]

# It saves a checkpoint and asks for a pause. With a checkpoint, it answers.
PAUSING = """#!/bin/sh
if [ "${PWD##*/}" = 0000 ] && [ ! -e checkpoint ]; then touch checkpoint; printf now > ../../stop; sleep 60; fi
echo "$1 $2 1.0" > out.txt
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def sealed(record):
    """A line as docs/journal.md describes it."""
    body = json.dumps({key: value for key, value in record.items() if key != "crc"}, separators=(",", ":"))[:-1]
    return f'{body},"crc":"{zlib.crc32(body.encode()):08x}"}}\n'


def assert_it_went_on_from_its_checkpoint(paused):
    assert (paused.out / "simulations/0004/stdout").read_text() == "starting at step 5\n"
    assert [event["id"] for event in paused.events("completed")] == [0, 1, 2, 3, 4]
    assert not list(paused.out.glob("simulations/*.other*"))


@pytest.mark.parametrize("name", FINISHED)
def test_running_a_stored_finished_campaign_changes_no_byte(tmp_path, name):
    project = Stored(tmp_path / name, name)
    before = contents(project.out)
    for source in (project.file, project.out):
        assert run(source, project.out).state == "finished"
        assert contents(project.out) == before


@pytest.mark.parametrize("name", FINISHED)
def test_the_first_releases_stamps_are_recognised_when_a_journal_is_restored(tmp_path, name):
    project = Stored(tmp_path / name, name)
    values = [event["values"] for event in project.events("completed")]
    project.journal.write_text(project.journal.read_text().partition("\n")[0] + "\n")
    with open_campaign(project.file, project.out) as ledger:
        assert [simulation.values for simulation in ledger.state.simulations] == values


def test_the_stored_paused_campaign_goes_on_and_the_first_release_is_then_told_to_upgrade(tmp_path, capsys):
    project = Stored(tmp_path / "paused", "paused")
    first, *others = project.journal.read_text().splitlines(keepends=True)
    run(project.file, project.out, overrides=["search.max_simulations=5"])
    assert_it_went_on_from_its_checkpoint(project)
    assert "The inference was version 1 and is now version" in capsys.readouterr().out
    assert project.journal.read_text().startswith("".join([sealed(json.loads(first) | {"format": 2}), *others]))


def test_kills_during_the_first_resume_lose_nothing(tmp_path):
    assert len(endure_upgrade(tmp_path, kills=2, seed=0)) == 2


def later_release(folder):
    """A copy of the package with a new key in [simulator] and in [search], and with another hyperprior."""
    shutil.copytree(Path(orchestrator.__file__).parent, folder / "orchestrator")
    (folder / "slurm").symlink_to(Path(__file__).parents[2] / "slurm")
    edits = [
        (r"(?m)^(    retries: int = Field)", r"    polish: bool = False\n\1"),
        (r"(?m)^(    hull: bool = Field)", r"    thrift: int = 3\n\1"),
        (r"(?m)^(    length_prior = ).*", r"\1(0.3, 0.8)"),
    ]
    sources = {path: path.read_text() for path in (folder / "orchestrator").rglob("*.py")}
    for pattern, replacement in edits:
        (path,) = (path for path, text in sources.items() if re.search(pattern, text))
        path.write_text(re.sub(pattern, replacement, path.read_text()))
    return folder


def test_a_release_with_new_keys_and_another_hyperprior_disturbs_no_campaign(tmp_path):
    finished = [Stored(tmp_path / name, name) for name in FINISHED]
    paused = Stored(tmp_path / "paused", "paused")
    paused.file.write_text(paused.file.read_text().replace("max_simulations = 20", "max_simulations = 5"))
    simulator = 'kind = "command"\ncommand = ["./sim", "{a}", "{b}"]\noutput = "out.txt"'
    todays = Project(tmp_path / "today", simulator=simulator, budget=2)
    (todays.folder / "sim").write_text(PAUSING)
    (todays.folder / "sim").chmod(0o755)
    with pytest.raises(CampaignStopped):
        run(todays.file, todays.out)

    before = [contents(project.out) for project in finished]
    script = """if True:
        import sys, orchestrator, orchestrator.report.html.page
        assert orchestrator.__file__.startswith(sys.argv[1])
        orchestrator.report.html.page.write_report = lambda place: place
        for folder in sys.argv[2:]:
            orchestrator.run(f"{folder}/campaign.toml", f"{folder}/out")
    """
    later, folders = later_release(tmp_path / "later"), [project.folder for project in (*finished, paused, todays)]
    line, variables = [sys.executable, "-c", script, later, *folders], os.environ | {"PYTHONPATH": str(later)}
    done = subprocess.run(line, cwd=later, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [contents(project.out) for project in finished] == before
    assert_it_went_on_from_its_checkpoint(paused)
    assert (todays.out / "simulations/0000/checkpoint").exists()
    assert not todays.events("changed")
    with pytest.raises(InputError, match=r'polish" or its value.*Upgrade fewsim'):
        load(paused.out)


def test_a_change_that_no_decision_depends_on_leaves_a_campaign_finished(tmp_path):
    project = Stored(tmp_path / "posterior", "posterior")
    samples, lines = (project.out / "posterior.h5").read_bytes(), project.journal.read_text().count("\n")
    harmless = ["title=Decay", "parameters.size.unit=cm", "simulator.timeout=99", "search.parallel=2", "site.qos=low"]
    assert run(project.file, project.out, overrides=harmless).state == "finished"
    assert project.journal.read_text().count("\n") == lines + 1
    assert project.events("changed")[0]["settings"]["title"] == "Decay"
    assert (project.out / "posterior.h5").read_bytes() == samples


def test_a_reopened_campaign_keeps_its_earlier_posterior_and_says_so(finished, capsys):
    earlier = (finished.out / "posterior.h5").read_bytes()
    run(finished.file, finished.out, overrides=["search.max_simulations=8"])
    assert (finished.out / "posterior-1.h5").read_bytes() == earlier != (finished.out / "posterior.h5").read_bytes()
    assert "posterior.h5 is kept as posterior-1.h5" in capsys.readouterr().out


def test_a_folder_that_is_set_aside_is_announced(tmp_path, capsys):
    project = Stored(tmp_path / "paused", "paused")
    (project.out / "simulations/0004/.stamp").write_text("another campaign's")
    run(project.file, project.out, overrides=["search.max_simulations=5"])
    assert (project.out / "simulations/0004.other-1/checkpoint").exists()
    assert "simulations/0004 is kept as simulations/0004.other-1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "edit", "named"),
    [
        (3, lambda record: record.update(event="rehearsed"), "rehearsed"),
        (3, lambda record: record.update(fidelity="low"), "fidelity"),
        (0, lambda record: record["settings"]["search"].update(thrift=3), "search.thrift"),
        (0, lambda record: record["settings"]["simulator"].update(kind="oracle"), "simulator"),
    ],
    ids=["event", "key", "setting", "kind"],
)
def test_what_a_later_release_wrote_calls_for_an_upgrade_but_only_if_it_is_intact(finished, line, edit, named):
    lines = finished.journal.read_text().splitlines(keepends=True)
    edit(record := json.loads(lines[line]))
    for text, advice, other in [(sealed(record), "Upgrade", "delete"), (json.dumps(record) + "\n", "restore", "Upgr")]:
        finished.journal.write_text("".join([*lines[:line], text, *lines[line + 1 :]]))
        with pytest.raises(InputError, match=f"line {line + 1}: .*{advice}") as refusal:
            load(finished.out)
        assert other not in str(refusal.value)
        assert advice == "restore" or named in str(refusal.value)


@pytest.mark.parametrize("inline", [False, True])
def test_a_large_covariance_is_stored_once_and_exactly(tmp_path, inline):
    size = 120
    factor = np.random.default_rng(0).normal(size=(size, size))
    covariance = factor @ factor.T + np.eye(size)
    covariance = (covariance + covariance.T) / 2
    np.save(tmp_path / "c.npy", covariance)
    project = Project(tmp_path, simulator='kind = "command"\ncommand = ["true"]\noutput = "out.txt"')
    given = json.dumps(covariance.tolist() if inline else "c.npy")
    data = f"values = {[1.0] * size}\ncovariance = {given}"
    project.file.write_text(re.sub(r"values = .*\nerrors = .*", data, project.file.read_text()))
    for budget in (4, 5, 6):
        with open_campaign(project.file, project.out, [f"search.max_simulations={budget}"]):
            pass
    triangle = 8 * size * (size + 1) / 2
    assert len(project.events("changed")) == 2
    assert project.journal.stat().st_size < 1.7 * triangle  # base 64 adds a third
    with open_campaign(project.out, None) as ledger:
        np.testing.assert_array_equal(ledger.state.setup.data.covariance.rows(), covariance)
        assert not inline or ledger.state.campaign.data.covariance == covariance.tolist()


def test_samples_are_exported_with_the_density_that_they_were_drawn_from(finished, monkeypatch, capsys):
    result = load(finished.out)
    density = result.log_posterior(result.samples)
    monkeypatch.setattr(orchestrator.Learner, "log_posterior", lambda _, points: np.zeros(len(points)))
    monkeypatch.setattr("orchestrator.inference.VERSION", 1000, raising=False)
    np.testing.assert_allclose(-np.loadtxt(export(finished.out, "getdist")[0])[:, 1], density)
    assert not capsys.readouterr().err


def test_another_inferences_density_is_never_paired_with_stored_samples_in_silence(tmp_path, capsys, monkeypatch):
    project, note = Stored(tmp_path / "posterior", "posterior"), "made by version 1 of the inference"
    result = load(project.out)
    with pytest.warns(UserWarning, match=note):
        result.log_posterior(result.samples[:1])
    with h5py.File(export(project.out, "arviz")[0]) as file:
        assert note in file["sample_stats"].attrs["warning"]
    chain = export(project.out, "getdist")[0]
    np.testing.assert_array_equal(np.loadtxt(chain)[:, 2:], result.samples)
    assert note in chain.read_text().partition("\n")[0]
    assert capsys.readouterr().err.count(note) == 2
    monkeypatch.setattr("orchestrator.report.html.page._FIGURES", {})
    assert note in write_report(project.out).read_text()
