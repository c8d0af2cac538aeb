"""A campaign folder that was copied or moved with its project goes by the files that are now beside it."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import migrations
from orchestrator.campaign.journal.events import Setup
from orchestrator.files import split_path, status_of


def settings_at(setup: Setup, directory: Path) -> Campaign:
    """The settings, with each path replaced by its counterpart beside `directory` where there is one."""
    folder = directory.resolve()
    if setup.folder is None:
        migrations.refuse_if_copied(setup.paths, folder)
    return _moved(setup, str(folder), lambda path: status_of(Path(path)) is not None).settings


def as_seen_from(old: Setup, new: Setup) -> Setup:
    """`old` with the paths that `new` has for the same files of the project, so that a move hides no edit."""
    used = {path for _, path in new.paths}
    return _moved(old, new.folder, lambda path: path in used)


def _moved(setup: Setup, folder: str | None, is_there: Callable[[str], bool]) -> Setup:
    if setup.folder is None or folder is None or setup.folder == folder:
        return setup

    def follow(path: str) -> str:
        counterpart = os.path.normpath(Path(folder, os.path.relpath(path, setup.folder)))
        return counterpart if is_there(counterpart) else path

    digests = {key: {follow(path): digest for path, digest in files.items()} for key, files in setup.digests.items()}
    return replace(setup, settings=_with_paths(setup.settings, follow), digests=digests)


def _with_paths(campaign: Campaign, follow: Callable[[str], str]) -> Campaign:
    def followed(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: followed(item) for key, item in value.items()}
        if isinstance(value, list):
            return [followed(item) for item in value]
        path = split_path(value)[0]
        # What the settings made absolute is in normal form. Other text that begins with / is the user's own.
        return follow(path) + value.removeprefix(path) if path and path == os.path.normpath(path) else value

    keys = campaign.model_dump(mode="json")
    site = keys["site"] | {key: followed(keys["site"][key]) for key in ("name", "parsl")}
    for table in [keys, *keys["fidelities"].values()]:
        # A table within [simulator] goes to the program as it was written.
        table["simulator"] = {key: x if isinstance(x, dict) else followed(x) for key, x in table["simulator"].items()}
    tables = {table: followed(keys[table]) for table in ("data", "start_from")}
    return Campaign.model_validate(keys | tables | {"site": site})
