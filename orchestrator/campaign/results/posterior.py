"""A posterior as the campaign folder keeps it: a summary in the journal, and the samples in posterior.h5."""

import contextlib
import io
import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator import inference
from orchestrator.campaign.journal.events import Quantiles
from orchestrator.campaign.journal.state import POSTERIOR, State
from orchestrator.files import replace_synced
from orchestrator.notices import Notice
from simkernels.records import retry

if TYPE_CHECKING:
    from orchestrator.inference.learner import Learner, Posterior

NAME = POSTERIOR

LEVELS = {"median": 0.5, "q16": 0.16, "q84": 0.84, "q025": 0.025, "q975": 0.975}


@dataclass(frozen=True)
class Draws:
    samples: np.ndarray  # (n, parameters)
    derived: dict[str, np.ndarray]  # (n,) each
    log_posterior: np.ndarray | None = None  # (n,), of the emulator that they were drawn from; format 1 lacks it


def summary(posterior: "Posterior") -> dict[str, Any]:
    """The fields of an `Estimated` or `Finished` event."""
    derived = _usable(posterior.derived)
    notices, check = list(posterior.notices), posterior.calibration
    if lost := ", ".join(repr(name) for name in posterior.derived if name not in derived):
        notices.append(Notice.of("derived-left-out", "The derived quantities {names} could not be kept.", names=lost))
    return {
        "posterior": _of_parameters(posterior),
        "derived": _quantiles(derived),
        "error": number(posterior.error),
        "best_fit": posterior.best_fit.tolist(),
        "best_misfit": float(posterior.best_misfit),
        "fit": asdict(posterior.fit) if np.isfinite(posterior.fit.misfit) else None,
        "calibration": asdict(check) if check else None,
        "notices": notices,
        "misfits": {
            label: {"misfit": float(misfit), "values": int(count)}
            for label, (misfit, count) in posterior.misfits.items()
            if np.isfinite(misfit)
        },
        "advice": [
            {
                "parameters": {name: float(value) for name, value in one.parameters.items()},
                "fidelity": one.fidelity,
                "gain": number(one.gain),
            }
            for one in posterior.advice
        ],
    }


def differences(state: State, learner: "Learner", posterior: "Posterior") -> dict[str, Any]:
    """One more of those fields: how far the truth is from each other fidelity at the best fit."""
    if len(state.campaign.fidelities) < 2:
        return {}
    errors, found = np.array(state.setup.data.errors), dict[str, dict[str, float]]()
    for name, figures in learner.differences(posterior.best_fit).items():
        rms, sd = (float(np.sqrt(np.mean((figure / errors) ** 2))) for figure in figures)
        found |= {name: {"rms": rms, "sd": sd}} if np.isfinite(rms + sd) else {}
    return {"differences": found}


def number(value: float | None) -> float | None:
    """A value that JSON can hold."""
    return float(value) if value is not None and np.isfinite(value) else None


def save(directory: Path, posterior: "Posterior", density: Callable[[np.ndarray], np.ndarray] | None = None) -> None:
    """Replace the file whole. It is built in memory, because HDF5 wants locks that HPC file systems lack.

    `density` gives the log posterior. Nothing that goes wrong with what stands beside the samples costs them.
    """
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        # Readers look for `names` on the file or on the dataset.
        file.attrs["names"], file.attrs["inference_version"] = list(posterior.names), inference.VERSION
        file.create_dataset("samples", data=posterior.samples).attrs["names"] = list(posterior.names)
        medians = [levels["median"] for levels in _of_parameters(posterior).values()]
        if not _agree(medians, np.median(posterior.samples, axis=0)):  # as with whole numbers and angles
            file.attrs["medians"] = medians
        if derived := _usable(posterior.derived):
            file.create_dataset("derived", data=np.column_stack(list(derived.values()))).attrs["names"] = list(derived)
        with contextlib.suppress(Exception):  # readers then compute it, as they do for format 1
            if density:
                file.create_dataset("log_posterior", data=density(posterior.samples))
    replace_synced(directory / NAME, content.getvalue())


def final(state: State, directory: Path) -> Draws | None:
    """The samples of a finished campaign, if its folder still has them."""
    return stored(directory, state.estimate.posterior) if state.phase == "finished" and state.estimate else None


def stored(directory: Path, expected: Quantiles) -> Draws | None:
    """What the folder's file holds, if that is what the journal summarises. A read that fails raises its `OSError`."""
    import h5py

    if (content := _content(directory / NAME)) is None:
        return None
    try:
        with h5py.File(io.BytesIO(content)) as file:
            samples, derived = file["samples"][...], {}
            if "derived" in file:
                derived = dict(zip(file["derived"].attrs["names"], file["derived"][...].T, strict=True))
            draws = Draws(samples, derived, file["log_posterior"][...] if "log_posterior" in file else None)
            medians = file.attrs.get("medians", np.median(samples, axis=0))
        return draws if _agree(medians, [quantiles["median"] for quantiles in expected.values()]) else None
    except (OSError, KeyError, ValueError):
        return None


def archive(directory: Path) -> Path | None:
    """Copy the file, if there is one, to posterior-N.h5. Doing so again makes no second copy."""
    if (content := _content(directory / NAME)) is None:
        return None
    copies = (directory / f"{Path(NAME).stem}-{number}.h5" for number in itertools.count(1))
    copy = next(path for path in copies if _content(path) in (None, content))
    retry(lambda: replace_synced(copy, content))
    return copy


def _content(path: Path) -> bytes | None:
    try:
        return retry(path.read_bytes)
    except FileNotFoundError:
        return None


def _usable(derived: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those that JSON and HDF5 can hold."""
    return {name: column for name, column in derived.items() if name.isprintable() and np.isfinite(column).all()}


def _agree(medians: Any, others: Any) -> bool:
    return np.allclose(medians, others, rtol=1e-12, atol=0)


def _of_parameters(posterior: "Posterior") -> Quantiles:
    samples = posterior.samples if posterior.unwrapped is None else posterior.unwrapped
    return _quantiles(dict(zip(posterior.names, samples.T, strict=True)))


def _quantiles(samples: dict[str, np.ndarray]) -> Quantiles:
    return {name: dict(zip(LEVELS, _levels(column), strict=True)) for name, column in samples.items()}


def _levels(column: np.ndarray) -> list[float]:
    """Those of whole numbers are whole."""
    return list(
        np.quantile(column, list(LEVELS.values()), method="linear" if (column % 1).any() else "nearest").tolist()
    )
