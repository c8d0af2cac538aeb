"""The named arrays in NumPy, FITS, JSON, HDF5 and NetCDF files, each read by its own library."""

import io
import json
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from orchestrator.errors import InputError
from orchestrator.tables.sheet import MAX_CELLS, check_cells
from orchestrator.tables.text import check_size

MATRIX_CELLS = 10_000**2  # of a plain array of numbers, which needs no parsing


class Variable(NamedTuple):
    array: np.ndarray
    units: Mapping[str, str] = {}  # of its fields, or under "" its own
    axes: tuple[str, ...] = ()  # the names of its dimensions, if the file gives them


Variables = dict[str, Variable]


def npy(path: Path, content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    try:
        first_version = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, EOFError, SyntaxError, TokenError):
        raise InputError(f"{path} is a NumPy file with a damaged header. Save or copy it again.") from None
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded. Save an array of numbers.")
    check_cells(path, math.prod(shape), MATRIX_CELLS)
    if math.prod(shape) * dtype.itemsize > len(content) - stream.tell():
        raise InputError(f"{path} is a NumPy file that is cut short. Save or copy it again.")
    return np.load(io.BytesIO(content), allow_pickle=False)


def npz(path: Path, content: bytes) -> Variables:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            check_size(path, sum(member.file_size for member in members))
            return {member.filename[:-4]: Variable(npy(path, archive.read(member))) for member in members}
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError(f"{path} is a damaged or truncated archive. Save or copy it again.") from None


def fits(path: Path, content: bytes) -> Variables:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(f"{path} is a FITS file, which needs astropy: pip install 'fewsim[fits]'.") from None
    parts: Variables = {}
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as units:
            for index, unit in enumerate(units):
                # Catalogue tools keep a description of the table, as bytes, in the primary unit.
                if unit.data is None or (unit.is_image and unit.header["BITPIX"] == 8):
                    continue
                name = unit.name if unit.name and unit.name not in parts and len(unit.name) < 40 else str(index)
                if unit.is_image:
                    parts[name] = Variable(np.array(unit.data))
                else:
                    columns = {column.name: np.array(unit.data[column.name]) for column in unit.columns}
                    parts[name] = Variable(records(columns), {one.name: one.unit or "" for one in unit.columns})
    except (OSError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        raise InputError(f"{path} is a damaged or truncated FITS file ({error}). Copy it again.") from None
    if not parts:
        raise InputError(f"{path} is a FITS file with no table or image. It may be cut short; copy it again.")
    return parts


def records(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    layout = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    return np.rec.fromarrays(list(columns.values()), dtype=layout)


def from_json(path: Path, text: str) -> Variables:
    """An object, a list of objects, or an object on each line. Nested names are joined as a/b."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        return dict(_leaves("", document))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or unfinished JSON: {error}. Correct it.") from None


def _leaves(name: str, item: Any) -> Iterator[tuple[str, Variable]]:
    if isinstance(item, list) and item and all(isinstance(row, dict) for row in item):
        item = {key: [row.get(key) for row in item] for key in dict.fromkeys(key for row in item for key in row)}
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _leaves(f"{name}/{key}" if name else key, value)
    elif not isinstance(item, bool):
        try:
            yield name, Variable(np.array(item, dtype=float))
        except (ValueError, TypeError, OverflowError):
            yield name, Variable(np.array(list(map(str, item)) if isinstance(item, list) else item, dtype=str))


def hdf5(path: Path) -> Variables:
    """NetCDF-4 is HDF5 too. Only arrays that could be a table are read, so the file may be of any size."""
    import h5py

    found: Variables = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not 0 < (item.size or 0) <= MAX_CELLS:
            return
        if not _text(item.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
            axes = [scales[0].name[1:] for scales in item.dims if len(scales)] if not item.is_scale else [name]
            array = item.asstr()[()] if h5py.check_string_dtype(item.dtype) and item.dtype.kind == "O" else item[()]
            found[name] = _unpacked(np.asarray(array), item.attrs, tuple(axes))

    try:
        with path.open("rb") as stream, h5py.File(stream) as file:
            file.visititems(visit)
            numbers = {key: np.asarray(value) for key, value in file.attrs.items() if not key.startswith("_")}
            return {key: Variable(value) for key, value in numbers.items() if value.dtype.kind == "f"} | found
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{path} is a damaged or unfinished HDF5 file ({error}). Write or copy it again.") from None


def netcdf(path: Path, content: bytes) -> Variables:
    """The classic formats."""
    from scipy.io import netcdf_file

    try:
        with netcdf_file(io.BytesIO(content)) as file:
            return {name: _unpacked(one.data, vars(one), one.dimensions) for name, one in file.variables.items()}
    except (ValueError, TypeError, LookupError, MemoryError):
        raise InputError(f"{path} is damaged NetCDF, or CDF-5. Write it again, or convert it to NetCDF-4.") from None


def _unpacked(array: np.ndarray, attributes: Mapping[str, Any], axes: tuple[str, ...]) -> Variable:
    """By the CF conventions: text as rows of characters, marks for no value, packed numbers, and calendars."""
    if array.dtype == "S1" and array.ndim > 1:
        array, axes = np.ascontiguousarray(array).view(f"S{array.shape[-1]}")[..., 0], axes[:-1]
    if array.dtype.kind in "fiu":
        marks = [mark for key in ("_FillValue", "missing_value") for mark in np.ravel(attributes.get(key, []))]
        unpacked = array.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        array = np.where(np.isin(array, marks), np.nan, unpacked).reshape(array.shape)
    unit, calendar = _text(attributes.get("units", "")), _text(attributes.get("calendar", "standard")).casefold()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        unit = unit.replace("since", f"of the {calendar} calendar from")  # which are no real dates
    return Variable(
        array.astype(str) if array.dtype.kind == "O" else array, {"": unit}, axes * (len(axes) == array.ndim)
    )


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
