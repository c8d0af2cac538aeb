"""Where the example campaigns and the site profiles are."""

from pathlib import Path
from typing import Literal


def shipped(name: Literal["launch", "slurm"]) -> Path:
    """A wheel carries the folder inside this package; a checkout has it at the top level."""
    package = Path(__file__).resolve().parent
    inside = package / "data" / name
    return inside if inside.is_dir() else package.parent / name
