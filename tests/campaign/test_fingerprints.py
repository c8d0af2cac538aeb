"""Fingerprints and marks are compared with those that the releases stored, so neither may ever change."""

import os

import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.digests import read_digests, spell_digests
from orchestrator.campaign.journal.encoding import decode, encode
from orchestrator.campaign.provenance.fingerprint import fingerprint, mark, was_written

# What the second release made of the files below: the digest, and the mark.
STORED = {
    "table.txt": ("fa1e9e05c1a8b09f", "3:f71998fe363b9c29"),
    "large": ("ad88eb073c9f079b", "17570000:3816c7688dd188f9"),
    ".": ("eec58ec3120132f0/9830dee5228cd262/b9880b126739f6cf", "0:17412d1b42ac65f0"),
}


@pytest.fixture
def folder(tmp_path):
    files = {"table.txt": b"1 2", "deep/run.sh": b"echo", "deep/sim": b"#!/bin/sh", "model.jl": b"x", ".hidden": b""}
    files["large"] = bytes(range(251)) * 70_000
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, (1, 1))
    return tmp_path


@pytest.mark.parametrize("name", STORED)
def test_a_file_has_the_fingerprint_and_the_mark_that_a_release_stored(folder, name):
    digests, spelt = {("low", "files"): {name: fingerprint(folder / name)}}, {"low/files": {name: STORED[name][0]}}
    assert spell_digests(digests) == spelt and read_digests(spelt) == digests
    started = e.Started(id=0, shared={name: mark(folder / name), "log": mark(folder / name)._replace(may_grow=True)})
    record = encode(started, None)
    assert record["shared"] == {name: STORED[name][1], "log": "+" + STORED[name][1]}
    assert decode("started", record, None) == started


def test_a_mark_shows_a_write_between_the_pieces_of_a_fingerprint(folder):
    before, marked = fingerprint(folder / "large"), mark(folder / "large")
    with (folder / "large").open("r+b") as file:
        file.seek(100_000)
        file.write(b"other")
    assert fingerprint(folder / "large") == before and was_written(folder / "large", marked)


@pytest.mark.parametrize(("content", "written"), [("1 2 3", False), ("1 3 3", True), ("1", True)])
def test_a_log_may_only_be_added_to(folder, content, written):
    marked = mark(folder / "table.txt")
    (folder / "table.txt").write_text(content)
    assert was_written(folder / "table.txt", marked)
    assert was_written(folder / "table.txt", marked._replace(may_grow=True)) is written
