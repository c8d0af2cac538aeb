"""Opening a table in any format. The content tells the format, since published names often do not."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.tables import containers
from orchestrator.tables.containers import MATRIX_CELLS, Variable, Variables
from orchestrator.tables.headings import has_role, heading, is_simulated, same_name
from orchestrator.tables.sheet import Sheet, check_cells, listing
from orchestrator.tables.text import MAX_DATA_BYTES, MEGABYTE, begins_with, decode, read_bytes, split_part
from orchestrator.tables.text_table import parse_table


def read_sheet(
    path: Path,
    known: Callable[[str], bool] = has_role,
    ragged: bool = False,
    parts: Sequence[str] = (),
    wanted: Sequence[str] = (),
) -> Sheet:
    """The table in a text, NumPy, FITS, JSON, HDF5 or NetCDF file.

    `known` tells the names that a header is expected to have, and `ragged` allows rows of unequal length. Of a file
    with several parts, the one in the path's brackets is read, or else the first of `parts` that it has, or else the
    arrays that go with the first of the names that are `wanted`.
    """
    file, part = split_part(path)
    limit = 8 * MATRIX_CELLS + MEGABYTE if ragged and file.suffix == ".npy" else MAX_DATA_BYTES
    if begins_with(file, b"\x89HDF"):
        variables = containers.hdf5(file)
    elif (content := read_bytes(file, limit)).startswith(b"SIMPLE  ="):
        variables = containers.fits(file, content)
    elif content.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        variables = containers.netcdf(file, content)
    elif content.startswith(b"\x93NUMPY"):
        variables = {"": Variable(containers.npy(file, content))}
    elif not (content.startswith(b"PK\x03\x04") and (variables := containers.npz(file, content))):
        text = decode(content, path)
        bare = re.sub(r"(?m)^(?:#|//|```).*", "", text) if "{" in text[:20_000] else ""
        if re.match(r'\s*(?:\[\s*)?\{\s*"', bare):
            variables = containers.from_json(file, bare)
        elif part is None:
            return parse_table(path, text, known, ragged)
        else:
            raise InputError(f"{file} is plain text, so it has no part [{part}]. Remove the brackets.")
    chosen = _part(variables, part, parts, ragged) or _table(path, variables, known, wanted)
    others = [name for name in variables if name not in chosen]
    notes = [f"{path.name}: read {listing(chosen)}."] * (bool(others) and part is None)
    rivals = [name for name in others if heading(_short(name)).role == "value" or is_simulated(name)]
    doubts = []
    if rivals and part is None and not any(same_name(_short(own), name) for own in chosen for name in wanted[:1]):
        doubts.append(f"{path.name} also has {listing(rivals)}, which is not used. If it is meant, name it.")
    return replace(_sheet(path, _joined(chosen)), notes=notes, doubts=doubts, other_parts=others)


def _short(name: str) -> str:
    return name.rpartition("/")[2]


def _part(variables: Variables, part: str | None, usual: Sequence[str], ragged: bool) -> Variables:
    """The array that is named, or is the only one, or has a usual name. A vector with a usual name is a column."""
    for name in [part] if part is not None else usual:
        for own, one in variables.items():
            is_whole = part or ragged or one.array.ndim > 1 or one.array.dtype.names
            if name.casefold() == own.casefold() and is_whole and (ragged or not one.axes):
                return {own: one._replace(axes=())}
    # Parts that are alike, and are numbered rather than named, are one matrix for each redshift.
    shapes = {(one.array.shape, one.array.dtype) for one in variables.values() if one.array.ndim}
    if part is None and ragged and len(shapes) == 1 and all(name[-1:].isdigit() for name in variables):
        arrays = [one.array for one in variables.values()]
        return {listing(variables): Variable(np.concatenate(arrays))} if len(arrays) > 1 else {}
    return {}


def _table(path: Path, variables: Variables, known: Callable[[str], bool], wanted: Sequence[str]) -> Variables:
    """The arrays of one shape, with their coordinates, that have most of what is looked for."""
    file, part = split_part(path)
    groups: dict[object, Variables] = defaultdict(dict)
    inside = {name: one for name, one in variables.items() if part is None or name.startswith(f"{part}/")}
    for name, one in (inside or variables).items():
        shape = [size for size in one.array.shape if size != 1]
        stands_alone = one.array.dtype.names or (len(shape) > 1 and not one.axes)
        groups[name if stands_alone else one.axes or tuple(shape)][name] = one
    for group in groups.values():
        axes = next(iter(group.values())).axes
        along = [(axis,) for axis in axes if len(axes) > 1]
        group |= {name: one for name, one in variables.items() if one.axes in along}

    def merit(group: Variables) -> tuple[list[bool], int]:
        names = [*group, *map(_short, group), *(name for one in group.values() for name in one.array.dtype.names or ())]
        has = [any(same_name(own, name) for own in names) for name in ([part] if not inside and part else wanted)]
        return has, sum(map(known, set(names)))

    options = [group for group in groups.values() if any(one.array.dtype.kind not in "SU" for one in group.values())]
    # A coordinate is no table by itself where it belongs to a larger one.
    options = [group for group in options if not any(group.keys() < other.keys() for other in options)] or options
    best = [group for group in options if merit(group) == max(map(merit, options))]
    if len(best) == 1 and (inside or any(merit(best[0])[0])):
        return best[0]
    if not options:
        raise InputError(f"{file} has no numbers. It should hold rows of them.")
    problem, example = (
        "has several parts" if part is None else f"has no part {part}",
        max(reversed(best[-1]), key=lambda name: variables[name].array.size),
    )
    raise InputError(
        f'{file} {problem}. Choose among {listing(list(variables)[:30])}, as in "{file.name}[{example}]", or for a '
        f'program\'s output in simulator.columns = {{ value = "{example}" }}.',
        sets="simulator.columns",
    )


def _joined(group: Variables) -> Variable:
    """One array with a field for each, in which a coordinate is repeated for each row."""
    first, *others = group.values()
    if not others and (first.array.dtype.names or (first.array.ndim > 1 and not first.axes) or "" in group):
        return first
    widest = max(group.values(), key=lambda one: (len(one.axes), one.array.size))
    shorts = list(map(_short, group))
    columns, units = {}, {}
    for name, one in sorted(group.items(), key=lambda item: len(item[1].axes)):
        array = one.array
        if one.axes != widest.axes:
            shape = [-1 if (axis,) == one.axes else 1 for axis in widest.axes]
            array = np.broadcast_to(array.reshape(shape), widest.array.shape)
        name = _short(name) if shorts.count(_short(name)) == 1 else name
        columns[name], units[name] = array.ravel(), one.units.get("", "")
    return Variable(containers.records(columns), units)


def _sheet(path: Path, variable: Variable) -> Sheet:
    array, units = variable.array, variable.units
    if array.size == 0:
        raise InputError(f"{path} holds an empty array. It should hold rows of numbers.")
    if array.ndim > 1 and array.dtype.kind == "f":
        plain = array.reshape(-1, array.shape[-1]).astype(float, copy=False)
        widths = np.full(len(plain), plain.shape[1])
        return Sheet(path, plain, [""] * plain.shape[1], lambda row, column: str(plain[row, column]), widths)
    names: list[str] = []
    columns: list[Any] = []
    for name in array.dtype.names or ("",):
        field = array[name].reshape(array.size, -1) if name else np.atleast_1d(array)
        block = field[:, None] if field.ndim == 1 else field.reshape(-1, field.shape[-1])
        if block.dtype.kind not in "fiubSUM":
            raise InputError(f"{path} holds values of type {block.dtype}. Save an array of real numbers.")
        check_cells(path, len(block) * (len(columns) + block.shape[1]))
        unit = units.get(name, "").strip("- ")
        names += [f"{name} [{unit}]" if unit else name] * block.shape[1]
        columns += list(block.astype(str).T if block.dtype.kind in "SM" else block.T)
    numbers = np.full((len(columns[0]), len(columns)), np.nan)
    for index, column in enumerate(columns):
        if column.dtype.kind != "U":
            numbers[:, index] = column
    widths = np.full(len(numbers), len(columns))
    return Sheet(path, numbers, names, lambda row, column: str(columns[column][row]).strip(), widths)
