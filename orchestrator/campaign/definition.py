"""What defines a campaign, gathered from its files: settings, data, candidate pool and digests of the simulator."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.campaign.events import Setup

if TYPE_CHECKING:
    from orchestrator.inputs.measurement import Measurement
    from orchestrator.inputs.settings import Campaign

_WHOLE, _PIECES, _PIECE = 1 << 24, 64, 1 << 16  # larger files are sampled, since a snapshot can be terabytes


def define(campaign: "Campaign", measurement: "Measurement") -> Setup:
    settings = campaign.model_dump(mode="json")
    data = {
        "k": None if measurement.k is None else measurement.k.tolist(),
        "values": measurement.values.tolist(),
        "covariance": measurement.covariance.tolist(),
        "redshift": measurement.redshift,
    }
    return Setup(settings=settings, data=data, pool=_pool(campaign, measurement), digests=_digests(settings))


def measurement_of(setup: Setup) -> "Measurement":
    import numpy as np

    from orchestrator.inputs.measurement import Measurement

    k, values, covariance = (setup.data[key] for key in ("k", "values", "covariance"))
    return Measurement(
        k=None if k is None else np.array(k),
        values=np.array(values),
        covariance=np.array(covariance),
        redshift=setup.data["redshift"],
        notes=[],
    )


def _pool(campaign: "Campaign", measurement: "Measurement") -> dict[str, list[float]] | None:
    from orchestrator.inputs.models import read_models, read_suite

    simulator, names = campaign.simulator, list(campaign.parameters)
    if simulator.kind == "table":
        models = read_models(simulator.file, names, measurement, simulator.outputs)
        return dict(zip(names, models.points.T.tolist(), strict=True))
    if simulator.kind == "skewers" and simulator.suite:
        return read_suite(simulator.suite, names).columns
    return None


def _digests(settings: dict[str, Any]) -> dict[str, str]:
    digests = {}
    for key, value in settings["simulator"].items():
        # A command's program and its script are code. Later arguments may name anything, logs included.
        texts = (value[:2] if key == "command" else value) if isinstance(value, list) else [value]
        paths = [Path(split_path(text)[0]) for text in texts if split_path(text)[0]]
        if paths := [path for path in paths if path.is_file() or (path.is_dir() and key != "command")]:
            digests[key] = hashlib.sha256(b"".join(map(_digest, paths))).hexdigest()[:16]
    return digests


def split_path(value: object) -> tuple[str, object]:
    """A setting as an absolute path, if it has one, and the rest: "/a/model.py:f" is "/a/model.py" and "f"."""
    if not isinstance(value, str) or not value.startswith("/"):
        return "", value
    file, _, name = value.rpartition(":")
    return (file, name) if file and name.isidentifier() else (value, "")


def _digest(path: Path) -> bytes:
    if path.is_dir():
        files = sorted(file for file in path.rglob("[!.]*") if file.is_file())
        return b"".join(map(_digest, files[:: len(files) // _PIECES + 1]))
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= _WHOLE:
            return hashlib.file_digest(file, "sha256").digest()
        digest = hashlib.sha256(b"%d" % size)
        for piece in range(_PIECES):
            file.seek(piece * (size // _PIECES))
            digest.update(file.read(_PIECE))
        return digest.digest()
