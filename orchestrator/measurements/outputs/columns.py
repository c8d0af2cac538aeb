"""Which columns of a program's output hold the values for each block of the data."""

from enum import IntEnum

import numpy as np

from orchestrator.blocks import Block
from orchestrator.errors import InputError
from orchestrator.measurements.data.columns import is_flag, named_values, suggestion, with_role
from orchestrator.measurements.data.rows import row_redshifts
from orchestrator.measurements.matching import (
    axis_column,
    axis_of,
    is_spectrum,
    shared_keys,
)
from orchestrator.measurements.outputs.file import KEY, Output, which_values
from orchestrator.tables.headings import hints_at_errors, is_label, is_score, is_simulated, is_time, same_name
from orchestrator.tables.interpolation import agree, is_monotonic
from orchestrator.tables.sheet import Sheet

_ECHOED = 1e-6  # relative; a copy of the data may be printed to fewer digits
_COMPARED = 20  # of the data's first values, which is enough to know a copy


class Claim(IntEnum):
    """What a file says for a column's being the output, from least to most."""

    NONE = 0  # it labels the rows, is a score or an error, or is one of the data's other columns
    ECHO = 1  # it only repeats the data's values
    UNNAMED = 2
    NAMED = 3  # as values are, or as what a model gives
    AS_IN_DATA = 4
    HELD = 5  # the campaign's first output had it


def listed_columns(output: Output, values: list[int]) -> list[list[int]] | None:
    """Each block's column for each setting, among the listed `values`. None if they are read one after another."""
    blocks, sheet = output.data.blocks, output.sheet
    sources = list(dict.fromkeys(block.source for block in blocks))
    if output.given.row is not None:
        return None
    if len(values) == output.settings:
        return [_measured(output, block) or values for block in blocks]
    if len(values) == output.settings * len(sources):
        starts = [sources.index(block.source) * output.settings for block in blocks]
        return [values[start : start + output.settings] for start in starts]
    if output.given.x is not None or (len(sheet.numbers) > 1 and any(block.axes for block in blocks)):
        if output.given.by_position:
            return None
        raise InputError(
            f"{KEY}.value lists {len(values)} columns. To be matched with the data's coordinates it needs one for "
            f"each data set and each setting, {output.settings * len(sources)} in all. To take the columns one after "
            'another add by_position = true, or to take one row of them, row = "last".',
            sets=KEY,
        )
    return None


def _measured(output: Output, block: Block) -> list[int]:
    """The column of a quantity that is measured beside the main output."""
    if block.measured is None or all(other.measured == block.measured for other in output.data.blocks):
        return []
    return [output.sheet.find(block.measured, "data.measured")] * output.settings


def recognised_columns(output: Output, errors: list[int]) -> list[list[int]] | None:
    """Each block's column for each setting, by the header or the table's shape. None if the file is numbers alone."""
    sheet, settings, blocks = output.sheet, output.settings, output.data.blocks
    given = output.given_coordinates
    measured = {column for block in blocks for column in _measured(output, block)}
    free = [column for column in range(len(sheet.names)) if column not in (*given, *errors, *measured)]
    coordinates = given + [c for c in free if any(axis_column(sheet, [c], block) is not None for block in blocks)]
    coordinates += [c for c in with_role(sheet, "z") if c in free and output.data.redshifts]
    free = [column for column in free if column not in coordinates]

    is_table = bool(coordinates) or len(sheet.numbers) > 1
    claims = [_claims(output, block, free) for block in blocks]
    best = [[column for column in own if own[column] == max(own.values())] for own in claims]
    chosen = [_measured(output, block) or columns for block, columns in zip(blocks, best, strict=True)]
    least = min(max(own.values(), default=Claim.NONE) for own in claims)
    fits = all(len(columns) == settings for columns in chosen)
    if not (is_table and fits and least >= Claim.AS_IN_DATA) and np.ptp(sheet.widths) > 0 and not coordinates:
        return None
    has_keys = any(shared_keys(sheet, free, block) for block in blocks)
    if not (is_table and fits and least >= Claim.NAMED):
        others = [c for c in claims[0] if not any(shared_keys(sheet, [c], block) for block in blocks)]
        if coordinates or len(others) < len(claims[0]):
            values = [c for c in others if claims[0][c] >= Claim.UNNAMED] or [c for c in best[0] if c in others]
            if len(values) == settings + 1 and blocks[0].headings.get("form") == "dates":
                values = _beside_an_axis(output, values)  # such as the steps that go with the dates
        elif any(hints_at_errors(sheet.names[column]) for column in others):
            values = []
        elif len(others) == settings + 1:
            unlabelled = [c for c in others if claims[0][c] or is_score(sheet.names[c])]
            values = _beside_an_axis(output, others)
            values = unlabelled if values and len(unlabelled) == settings else values
        else:
            values = others if errors or has_keys else []
        if len(values) != settings or any(hints_at_errors(sheet.names[column]) for column in values):
            if coordinates and len(sheet.numbers) > 1 and len(sheet.numeric) > 1:
                raise which_values(output, best[0])
            return None
        chosen = [_measured(output, block) or values for block in blocks]
    taken = {column for columns in chosen for column in columns}
    for own, columns in zip(claims, chosen, strict=True):
        _name_rivals(output, own, columns, taken, bool(coordinates))
    return chosen


def _claims(output: Output, block: Block, free: list[int]) -> dict[int, Claim]:
    """Of each column that has numbers, or has a name and is empty."""
    sheet, name = output.sheet, block.measured or block.headings.get("value", "")
    columns = [c for c in free if c in sheet.numeric or (sheet.names[c] and not any(sheet.cells(c)))]
    alike = [column for column in columns if same_name(name, sheet.names[column])]
    alike = [column for column in alike if sheet.names[column].casefold() == name.casefold()] or alike
    named = named_values(sheet, free, is_spectrum(block))

    def claim(column: int) -> Claim:
        own, cells = sheet.names[column], sheet.numbers[:, column]
        if output.name(column) in output.held.get("value", ()) and len(output.held["value"]) == output.settings:
            return Claim.HELD
        if _repeats_the_data(sheet, column, block):
            return Claim.ECHO
        if column in alike:
            return Claim.AS_IN_DATA
        if column in named:
            return Claim.NAMED
        whole = np.unique(cells[np.isfinite(cells)])
        counts = (whole % 1 == 0).all() and (np.diff(whole) == 1).all()
        if hints_at_errors(own) or is_score(own) or (is_flag(own) and counts) or shared_keys(sheet, [column], block):
            return Claim.NONE
        if is_label(own) and (counts or not is_simulated(own)):
            return Claim.NONE
        return Claim.NAMED if is_simulated(own) else Claim.UNNAMED

    claims = {column: claim(column) for column in columns}
    # Where the data's own name is on a copy of their values, and no other says more, the model may just be right.
    if max(claims.values(), default=Claim.NONE) < Claim.NAMED and list(claims.values()).count(Claim.UNNAMED) != 1:
        claims |= {c: Claim.NAMED for c in (*alike, *named) if claims.get(c) == Claim.ECHO}
    # Beside a column that a model gave, one named only "value" or "y" keeps the place that it had in earlier releases.
    if any(claims.get(column) == Claim.NAMED for column in named):
        claims |= {c: Claim.UNNAMED for c in claims if claims[c] == Claim.NAMED and c not in named}
    return claims


def _repeats_the_data(sheet: Sheet, column: int, block: Block) -> bool:
    """Whether it has the data's values, at their own places if the table has those."""
    found = np.isclose(sheet.numbers[:, column, None], block.values[:_COMPARED], rtol=_ECHOED, atol=0)
    if (x := axis_column(sheet, sheet.numeric, block)) is not None and (axis := axis_of(block)):
        found &= np.isclose(sheet.numbers[:, x, None], axis[1][:_COMPARED], rtol=_ECHOED, atol=0)
    return len(set(block.values[:_COMPARED])) > 1 and bool(found.any(axis=0).all())


def _name_rivals(output: Output, claims: dict[int, Claim], chosen: list[int], taken: set[int], has_axis: bool) -> None:
    """Warns of the other columns that the file leaves open."""
    sheet, own = output.sheet, claims.get(chosen[0], Claim.HELD)
    if own == Claim.HELD:
        return

    def is_open(column: int) -> bool:
        """Without a known coordinate, a column before the values is asked about as one, unless the data have none."""
        name, cells = sheet.names[column], sheet.numbers[:, column]
        is_a_place = not name or is_time(name) or is_label(name) or np.ptp(np.diff(cells) if len(cells) > 1 else 0) == 0
        may_be_values = own <= Claim.UNNAMED and not output.data.axes and not is_a_place
        return has_axis or column > min(chosen) or is_simulated(name) or may_be_values

    rivals = [column for column in claims if column not in taken and is_open(column)]
    rivals = [column for column in rivals if column in sheet.numeric]
    if own == Claim.AS_IN_DATA:
        rivals = [c for c in rivals if claims[c] > Claim.UNNAMED or (claims[c] and is_simulated(sheet.names[c]))]
    elif own == Claim.NAMED:
        rivals = [c for c in rivals if claims[c] >= Claim.UNNAMED or is_label(sheet.names[chosen[0]])]
    else:
        rivals = [c for c in rivals if claims[c] or not is_label(sheet.names[c]) or is_simulated(sheet.names[c])]
    if rivals:
        output.notes.append(
            f"{sheet.path.name}: {sheet.labels(rivals)} of the output is not used, and {sheet.labels(chosen)} is. "
            f"Say which is meant, as in {KEY} = {suggestion(sheet, value=rivals[0])}."
        )


def _beside_an_axis(output: Output, columns: list[int]) -> list[int]:
    """The rest of the columns, if one of them is k or the first looks like a coordinate. Otherwise none."""
    sheet, wavenumbers = output.sheet, with_role(output.sheet, "k")
    first = (wavenumbers or columns)[0]
    is_axis = wavenumbers or (
        len(sheet.numbers) > output.settings
        and (
            is_monotonic(sheet.numbers[:, first])
            or _starts_with_the_axis(output)
            or row_redshifts(sheet, None, first) is not None
        )
    )
    return [column for column in columns if column != first] if is_axis else []


def _starts_with_the_axis(output: Output) -> bool:
    """Whether the first column is the data's axis, row for row."""
    axis, sheet = output.data.axis, output.sheet
    return axis is not None and agree(sheet.numbers[:, sheet.numeric[0]], np.array(axis), "k" in output.data.axes)
