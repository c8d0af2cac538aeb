"""The [data] table, which holds a measurement or says where it is and how to read it, and an output's columns."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag, field_validator, model_validator

from orchestrator.field import FIELD
from orchestrator.settings.base import DataFile, OneOrList, Table, listed

if TYPE_CHECKING:
    from orchestrator.settings.coordinates import CoordinateKeys
else:
    CoordinateKeys = FIELD.keys

MAX_VALUES = 10_000

ErrorForm = Literal["sigma", "variance", "inverse variance", "fraction", "percent", "2 sigma", "3 sigma", "95%"]
Cell = float | str


def _column(column: object) -> int | str:
    if (type(column) is int and column >= 1) or (isinstance(column, str) and column.strip()):
        return column
    raise ValueError(f"a column is a name in quotes or a number, counting from 1, not {column!r}.")


def _skipped(row: object) -> int | str:
    if (type(row) is int and row >= 1) or (isinstance(row, str) and re.fullmatch(r"missing|[1-9]\d*-[1-9]\d*", row)):
        return row
    raise ValueError(f'write "missing", a row\'s number from 1, or a range such as "3-7", not {row!r}.')


def _row(row: object) -> int | str:
    if (type(row) is int and row >= 1) or (isinstance(row, str) and row == "last"):
        return row
    raise ValueError(f'write "last", or a row\'s number from 1, not {row!r}.')


def _correlated(value: object) -> bool | str:
    if isinstance(value, bool) or (isinstance(value, str) and value == "redshift"):
        return value
    raise ValueError(f'must be true, false or "redshift", not {value!r}.')


def _percentage(text: str) -> str:
    if float(text.rstrip("% ")) <= 0:
        raise ValueError("must be above 0%.")
    return text


def _form(value: object) -> str:
    if isinstance(value, str) and re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", value):
        return "a percentage"
    if isinstance(value, list) and value and isinstance(value[0], str | Path):
        return "files"
    return "a file" if isinstance(value, str | Path) else "numbers"


def _form_of_errors(value: object) -> str:
    return "numbers" if isinstance(value, list) else _form(value)


def _form_of_matrix(value: object) -> str:
    return "a file" if isinstance(value, str) else _form(value)


Column = Annotated[int | str, PlainValidator(_column)]
SeveralColumns = Annotated[list[Column], BeforeValidator(listed), Field(min_length=1)]
Where = dict[str, Annotated[list[Cell], BeforeValidator(listed), Field(min_length=1)]]  # the cells that a row must have
_File = Annotated[DataFile, Tag("a file")]
_Files = Annotated[list[DataFile], Field(min_length=1), Tag("files")]
_Positive = Annotated[float, Field(gt=0)]
_Errors = Annotated[list[_Positive], BeforeValidator(listed), Field(min_length=1), Tag("numbers")]
_Percentage = Annotated[str, BeforeValidator(_percentage), Tag("a percentage")]
_Matrix = Annotated[list[list[float]], Tag("numbers")]
_Name = Annotated[str, Field(min_length=1)]


class Columns(Table):
    """Which column holds what. Those left out are found from the header."""

    z: Column | None = None
    k: Column | None = None
    x: Column | None = None  # what the values are a function of, if they are not a flux power
    value: Column | None = None
    error: SeveralColumns | None = None  # added in quadrature
    named: dict[str, Column] = Field(default={})  # for formulas, where the header has no name that a formula can use

    @field_validator("named")
    @classmethod
    def _usable_in_formulas(cls, named: dict[str, int | str]) -> dict[str, int | str]:
        for name in named:
            if not name.isidentifier() or name in ("x", "y", "z", "k"):
                raise ValueError(f'"{name}" cannot name a column. Use letters, digits and _, but not x, y, z or k.')
        return named


class OutputColumns(Table):
    """Which columns of a program's output hold what. Those left out are found from the header."""

    x: Column | None = None
    z: Column | None = None
    value: SeveralColumns | None = None  # one, or one for each cheap setting, data set or value
    error: SeveralColumns | None = None  # one for each of `value`
    by_position: bool = False  # the rows are in the data's order, whatever their coordinates
    row: Annotated[int | str, PlainValidator(_row)] | None = None  # the only one that counts

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.error is not None and len(self.error) != len(self.value or [0]):
            raise ValueError("error needs one column for each column of value.")
        if self.by_position and (self.x is not None or self.z is not None):
            raise ValueError("by_position passes over the coordinates, so x and z would have no effect. Remove them.")
        if self.row is not None and (self.value is None or self.x is not None or self.z is not None):
            raise ValueError("row takes the outputs from one row. List their columns in value, and give no x or z.")
        return self


class Systematics(Table):
    """Errors to add to the covariance, one source a column."""

    file: DataFile | None = None  # data.file
    columns: SeveralColumns | None = None  # all that are not z, k or the values
    # Each source moves all the values together, or those of each redshift.
    correlated: Annotated[bool | str, PlainValidator(_correlated)] = False

    @model_validator(mode="before")
    @classmethod
    def _text_is_a_file(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str | Path) else given

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        if self.file is None and self.columns is None:
            raise ValueError("give a file, or the columns of data.file that hold them.")
        return self


class Data(CoordinateKeys):
    """What the simulator's outputs are compared with."""

    name: _Name | None = None
    model: str | None = None  # a formula for the prediction, in which y is the simulated value
    measured: _Name | None = None  # the quantity, such as T0, that a simulation measures at each redshift
    file: OneOrList[DataFile] | None = None
    columns: Columns = Columns()
    where: Where = Field(default={})
    skip: Annotated[list[Annotated[int | str, PlainValidator(_skipped)]], BeforeValidator(listed)] = Field(default=[])
    missing: Annotated[list[float], BeforeValidator(listed)] | None = None  # numbers that stand for no value
    day_first: bool | None = None  # whether 01/02/2020 is in February
    values: list[float] | None = Field(default=None, min_length=1, max_length=MAX_VALUES)
    k: list[float] | None = None
    x: list[float] | None = None
    errors: Annotated[_File | _Errors | _Percentage, Discriminator(_form_of_errors)] | None = None
    errors_are: ErrorForm | None = None
    covariance: Annotated[_File | _Files | _Matrix, Discriminator(_form_of_matrix)] | None = None
    matrix: Literal["covariance", "correlation", "inverse"] | None = None  # what `covariance` holds
    systematics: OneOrList[Systematics] | None = None
    scale_correlation: Literal["errors", "total"] = "errors"
    add_covariance: Annotated[list[DataFile], BeforeValidator(listed)] = Field(default=[])
    inflate_errors: OneOrList[_Positive] | None = None

    @property
    def files(self) -> list[Path]:
        return [] if self.file is None else self.file if isinstance(self.file, list) else [self.file]

    @property
    def matrix_files(self) -> list[Path]:
        given = self.covariance if isinstance(self.covariance, list) else [self.covariance]
        return [file for file in given if isinstance(file, Path)]

    @property
    def sources(self) -> list[Systematics]:
        given = self.systematics
        return [] if given is None else given if isinstance(given, list) else [given]

    @property
    def errors_only_check(self) -> bool:
        """Beside a covariance, a column of errors that nobody chose is only a check on it."""
        return self.covariance is not None and self.columns.error is None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.values is None and self.file is None:
            raise ValueError('there is no measurement. Give file = "...", or values = [...] and errors = [...].')
        if self.values is not None:
            self._check_inline(len(self.values))
        elif self.k is not None:
            raise ValueError("k goes with values. To choose among a file's wavenumbers, use k_min and k_max.")
        elif self.x is not None:
            raise ValueError("x goes with values. Name a file's column with columns.x.")
        if self.errors is not None and self.columns.error is not None:
            raise ValueError("errors and columns.error both give the errors. Keep one; systematics adds further ones.")
        if self.errors_are is not None and isinstance(self.errors, list | str):
            raise ValueError("errors_are describes a file's column, and errors are given here. Remove one of the two.")
        if self.matrix is not None and self.covariance is None:
            raise ValueError("matrix says what covariance holds, but there is no covariance. Add it, or remove matrix.")
        if self.scale_correlation == "total" and self.covariance is None:
            raise ValueError("scale_correlation needs a matrix to scale. Add covariance, or remove it.")
        if (self.k, self.columns.k) != (None, None) and (self.x, self.columns.x) != (None, None):
            raise ValueError("k and x both say what the values are a function of. Keep one of the two.")
        if self.measured and (self.k, self.columns.k, self.x, self.columns.x) != (None,) * 4:
            raise ValueError("a measured quantity has one value at each redshift, and no k or x. Remove those.")
        if len(self.files) > 1:
            self._check_several_files()
        return self

    def _check_several_files(self) -> None:
        if self.covariance is not None and len(self.matrix_files) != len(self.files):
            raise ValueError(
                f"the {len(self.files)} files are independent, so covariance must list a file for each. "
                "If one matrix ties them together, join them in one file."
            )
        of_one_file = {
            "errors": isinstance(self.errors, Path) or (isinstance(self.errors, list) and len(self.errors) > 1),
            "systematics": any(source.file for source in self.sources),
            "add_covariance": bool(self.add_covariance),
            "skip": any(row != "missing" for row in self.skip),
        }
        for key, given in of_one_file.items():
            if given:
                raise ValueError(f"{key} is for the rows of one file. Give each file a [[data]] table of its own.")

    def _check_inline(self, count: int) -> None:
        if self.file is not None:
            raise ValueError("file and values both give the measurement. Keep one of the two.")
        if self.columns != Columns() or any(source.file is None for source in self.sources):
            raise ValueError("columns are those of a file, and the values are given here. Remove columns.")
        if self.where or self.missing is not None or "missing" in self.skip:
            raise ValueError('where, missing and skip = "missing" apply to a file, and the values are given here.')
        if self.errors is None and self.covariance is None:
            raise ValueError("the values have no errors. Add errors = [...], or a covariance.")
        if isinstance(self.errors, list) and len(self.errors) not in (1, count):
            raise ValueError(f"there are {count} values but {len(self.errors)} errors. Give one for each.")
        if self.redshift == "all":
            raise ValueError('redshift = "all" takes those of a file. List the redshifts of these values.')
        redshifts = len(self.redshift) if isinstance(self.redshift, list) else 1
        if count % redshifts:
            raise ValueError(f"{count} values cannot be shared evenly among {redshifts} redshifts. Use a file.")
        for places, what in ((self.k, "wavenumbers in k"), (self.x, "entries in x")):
            if places is not None and len(places) not in (count, count // redshifts):
                raise ValueError(f"there are {count} values but {len(places)} {what}. Give one for each.")
