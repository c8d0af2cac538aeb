"""Pydantic's validation errors, put in the words of a TOML file: which key, what is wrong, and what to do."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from orchestrator.errors import nearest

_MOST = 8  # problems shown at once
_Place = list[str | int]

_REQUIREMENTS = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "text in quotes",
    "path": "a path in quotes",
    "list": "a list in square brackets",
    "tuple": "a list in square brackets",
    "dict": "a table of keys",
    "model": "a table of keys",
}
_BELOW_THEIR_PLACE = [[table, key] for table in ("formulas", "parameters") for key in ("constraints", "interest")]
_COMPARISONS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def explain(error: ValidationError, model: type[BaseModel], settings: dict[str, Any]) -> list[tuple[str, str]]:
    """Each key at fault in `settings`, with a message that starts with it."""
    problems: dict[str, str] = {}
    meant = set()
    # Unknown keys go first, so that a misspelt key is not also reported as missing.
    for detail in sorted(error.errors(include_url=False), key=lambda detail: detail["type"] != "extra_forbidden"):
        place = _place(detail, settings)
        key = _dotted(place)
        if detail["type"] == "extra_forbidden":
            problem, similar = _unknown_key(place, model, settings)
            meant.add(_dotted([*place[:-1], similar or ""]))
        elif key not in meant:
            problem = _problem(detail, place, model)
        else:
            continue
        problem = problem if problem.endswith((".", "?")) else f"{problem}."
        problems.setdefault(key, f"{key}: {problem}" if key else problem)
        if len(problems) == _MOST:
            break
    return list(problems.items())


def _place(detail: Mapping[str, Any], settings: dict[str, Any]) -> _Place:
    """The error's location, without the steps that only name a branch of a union."""
    place: _Place = []
    value: Any = settings
    steps = list(detail["loc"])
    if steps[:1] == ["simulator"]:
        del steps[1:2]  # the kind, which may also be the name of a key
    for number, step in enumerate(steps, 1):
        if (isinstance(value, dict) and step in value) or (isinstance(value, list) and isinstance(step, int)):
            place.append(step)
            value = value[step]
        elif detail["type"] == "missing" and number == len(steps):
            place.append(step)
    return place


def _dotted(place: _Place) -> str:
    steps = (
        f"[{step + 1}]" if isinstance(step, int) else f".{step}" if re.fullmatch(r"[\w-]+", step) else f'."{step}"'
        for step in place
    )
    return "".join(steps).removeprefix(".")


def _problem(detail: Mapping[str, Any], place: _Place, model: type[BaseModel]) -> str:
    kind, given, context = detail["type"], detail["input"], detail.get("ctx", {})
    if place in _BELOW_THEIR_PLACE and isinstance(given, list):
        return "it belongs at the top of the file, above the first [table]."
    if place[:1] == ["fidelities"] and place[2:3] == ["parameters"] and len(place) == 4:
        return f"a fixed value is one finite number, or text, not {_shown(given)}."
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing":
        return f"the table [{place[0]}] is missing. Add it." if len(place) == 1 else "this key is missing. Add it."
    if kind == "union_tag_not_found" and isinstance(given, dict):
        kinds = [name for table in _tables_at(model, place) for name in _kinds(table)]
        slip = nearest("kind", given)
        return f"kind is missing{f' (there is {slip})' if slip else ''}. Set it to {_choices(kinds)}."
    if kind == "union_tag_invalid":
        return f"kind {_one_of(given['kind'], context['expected_tags'])}"
    if kind == "literal_error":
        return _one_of(given, context["expected"])
    if kind in ("too_short", "too_long"):
        most = context.get("max_length")
        return f"has {len(given)} entries, and the limit is {most}." if most else "must not be empty."
    for bound, comparison in _COMPARISONS.items():
        if bound in context:
            return f"must be {comparison} {context[bound]:g}, not {_shown(given)}."
    if place[:1] == ["parameters"] and len(place) == 2:
        return f"write {place[1]} = {{ min = ..., max = ... }}, not {_shown(given)}."
    if place[:1] == ["fidelities"] and len(place) == 2:
        return f"write {place[1]} = {{ cost = ... }}, not {_shown(given)}."
    if requirement := _REQUIREMENTS.get(kind.split("_")[0]):
        return f"must be {requirement}, not {_shown(given)}."
    return f"{detail['msg']}."


def _one_of(given: object, expected: str) -> str:
    choices = re.findall(r"'([^']*)'", expected)
    similar = nearest(str(given), choices)
    return f"must be {_choices(choices)}, not {_shown(given)}." + (f' Did you mean "{similar}"?' if similar else "")


def _choices(choices: list[str]) -> str:
    *others, last = (f'"{choice}"' for choice in choices)
    return f"{', '.join(others)} or {last}" if others else last


def _shown(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return "a table" if isinstance(value, dict) else text if len(text) <= 60 else f"{text[:57]}..."


def _unknown_key(place: _Place, model: type[BaseModel], settings: dict[str, Any]) -> tuple[str, str | None]:
    """The message, and the known key that it suggests."""
    *parents, key = place
    siblings: Any = settings
    for step in parents:
        siblings = siblings[step]
    tables = _tables_at(model, parents)
    chosen = [table for table in tables if siblings.get("kind") in _kinds(table)] or tables
    known = [name for table in chosen for name in table.model_fields]
    similar = nearest(str(key), known)
    if similar is None or similar in siblings or similar.casefold() != str(key).casefold():
        if kinds := [name for table in tables if key in table.model_fields for name in _kinds(table)]:
            return f'unknown key for kind = "{siblings["kind"]}". It belongs to kind = {_choices(kinds)}.', None
        if key in model.model_fields:
            return "unknown key here. It belongs at the top of the file, above the first [table].", None
        for name in model.model_fields:
            plain = similar is None or len(parents) < 2
            if plain and any(key in table.model_fields for table in _tables_at(model, [name])):
                return f"unknown key here. It belongs in [{name}].", None
    cure = f"Did you mean {similar}?" if similar else f"The keys here are {', '.join(known)}."
    return f"unknown key. {cure}", similar


def _kinds(table: type[BaseModel]) -> tuple[str, ...]:
    return get_args(table.model_fields["kind"].annotation) if "kind" in table.model_fields else ()


def _tables_at(model: type[BaseModel], place: _Place) -> list[type[BaseModel]]:
    """The models that the value at a place may be."""
    types: list[Any] = [model]
    for step in place:
        types = [inner for outer in types for inner in _step_into(outer, step)]
    return [table for table in types if _is_model(table)]


def _step_into(outer: Any, step: str | int) -> Iterator[Any]:
    if get_origin(outer) is (list if isinstance(step, int) else dict):
        yield from _alternatives(get_args(outer)[-1])
    elif _is_model(outer) and step in outer.model_fields:
        yield from _alternatives(outer.model_fields[step].annotation)


def _alternatives(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) in (None, dict, list, Literal):
        yield annotation
    else:
        for argument in get_args(annotation):
            yield from _alternatives(argument)


def _is_model(annotation: Any) -> bool:
    return get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)
