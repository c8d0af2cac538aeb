"""The manual's pages as a reader follows them."""

import os
import re
import subprocess
import sys
from pathlib import Path

from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.preflight import check_setup

ROOT = Path(__file__).resolve().parents[1]


def text(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path}
    done = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def save_files(page, folder):
    """Write each block that the page says to save "as `name`:", and give the campaign file."""
    for name, content in re.findall(r"\sas\s`(\S+)`:\n\n```\w+\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE):
        (folder / name).write_text(content, "utf-8")
    return folder / "campaign.toml"


def follow(page, folder):
    """Save the page's files and type all its commands. Gives what they print."""
    save_files(page, folder)
    return shell("".join(blocks(page, "sh")), folder)


def checked(folder, data, *tables):
    """The setup of a campaign made of a page's tables and this [data], once it has passed the checks before a run."""
    (folder / "campaign.toml").write_text("\n".join([*tables, data]))
    setup, _ = read_campaign(folder / "campaign.toml")
    check_setup(setup)
    return setup
