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
    if setup.folder in (None, str(folder)):
        return setup.settings

    def follow(path: str) -> str:
        other = _counterpart(path, str(setup.folder), str(folder))
        return other if status_of(Path(other)) else path

    return _with_paths(setup.settings, follow)


def as_seen_from(old: Setup, new: Setup) -> Setup:
    """`old` with the paths that `new` has for the same files of the project, so that a move hides no edit."""
    if old.folder is None or new.folder is None or old.folder == new.folder:
        return old
    used = {path for _, path in new.paths}

    def follow(path: str) -> str:
        other = _counterpart(path, str(old.folder), str(new.folder))
        return other if other in used else path

    digests = {key: {follow(path): digest for path, digest in files.items()} for key, files in old.digests.items()}
    return replace(old, settings=_with_paths(old.settings, follow), digests=digests)


def _counterpart(path: str, old_folder: str, new_folder: str) -> str:
    return os.path.normpath(Path(new_folder, os.path.relpath(path, old_folder)))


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
