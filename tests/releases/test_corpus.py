"""The corpus goes through every release, as git has it, and through today's code."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from orchestrator.settings.releases import LATEST, RULES
from tests.releases.corpus import CASES, ERRORS
from tests.releases.probe import Today, probe

COMMITS = {"0.1": "6b2379d", "0.2": "491383a"}
ROOT = Path(__file__).parents[2]


def unpack(commit, folder):
    parts = ["orchestrator", "simkernels", "slurm"]
    try:
        archive = subprocess.run(["git", "archive", commit, *parts], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"It needs git, and the history up to {commit}.")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def read_by(release, corpus):
    source = unpack(COMMITS[release], corpus.parent / release)
    line = [sys.executable, "-P", Path(__file__).with_name("probe.py"), release, source, corpus]
    done = subprocess.run(line, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_is_right(found, case):
    assert "read" in found, found["refusal"]
    for key, right in (("values", case.values), ("errors", ERRORS), ("outputs", case.outputs)):
        assert_allclose(found["read"][key], right, rtol=1e-9)


def a_campaign_keeps_its_rules(case, earlier, project):
    for release, was in earlier.items():
        now = probe(Today, project, f"as-{release}", release)
        if "given" in was and ("given" in now or release not in case.wrong_in):
            assert now.get("given") == was["given"], (release, now.get("refusal"))
        if "read" in was and release not in case.wrong_in:
            assert_is_right(now, case)


def what_was_right_is_accepted(case, earlier, today):
    right = {release: was for release, was in earlier.items() if "read" in was and release not in case.wrong_in}
    for was in right.values():
        assert_is_right(was, case)
    if not right and not case.mended:
        assert "refusal" in today, "No release read it rightly. If today's code does, say so in the case."
        return
    assert_is_right(today, case)
    if right and "given" in (latest := right[max(right)]):
        files = today["given"]["files"]
        new = {name: files[name] for name in case.also_given} | {k: repr(v) for k, v in (case.new or {}).items()}
        assert today["given"] == latest["given"] | {"files": latest["given"]["files"] | new}


def doubts_and_changes_are_said(case, earlier, today):
    if "refusal" in today:
        return
    if "read" in earlier["0.1"] and "refusal" in earlier["0.2"]:
        assert today["warnings"] or any("as-is" in note for note in today["notes"]) or case.certain
    for release, was in earlier.items():
        if "read" in was and (release in case.wrong_in or was.get("given") != today.get("given")):
            said = " ".join(today["notes"] + today["warnings"])
            assert f"fewsim {release}" in said or (case.also_given and "copied too" in said), said


def test_every_release_before_this_one_is_run():
    assert [*COMMITS, LATEST] == list(RULES)


@pytest.mark.slow
def test_each_campaign_of_the_corpus_means_what_it_meant(tmp_path):
    """One test, so that each release is started once however the tests are shared among processes."""
    projects = {name: tmp_path / "corpus" / str(number) for number, name in enumerate(CASES)}
    for name, project in projects.items():
        CASES[name].write(project)
    readings, faults = {release: read_by(release, tmp_path / "corpus") for release in COMMITS}, []
    for name, project in projects.items():
        earlier = {release: found[project.name] for release, found in readings.items()}
        today = probe(Today, project, "today")
        for law, last in (
            (a_campaign_keeps_its_rules, project),
            (what_was_right_is_accepted, today),
            (doubts_and_changes_are_said, today),
        ):
            try:
                law(CASES[name], earlier, last)
            except AssertionError as fault:
                faults.append(f"{name} ({project}): {law.__name__}: {fault}")
    assert not faults, "\n\n".join(faults)
