"""How two sets of settings, two simulators and two sets of data differ. All that is compared is typed."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from orchestrator.blocks import Block, Dataset
from orchestrator.campaign.journal.digests import Edit, Files
from orchestrator.campaign.journal.events import Setup
from orchestrator.files import unplaced
from orchestrator.settings.simulator import Simulator


@dataclass(frozen=True)
class Difference:
    key: str  # dotted, as for --set
    old: Any  # as JSON has it
    new: Any

    def __str__(self) -> str:
        old, new = ("unset" if x is None else json.dumps(x, ensure_ascii=False) for x in (self.old, self.new))
        return f"{self.key}: {old} → {new}" if len(old) + len(new) < 2000 else f"{self.key} changed"

    @property
    def only_in_paths(self) -> bool:
        return bool(unplaced(self.old) == unplaced(self.new))

    def under(self, *keys: str) -> bool:
        return any(self.key == key or self.key.startswith(f"{key}.") for key in keys)


def differences(old: Any, new: Any, key: str = "") -> Iterator[Difference]:
    if isinstance(old, BaseModel | dict) and isinstance(new, BaseModel | dict):
        before, after = dict(old), dict(new)
        for name in before | after:
            yield from differences(before.get(name), after.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield Difference(key, to_jsonable_python(old), to_jsonable_python(new))


@dataclass(frozen=True)
class EditedFile:
    key: str  # of [simulator]
    path: str
    edit: Edit

    def __str__(self) -> str:
        return f"{self.path} (simulator.{self.key}) was edited"


def edited_files(simulator: Simulator, old: dict[str, Files], new: dict[str, Files]) -> list[EditedFile]:
    """A file at a new path is compared with the one whose place it took among those of its key."""
    edited = []
    for key, files in new.items():
        before = old.get(key, {})
        replaced = dict(zip(files, before, strict=True)) if len(files) == len(before) else {}
        for path, digest in files.items():
            known = before.get(path if path in before else replaced.get(path, ""), digest)
            if digest != known and (edit := digest.edit_since(known, simulator.is_code(key, path))):
                edited.append(EditedFile(key, path, edit))
    return edited


def physics_differences(old: Simulator, new: Simulator) -> list[Difference]:
    """In the keys that can change a result."""
    if old.kind != new.kind:
        return [Difference("simulator.kind", old.kind, new.kind)]
    operational = [f"simulator.{key}" for key in new.OPERATIONAL]
    return [found for found in differences(old, new, "simulator") if not found.under(*operational)]


def same_physics(old: Simulator, old_files: dict[str, Files], new: Simulator, new_files: dict[str, Files]) -> bool:
    """Whether they have the same settings and inputs, wherever their files are kept and whatever their code."""
    return all(found.only_in_paths for found in physics_differences(old, new)) and not any(
        file.edit == "input" for file in edited_files(new, old_files, new_files)
    )


def differing_constants(old: Block, new: Block) -> list[str]:
    """A coordinate that only one of them states is taken to agree."""
    return [name for name, place in new.constants.items() if not _close(old.constants.get(name, place), place)]


def matching_outputs(old: Setup, new: Setup) -> dict[str, list[int]]:
    """By the label of each new block that the old outputs serve whole, their places. None serves two blocks."""
    free, slices, places = dict(enumerate(old.data.blocks)), old.data.slices, {}
    before, after = _positions(old.data), _positions(new.data)
    labels = {block.label for block in old.data.blocks}
    for index, block in sorted(enumerate(new.data.blocks), key=lambda pair: pair[1].label not in labels):
        name, options = new.settings.tables[block.source].name, []
        for number, known in free.items():
            names = {old.settings.tables[known.source].name, name} - {None}
            alike = len(names) < 2 and known.measured == block.measured and not differing_constants(known, block)
            if alike and len(rows := _matching_rows(known, block, before[number], after[index])) == len(block.values):
                options.append((number, rows))
        options = [option for option in options if free[option[0]].label == block.label] or options
        if len(options) == 1:
            ((number, rows),) = options
            places[block.label] = [slices[number].start + row for row in rows]
            del free[number]
    return places


def output_places(old: Setup, new: Setup) -> list[int]:
    """Where the new data's values stand among the old outputs, in the new order, as far as those serve them."""
    matching = matching_outputs(old, new)
    return [place for block in new.data.blocks for place in matching.get(block.label, [])]


def _positions(data: Dataset) -> list[list[int]]:
    """For each block, where its values would stand in it if no row were skipped."""
    kept = data.select(range(len(data) + len(data.skipped)))
    return [[i - (kept[rows.start - 1] + 1 if rows.start else 0) for i in kept[rows]] for rows in data.slices]


def _matching_rows(old: Block, new: Block, were: list[int], are: list[int]) -> list[int]:
    """By the coordinates and tags that both have or, failing those, by position."""
    shared = [name for name in new.axes | new.tags if name in old.axes | old.tags]
    before, after = (list(zip(*((x.axes | x.tags)[name] for name in shared), strict=True)) for x in (old, new))
    if before == after:
        return list(range(len(were))) if shared or were == are else []
    if len(set(before)) < len(before):
        return []
    exact = {place: i for i, place in enumerate(before)}
    rows = (
        exact[place] if place in exact else next((i for x, i in exact.items() if all(map(_close, x, place))), None)
        for place in after
    )
    return [row for row in rows if row is not None]


def _close(a: Any, b: Any) -> bool:
    return bool(a == b) if isinstance(a, str) else math.isclose(a, b, rel_tol=1e-5)
