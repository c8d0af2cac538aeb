"""The example campaigns that come with fewsim."""

import shutil
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.shipped import shipped


def example_names() -> list[str]:
    return sorted(file.parent.name for file in shipped("launch").glob("*/campaign.toml"))


def copy_example(name: str, directory: Path) -> Path:
    """Copy an example with its inputs, overwriting nothing, and give the path of its campaign file."""
    if name not in example_names():
        raise InputError(f"There is no example {name!r}. Choose one of {', '.join(example_names())}.")
    files = [file for file in (shipped("launch") / name).iterdir() if file.is_file()]
    for file in files:
        if (directory / file.name).exists():
            raise InputError(f"{directory / file.name} exists already. Name another folder: fewsim init {name} DIR")
    directory.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, directory / file.name)
        # Not the mode itself, which is read-only in some installs.
        if file.stat().st_mode & 0o100:
            (directory / file.name).chmod(0o755)
    return directory / "campaign.toml"
