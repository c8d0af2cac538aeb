"""Which columns of a measurement's table hold the coordinates, values and errors, and in what form."""

import json
import re
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.account import Account
from orchestrator.measurements.keys import Data
from orchestrator.tables.headings import (
    Role,
    are_two_sides,
    heading,
    hints_at_errors,
    in_other_units,
    is_error_of,
    is_label,
    is_time,
    may_be_the_power,
    same_name,
    without_unit,
)
from orchestrator.tables.interpolation import are_counts, is_monotonic
from orchestrator.tables.sheet import Indices, Sheet, listing
from orchestrator.tables.text import split_part

_COUNTS = {2: "two", 3: "three", 4: "four"}
_FLAG = re.compile(
    r"(.*[\W_])?(flags?|mask(ed)?|weights?|quality|valid|good|bad|use|outlier|limit|exclude|status|converged|failed|code)",
    re.I,
)


@dataclass(frozen=True)
class DataTable:
    """A measurement's table, with the role of each column. Columns count from 0."""

    sheet: Sheet
    z: int | None
    k: int | None
    x: int | None  # what the values are a function of, if there is no k
    value: int
    errors: list[int]  # those that were chosen, or else all that the header calls errors
    named: dict[str, int]  # by data.columns.named
    reserved: list[int]  # by data.systematics and data.where
    errors_guessed: bool = False
    lower: dict[int, int] = field(default_factory=dict)  # the column of the other side of each of the upper `errors`
    dated: bool = False  # whether `x` has dates, which the sheet then has as days

    @property
    def axis(self) -> int | None:
        return self.x if self.k is None else self.k


def with_role(sheet: Sheet, role: Role) -> list[int]:
    return [column for column, name in enumerate(sheet.names) if heading(name).role == role]


def suggestion(sheet: Sheet, **columns: int | None) -> str:
    """These columns as the user would type them in the campaign file."""

    def written(column: int) -> str:
        name = sheet.names[column]
        return json.dumps(name, ensure_ascii=False) if sheet.named(name) == [column] else str(column + 1)

    return (
        "{ " + ", ".join(f"{key} = {written(column)}" for key, column in columns.items() if column is not None) + " }"
    )


def ambiguous(sheet: Sheet, what: str, columns: list[int], cure: str) -> InputError:
    count = _COUNTS.get(len(columns), len(columns))
    numbers = listing(column + 1 for column in columns)
    return InputError(f"{sheet.path} has {count} columns that could be {what}, {numbers}. {cure} {sheet.outline()}")


def assign_roles(sheet: Sheet, data: Data, weighs: bool, doubts: list[str]) -> DataTable:
    """The columns that data.columns names, and for the rest those that the header leaves no doubt about.

    `weighs` is `Rules.weighs_data`.
    """
    given = {
        role: sheet.find(column, f"data.columns.{role}")
        for role in ("z", "k", "x", "value")
        if (column := getattr(data.columns, role)) is not None
    }
    errors = [sheet.find(column, "data.columns.error") for column in data.columns.error or ()]
    named = {name: sheet.find(column, f"data.columns.named.{name}") for name, column in data.columns.named.items()}
    own = [column for source in data.sources if source.file is None for column in source.columns or ()]
    reserved = [sheet.find(column, "data.systematics.columns") for column in own]
    taken = [*given.values(), *errors, *reserved]
    for column in taken:
        if taken.count(column) > 1:
            raise InputError(
                f"data: column {sheet.label(column)} of {sheet.path} is given twice. Use it for one thing."
            )
    reserved += [column for name in data.where for column in sheet.named(name)]

    def only(role: Role, what: str) -> int | None:
        found = [given[role]] if role in given else [c for c in with_role(sheet, role) if c not in taken]
        if len(found) > 1:
            raise ambiguous(sheet, what, found, f"Choose one with data.columns.{role}.")
        return found[0] if found else None

    z, k = only("z", "the redshift"), None if "x" in given else only("k", "the wavenumber")
    free = [c for c in range(len(sheet.names)) if c not in (z, k, *taken, *reserved)]
    value = given["value"] if "value" in given else _value_column(sheet, data, free, errors, z, k)
    errors = errors or _error_columns(sheet, value, free, may_be_energy=k is None)
    sides = _two_sides(sheet, errors if data.columns.error else [c for c in free if c != value])
    if weighs and data.errors is None:
        sides = {upper: lower for upper, lower in sides.items() if data.columns.error or not errors or upper in errors}
        errors = [column for column in dict.fromkeys([*errors, *sides]) if column not in sides.values()]
    elif sides and data.columns.error:
        doubts.append(
            f"{sheet.path.name}: {sheet.labels([*min(sides.items())])} seem to be two sides of one error, and this "
            "campaign's rules add them in quadrature. Give their mean in a column of its own."
        )
    guessed = [] if errors or data.errors is not None or data.covariance is not None else _loose_error(sheet, free)
    errors = errors or [column for column in guessed if column != value]
    if k is None and "value" not in given and data.quantity != "other" and _seems_a_spectrum(sheet, data, value):
        raise InputError(
            f"{sheet.path} has no column that is named as the wavenumber. Choose one with data.columns.k, or set "
            f'data.quantity = "other" if this is not a flux power spectrum. {sheet.outline()}'
        )
    for column in (k, value, *errors) if k is not None and data.quantity is None else ():
        if heading(sheet.names[column]).scaled:
            raise InputError(
                f"{sheet.path}: column {sheet.label(column)} has a factor in its name, which is not applied. "
                "Take it out of the numbers and the name, or set data.quantity to use them as they stand."
            )
    x = given.get("x")
    if x is None and k is None and data.measured is None:
        x = _axis_column(sheet, [column for column in free if column not in errors], value, weighs)
    days = [] if x is None or x in sheet.numeric else sheet.dates(x)
    if x is not None and days:
        sheet = sheet.with_column(x, sheet.names[x], days[-1] if data.day_first else days[0])
        if len(days) > 1 and data.day_first is None:
            doubts.append(
                f"{sheet.path.name}: column {sheet.label(x)} is read with the month before the day, and may be the "
                "reverse. Say which with data.day_first = true or false."
            )
    return DataTable(sheet, z, k, x, value, errors, named, reserved, bool(guessed), sides if weighs else {}, bool(days))


def _two_sides(sheet: Sheet, columns: list[int]) -> dict[int, int]:
    """The column of the lower error for each that has an upper one."""
    errors = [column for column in columns if hints_at_errors(sheet.names[column])]
    return {up: low for up, low in permutations(errors, 2) if are_two_sides(sheet.names[up], sheet.names[low])}


def _error_columns(sheet: Sheet, value: int, columns: list[int], may_be_energy: bool = False) -> list[int]:
    """Those of the columns that are named as errors, either plainly or after the values.

    If `may_be_energy`, a first column called E is not one of them.
    """
    name = without_unit(sheet.names[value])
    others = [without_unit(other).casefold() for column, other in enumerate(sheet.names) if column != value]
    # The values' name may be cut short, as in T_err beside Temperature, if no other column's begins so.
    short = [name[:n] for n in range(1, min(len(name), 12))] + [
        name[match.end() :] for match in re.finditer(r"[ _]", name)
    ]
    subjects = [
        name,
        *(s for s in short if not any(o.startswith(s.casefold()) and not hints_at_errors(o) for o in others)),
    ]

    def is_error(column: int) -> bool:
        own = sheet.names[column]
        if may_be_energy and column == 0 and without_unit(own).casefold() == "e":
            return False
        # A unit may end both names, as in height_m and height_err_m.
        (stem, _, unit), (own_stem, _, own_unit) = name.rpartition("_"), own.rpartition("_")
        in_unit = stem and unit == own_unit and (heading(own_stem).role == "error" or is_error_of(own_stem, stem))
        if heading(own).role == "error" or is_error_of(own, name) or in_unit:
            return True
        return hints_at_errors(own) and any(is_error_of(own, subject) for subject in subjects)

    return [column for column in columns if column != value and is_error(column)]


def _loose_error(sheet: Sheet, free: list[int]) -> list[int]:
    """The one column whose name has a word for errors among others, as have error_m and poisson_err."""
    names = sheet.names
    found = [column for column in sheet.numeric if column in free and hints_at_errors(names[column])]
    if len(found) != 1 or heading(name := names[found[0]]).unclear or not (sheet.numbers[:, found[0]] > 0).any():
        return []
    words = set(re.findall(r"[^\W_]+", name.casefold()))
    if re.match(r"E[\W_]", name) or "id" in words:  # an energy, or a label
        return []
    of_another = any(without_unit(names[c]).casefold() in words for c in range(found[0] - 1))
    return [] if of_another or any(is_error_of(name, other) for other in names) else found


def _axis_column(sheet: Sheet, free: list[int], value: int, weighs: bool) -> int | None:
    """The first column of numbers that does more than number the rows, before the values or with a usual name.

    If it `weighs` them, one that rises and falls gives way to a time or to dates that tell the rows apart.
    """

    def may_be_it(column: int) -> bool:
        name, places = sheet.names[column], sheet.numbers[:, column]
        if column > value and not any(same_name(usual, name) for usual in ("x", "time", "r", "ell")):
            return False
        if name:
            return not is_label(name) and not hints_at_errors(name.removeprefix("E")) and not is_flag(name)
        return is_monotonic(places) and not (are_counts(places) and (sheet.has_header or places[0] == 1))

    numeric = [column for column in sheet.numeric if column in free and column != value]
    first = next(filter(may_be_it, numeric), None)
    if not weighs or (first is not None and (is_time(sheet.names[first]) or is_monotonic(sheet.numbers[:, first]))):
        return first
    times = {column: sheet.numbers[:, column] for column in numeric if is_time(sheet.names[column])}
    times |= {c: days for c in free if c not in sheet.numeric and sheet.names[c] for days in sheet.dates(c)[:1]}
    # Where places repeat, as on a grid, the first column is a coordinate although it starts again.
    labels = [sheet.cells(column) for column in free if column not in (*sheet.numeric, *times)]
    for column, places in times.items():
        if np.isfinite(places).all() and len(set(zip(places, *labels, strict=True))) == len(places):
            return column
    return first


def is_flag(name: str) -> bool:
    return bool(_FLAG.fullmatch(name))


def named_values(sheet: Sheet, free: list[int], is_spectrum: bool) -> list[int]:
    """The columns that are named as values. After x, a y that is followed by further numbers may be a position."""
    names = sheet.names
    found = [c for c in free if heading(names[c]).role == "value" or (is_spectrum and may_be_the_power(names[c]))]
    if len(found) == 1 and sheet.named("y") == found and sheet.named("x"):
        following = next((column for column in sheet.numeric if column > found[0]), None)
        if following is not None and following in free and not _of_errors(sheet, following):
            return [found[0], following]
    return found


def _of_errors(sheet: Sheet, column: int) -> bool:
    return hints_at_errors(sheet.names[column]) or any(is_error_of(sheet.names[column], name) for name in sheet.names)


def _value_column(sheet: Sheet, data: Data, free: list[int], chosen: list[int], z: int | None, k: int | None) -> int:
    """The column named as the values, or that errors are named after, or that is left or stands in x, y, error."""
    if data.measured and len(found := sheet.named(data.measured)) == 1:
        return found[0]
    named = named_values(sheet, free, k is not None)
    if len(named) > 1:
        cure = f"Choose one with data.columns.value, as in columns = {suggestion(sheet, value=named[-1])}."
        raise ambiguous(sheet, "the values" if k is None else "the power", named, cure)
    # A flag may be a number in most rows and a letter in some.
    flags = [c for c in free if is_flag(sheet.names[c]) and (np.isnan(sheet.numbers[:, c]) & ~sheet.absent(c)).any()]
    numeric = [column for column in sheet.numeric if column in free and column not in flags]
    is_energy = k is None and without_unit(sheet.names[0]).casefold() == "e"
    names = sheet.names
    errors = chosen or [
        column
        for column in numeric
        if (heading(names[column]).role == "error" and (column > 0 or not is_energy))
        or any(column in _error_columns(sheet, other, [column]) for other in numeric if other < column < other + 4)
    ]
    others = [column for column in numeric if column not in errors]
    with_errors = [c for c in others if any(is_error_of(names[error], names[c]) for error in errors)]
    # A name of one letter, such as p, gives way to a later column that has errors of its own.
    if named and (k is not None or len(without_unit(names[named[0]])) > 1 or max(with_errors, default=0) <= named[0]):
        return named[0]
    if len(others) == 1 and not named:
        return others[0]
    if len(with_errors) == 1 == len(errors) and not named:
        # In time, height, time_err it is the axis that has the errors.
        varying = [column for column in others if np.ptp(sheet.numbers[:, column]) != 0]
        if len(varying) < 2 or with_errors[0] != varying[0] or not is_monotonic(sheet.numbers[:, varying[0]]):
            return with_errors[0]
    if not errors and not named and (errors := _loose_error(sheet, free)):
        others = [column for column in others if column not in errors]
        words = re.findall(r"[^\W_]+", names[errors[0]].casefold())
        if errors[0] - 1 in others and (len(others) == 1 or without_unit(names[errors[0] - 1]).casefold() in words):
            return errors[0] - 1
    in_order = len(others) == 2 and errors == [others[1] + 1] and is_monotonic(sheet.numbers[:, others[0]])
    if in_order and sheet.has_header and not named and not with_errors:
        return others[1]
    plain = [column for column in others if not hints_at_errors(names[column])]
    plain = [column for column in plain if not is_label(names[column]) and not is_time(names[column])] or plain
    if len(plain) == 1 and not named and not with_errors and names[plain[0]] and plain[0] == max(others):
        return plain[0]
    # What the errors follow or, without errors, what follows the axis.
    likely = (
        [column for column in plain if column < errors[0]][-1:] if errors else [c for c in plain if c > others[0]][:1]
    )
    raise _which_values(sheet, with_errors[-1:] or likely or plain[-1:] or numeric[:1], errors)


def _which_values(sheet: Sheet, likely: list[int], errors: list[int]) -> InputError:
    if sheet.has_header:
        example = ""
        if likely:
            error = next(iter(_error_columns(sheet, likely[0], errors)), None)
            example = f", as in columns = {suggestion(sheet, value=likely[0], error=error)}"
        return InputError(
            f"{sheet.path} has no column that is named as the values. "
            f"Choose one with data.columns.value{example}. {sheet.outline()}"
        )
    numeric = sheet.numeric[:4]
    roles = ("z", "k", "value", "error")[-len(numeric) :]
    example = ", ".join(f"{role} = {column + 1}" for column, role in zip(numeric, roles, strict=False))
    return InputError(
        f"{sheet.path} has no header that names its {len(sheet.names)} columns. Say which is which with data.columns, "
        f"such as {{ {example} }}, or with x in place of k if this is not a flux power. {sheet.outline()}"
    )


def _seems_a_spectrum(sheet: Sheet, data: Data, value: int) -> bool:
    is_power = data.redshift is not None and heading(sheet.names[value]).power is not None
    return (is_power and data.columns.x is None) or data.quantity is not None


def report_unused_columns(table: DataTable, data: Data, rows: Indices, account: Account) -> None:
    """Notes the columns that take no part, and doubts those among them that speak of errors or of bad rows."""
    sheet = table.sheet
    errors = table.errors if data.errors is None else []
    used = {
        table.z,
        table.k,
        table.x,
        table.value,
        *errors,
        *table.lower.values(),
        *table.named.values(),
        *table.reserved,
    }
    in_model = set(re.findall(r"\w+", data.model or ""))
    unused = [c for c in sheet.numeric if c not in used and without_unit(sheet.names[c]) not in in_model]
    if unused:
        account.notes.append(f"{sheet.path.name}: not used, unless by a formula: {sheet.labels(unused)}.")
    for column in unused:
        name, where = sheet.names[column], f"{sheet.path.name}: column {sheet.label(column)}"
        of_another = any(is_error_of(name, other) for c, other in enumerate(sheet.names) if c != table.value)
        if hints_at_errors(name) and not of_another and data.columns.error is data.errors is None:
            account.doubts.append(f"{where} may hold errors, and is not used. Say which do with data.columns.error.")
    account.doubts.extend(
        f"{sheet.path.name}: column {sheet.label(column)} is taken for the errors of column "
        f"{sheet.label(table.value)}, in the same unit. If so, say it with data.columns.error."
        for column in errors
        if table.errors_guessed
    )
    for upper in (column for column in errors if column in table.lower):
        changed = " This has changed since fewsim 0.2, which added them in quadrature." * bool(data.columns.error)
        account.doubts.append(
            f"{sheet.path.name}: {sheet.labels([upper, table.lower[upper]])} are two sides of one error. Their mean "
            f"is used, since the likelihood is symmetric.{changed}"
        )
    for upper, lower in _two_sides(sheet, sheet.numeric).items():
        if (upper in used) != (lower in used):
            account.doubts.append(
                f"{sheet.path.name}: {sheet.labels([upper, lower])} are two sides of one error, and only one is used. "
                "For their mean, list both in data.columns.error."
            )
    for part in sheet.other_parts:
        if re.search(r"(?i)cov|corr", part) and data.covariance is None:
            account.doubts.append(
                f"{sheet.path.name} also has {part}, which is not used. To use it, set data.covariance = "
                f'"{split_part(sheet.path)[0].name}[{part}]".'
            )
        elif re.search(r"(?i)syst", part) and data.covariance is data.systematics is None:
            account.doubts.append(f"{sheet.path.name} also has {part}, which is not used. See data.systematics.")
    texts = [c for c in range(len(sheet.names)) if c not in used and c not in sheet.numeric]
    account.doubts.extend(
        f"{sheet.path.name}: column {sheet.label(column)} is not applied, so all rows count alike. "
        "Choose rows with data.where."
        for column in varying_flags(sheet, [*unused, *texts], rows)
    )
    for column in errors if table.k is None and data.errors_are is None else ():
        name = sheet.names[column]
        if heading(name).form is None and in_other_units(sheet.names[table.value], name):
            account.doubts.append(
                f"{sheet.path.name}: column {sheet.label(column)} seems to be in another unit than column "
                f'{sheet.label(table.value)}, and is not converted. If they agree, set data.errors_are = "sigma".'
            )


def varying_flags(sheet: Sheet, columns: list[int], rows: Indices) -> list[int]:
    """Those of the columns, of numbers or of words, that seem to tell good rows from bad."""
    named = [column for column in columns if is_flag(sheet.names[column])]
    return [column for column in named if len({sheet.cell(row, column) for row in rows}) > 1]
