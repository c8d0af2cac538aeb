import os
import shutil

import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.report.html.page import write_report
from tests.report.journals import HOSTILE, HOSTILE_REASON, writing


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A finished campaign with its report, in which everything that a user can write is hostile. Do not change it."""
    directory = tmp_path_factory.mktemp("finished")

    def measured(point):
        return {"<i>twice</i>": 2 * point[0], "b/c d": point[1] + 1}

    with writing(directory, parameters=HOSTILE, title="</title><script>alert(1)</script>") as author:
        author.scatter(13, derived=measured, notes=["<marquee>[bold]a note"])
        author.fail(author.start([3.9, 2.9], "acquisition", 0.3), HOSTILE_REASON, "</pre><script>alert(2)</script>")
        author.record(e.Excluded, id=0)
        author.finish()
    write_report(directory)
    return directory


@pytest.fixture
def tab():
    """A browser's tab, with no network."""
    if not (chromium := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
        yield playwright.chromium.launch(executable_path=chromium, args=quiet).new_page(offline=True)
