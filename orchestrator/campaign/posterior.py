"""A posterior as the campaign folder keeps it: a summary in the journal, and the samples in posterior.h5."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.campaign.events import Quantiles
from orchestrator.campaign.journal import write_synced

if TYPE_CHECKING:
    from orchestrator.inference.learner import Posterior

NAME = "posterior.h5"

_LEVELS = {"median": 0.5, "q16": 0.16, "q84": 0.84, "q025": 0.025, "q975": 0.975}


def summary(posterior: "Posterior") -> dict[str, Any]:
    """The fields of an `Estimated` or `Finished` event."""
    return {
        "posterior": _quantiles(dict(zip(posterior.names, posterior.samples.T, strict=True))),
        "derived": _quantiles(posterior.derived),
        "error": number(posterior.error),
        "best_fit": posterior.best_fit.tolist(),
        "best_misfit": float(posterior.best_misfit),
        "warnings": list(posterior.warnings),
    }


def number(value: float | None) -> float | None:
    """A value that JSON can hold."""
    return float(value) if value is not None and np.isfinite(value) else None


def save(directory: Path, posterior: "Posterior") -> None:
    """Replace the file whole. It is built in memory, because HDF5 wants locks that HPC file systems lack."""
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        # Readers look for `names` on the file or on the dataset.
        file.attrs["names"] = list(posterior.names)
        file.create_dataset("samples", data=posterior.samples).attrs["names"] = list(posterior.names)
        if posterior.derived:
            derived = np.column_stack(list(posterior.derived.values()))
            file.create_dataset("derived", data=derived).attrs["names"] = list(posterior.derived)
    partial = directory / f".{NAME}"
    write_synced(partial, content.getvalue())
    partial.replace(directory / NAME)


def stored(directory: Path, expected: Quantiles) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """The samples and derived quantities in the folder, if they are those that the journal summarises."""
    import h5py

    try:
        with h5py.File(io.BytesIO((directory / NAME).read_bytes())) as file:
            samples, derived = file["samples"][...], {}
            if "derived" in file:
                derived = dict(zip(file["derived"].attrs["names"], file["derived"][...].T, strict=True))
        medians = [quantiles["median"] for quantiles in expected.values()]
        return (samples, derived) if np.allclose(np.median(samples, axis=0), medians, rtol=1e-12, atol=0) else None
    except (OSError, KeyError, ValueError):
        return None


def _quantiles(samples: dict[str, np.ndarray]) -> Quantiles:
    return {
        name: dict(zip(_LEVELS, np.quantile(column, list(_LEVELS.values())).tolist(), strict=True))
        for name, column in samples.items()
    }
