"""Checks that turn a `Learner`'s arguments into what it works with. Each raises `ValueError` with the place."""

import difflib
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from orchestrator.inference.arrays import Array, Indices, finite_array
from orchestrator.inference.formulas import Definition
from orchestrator.inference.search.candidates import pool_columns
from orchestrator.inference.settings import Parameter, Search

Settings = TypeVar("Settings", bound=BaseModel)

FIDELITY = "fidelity"  # the pool's column of names


def validated(model: type[Settings], value: Any, where: list[str]) -> Settings:
    try:
        return model.model_validate(value)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and is the better thing to report.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            near = difflib.get_close_matches(str(problem["loc"][-1]), model.model_fields, n=1)
            message = "unknown key" + (f"; did you mean {near[0]}?" if near else "")
        place = ".".join([*where, *map(str, problem["loc"])])
        raise ValueError(f"{place}: {message}" if place else message) from None


def output_axis(coordinates: Any, size: int) -> Array:
    """The outputs' coordinates, scaled to span 0 to 1; evenly spaced if there are none."""
    axis = np.arange(size, dtype=float) if coordinates is None else finite_array(coordinates, "coordinates")
    if axis.shape != (size,):
        raise ValueError(f"coordinates must have shape ({size},) to match the data, not {axis.shape}")
    return (axis - axis.min()) / (np.ptp(axis) or 1.0)


def check_correlation(search: Search, size: int) -> None:
    if search.correlation is None:
        return
    matrix = np.array(search.correlation)
    if matrix.shape != (size, size):
        raise ValueError(f"correlation must have shape ({size}, {size}) to match the data, not {matrix.shape}")
    if (
        not np.allclose(matrix, matrix.T)
        or not np.allclose(np.diag(matrix), 1)
        or np.linalg.eigvalsh(matrix)[0] < -1e-7
    ):
        raise ValueError("correlation must be symmetric and positive semi-definite, with ones on its diagonal")


def block_rows(blocks: Mapping[str, int] | None, size: int) -> dict[str, Indices]:
    sizes = {"data": size} if blocks is None else blocks
    if sum(sizes.values()) != size or min(sizes.values()) < 1:
        raise ValueError(f"blocks must give sizes that add up to the data's {size}, not {list(sizes.values())}")
    return dict(zip(sizes, np.split(np.arange(size), np.cumsum(list(sizes.values()))[:-1]), strict=True))


def data_columns(columns: Mapping[str, Any] | None, size: int) -> dict[str, Array]:
    arrays = {name: finite_array(column, f"columns.{name}", gaps=True) for name, column in (columns or {}).items()}
    if wrong := [name for name, column in arrays.items() if column.shape not in ((), (size,))]:
        raise ValueError(
            f"columns.{wrong[0]} must have shape ({size},) to match the data, not {arrays[wrong[0]].shape}"
        )
    return {name: np.broadcast_to(column, size) for name, column in arrays.items()}


def model_key(label: str) -> str:
    return f"model of {label}"


def block_models(
    model: Definition | Mapping[str, Definition | None] | None, blocks: Mapping[str, Indices]
) -> list[tuple[str, Definition, Indices]]:
    """Each distinct formula, with a key for messages and the outputs to which it applies."""
    if not isinstance(model, Mapping):
        return [] if model is None else [("model", model, np.concatenate(list(blocks.values())))]
    if unknown := [label for label in model if label not in blocks]:
        raise ValueError(f"model: {unknown[0]} is not among the blocks ({', '.join(blocks)})")
    labels = {
        formula: [label for label in model if model[label] == formula]
        for formula in model.values()
        if formula is not None
    }
    return [
        (model_key(some[0]), formula, np.concatenate([blocks[label] for label in some]))
        for formula, some in labels.items()
    ]


def split_pool(
    pool: Mapping[str, Any] | None, parameters: Mapping[str, Parameter], fidelities: list[str | None]
) -> dict[str | None, dict[str, Array]]:
    """The pool's columns at each fidelity. Without a column of names, every row can be run at each."""
    if pool is None:
        return {}
    named = FIDELITY in pool and FIDELITY not in parameters
    inputs = {name: one for name, one in parameters.items() if one.simulated}
    columns = pool_columns({name: x for name, x in pool.items() if name != FIDELITY or not named}, inputs)
    if not named:
        return dict.fromkeys(fidelities, columns)
    names = np.array([str(name) for name in pool[FIDELITY]])
    if names.shape != next(iter(columns.values())).shape or set(names.tolist()) != set(fidelities):
        raise ValueError(
            f"pool: its column of fidelities must name one for each row, and have rows of each of {fidelities}. "
            f"It has {sorted(set(names.tolist()))}"
        )
    return {fidelity: {name: x[names == fidelity] for name, x in columns.items()} for fidelity in fidelities}


def trial_outputs(values: Any, shape: tuple[int, int], what: str, gaps: bool) -> Array:
    array = finite_array(values, what, gaps)
    if array.shape != shape and not (array.ndim < 2 and 1 in shape and array.size == max(shape)):
        raise ValueError(f"{what} must have shape {shape}, a row a point, not {array.shape}")
    return array.reshape(shape)
