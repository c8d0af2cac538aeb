"""Notices are kept as data, and those of journals that hold only sentences are recognised."""

import json
from pathlib import Path

import numpy as np
import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.encoding import decode, encode
from orchestrator.notices import Notice

FIGURES = {"posterior": {}, "derived": {}, "error": 0.1, "best_fit": [], "best_misfit": 1.0}


def test_a_notice_comes_back_from_the_journal_with_its_facts_and_users_text_as_it_was():
    notice = Notice.of("new", "{name}: {x:.2g}, {y}.", "note", "More.", name="a{b}", x=np.float32(0.25), y=np.inf)
    record = json.loads(json.dumps(encode(e.Finished(**FIGURES, notices=[notice]), None), allow_nan=False))
    assert record["warnings"] == ["a{b}: 0.25, inf. More."]
    assert decode("finished", record, None).notices == [notice]
    assert notice.facts == {"name": "a{b}", "x": 0.25, "y": None}


@pytest.mark.parametrize(
    ("gist", "detail", "code", "facts"),
    [
        ("The posterior of a presses on its upper bound, 1, which", "", "at-bound", {"name": "a", "side": "upper"}),
        ("The posterior of b c reaches both bounds, 0 and 1, so", "", "at-bound", {"name": "b c", "side": "both"}),
        ("Every model of the table or suite was used.", "These runs would help most: a = 1.", "pool-exhausted", {}),
        ("Something else.", "", "other", {}),
    ],
)
def test_an_older_journals_sentences_become_notices_and_keep_their_words(gist, detail, code, facts):
    sentence = f"{gist} {detail}".strip()
    event = decode("finished", FIGURES | {"warnings": [sentence]}, None)
    assert event.notices == [Notice(code, gist, detail=detail, facts=facts)]
    assert event.warnings == [sentence]


def test_an_edit_that_an_older_journal_warned_of_is_known_as_such():
    created = journal.read(Path(__file__).parent / "journals" / "format-2.jsonl").events[0]
    caveat = "a after simulation 1.py was edited after simulation 3; results may differ."
    record = encode(e.Changed(**e.definition(created), changes=[], caveats=[caveat]), None)
    del record["doubted"]
    assert decode("changed", record, None).doubted == ["a after simulation 1.py was edited"]
