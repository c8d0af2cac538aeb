"""What a program is given at one point, so that the rules of two releases can be compared on the user's own files."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.inference.settings import Parameter
from orchestrator.simulators.folder import Input
from orchestrator.simulators.templates import Text


@dataclass(frozen=True)
class Sample:
    arguments: list[str]
    output: str
    templates: dict[Path, Text]  # filled in
    inputs: list[Input]


def sample_point(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """One that every format rounds."""
    return {name: x.value if x.fixed else x.low + (x.high - x.low) / math.pi for name, x in parameters.items()}


def contrast(own: Sample, other: Sample) -> Iterator[str]:
    """Each says what the program gets in `own`, and what in `other`."""
    for word, was in zip(own.arguments, other.arguments, strict=True):
        if word != was:
            yield f"simulator.command gives {word}, not {was}"
    if own.output != other.output:
        yield f"simulator.output is {own.output}, not {other.output}"
    places = {one.source: one.place for one in other.inputs}
    for one in own.inputs:
        if one.place != places.get(one.source, one.place):
            link = f" with a link as {one.alias}" * bool(one.alias)
            yield f"a simulation has {one.place}{link}, not {places[one.source]}"
    for path, text in own.templates.items():
        yield from _contrast_files(path.name, text, other.templates[path])


def _contrast_files(name: str, own: Text, other: Text) -> Iterator[str]:
    lines = [text.content.lstrip("\ufeff").splitlines() for text in (own, other)]
    changed = [(number, a, b) for number, (a, b) in enumerate(zip(*lines, strict=False), 1) if a != b]
    for number, line, was in changed[:1]:
        more = f", and {len(changed) - 1} more lines differ" * (len(changed) > 1)
        yield f"line {number} of {name} becomes `{line[:80]}`, not `{was[:80]}`{more}"
    if _form(own) != _form(other):
        yield f"{name} is written in {_form(own)}, not in {_form(other)}"


def _form(text: Text) -> str:
    encoding = "a legacy code page" if text.encoding == "latin-1" else text.encoding.upper()
    mark = " with a byte order mark" * text.content.startswith("\ufeff")
    returns = " with carriage returns" * ("\r" in text.content)
    return encoding + mark + returns + " with a closing Ctrl-Z" * text.content.endswith("\x1a")
