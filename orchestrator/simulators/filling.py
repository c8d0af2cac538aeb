"""What becomes of each pair of braces in a command's texts, under the rules of one release.

A placeholder that cannot give the program its parameter is *unsound*. It may still be a label, or the file's own text,
so it is treated as the first release did, and takes no part in rounding.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

from orchestrator.inference.settings import Parameter
from orchestrator.settings.releases import Rules
from orchestrator.simulators.templates import Text
from simkernels.placeholders import FORMATS, Placeholder, as_finest, as_given, find

ESCAPE = "{as-is:"  # becomes a brace
BUILT_IN = {"seed": 2**31 - 1, "fidelity": "name"}  # unless a parameter has the name; the values are examples
WIDEST_STEP = 0.26  # of a parameter's range that may be rounded to one number, so five values are the least
FIXED_TOLERANCE = 1e-3  # by which a format may change a fixed value

_FIRST_RELEASES_FORMAT = re.compile(r"[+ ]?\d*(?:\.\d+)?[eEfFgG]")


@dataclass(frozen=True)
class Spot:
    """A placeholder with a known name, where it stands."""

    text: Text
    placeholder: Placeholder
    problem: str | None  # why it is unsound, with the cure
    filled: bool


@dataclass(frozen=True)
class Filling:
    rules: Rules
    parameters: Mapping[str, Parameter]

    def find(self, text: Text, known: Collection[str]) -> list[Placeholder]:
        """The braces that these rules take for placeholders, whether or not their names are `known`."""
        found = [one for one in find(text.content, known) if not one.text.startswith(ESCAPE) or one.name in known]
        if self.rules.all_placeholders:
            return found
        found = [one for one in found if one.name != "seed" or one.name in self.parameters or text.role == "argument"]
        return [] if text.role == "output" else list(filter(_is_plain, found))

    def spots(self, texts: Iterable[Text], known: Collection[str]) -> list[Spot]:
        spots = []
        for text in texts:
            found = [one for one in self.find(text, known) if one.name in known]
            problems = {one: self._problem(one, text.encoding) for one in found}
            for pair in pairwise(found):
                if not problems[pair[0]] and (overflow := self._overflow(*pair)):
                    problems |= {one: problems[one] or overflow for one in pair}
            for one, problem in problems.items():
                filled = not problem or (_is_plain(one) and one.name in self.parameters)
                spots.append(Spot(text, one, problem, filled))
        return spots

    def fill(self, text: Text, values: Mapping[str, Any]) -> str:
        def own(piece: str) -> str:
            return piece.replace(ESCAPE, "{") if self.rules.escapes else piece

        pieces, end = [], 0
        is_yaml = self.rules.yaml_numbers and text.where.casefold().endswith((".yaml", ".yml"))
        for one in (spot.placeholder for spot in self.spots([text], values) if spot.filled):
            value = one.format(values[one.name])
            if is_yaml and not one.spec and not isinstance(values[one.name], str):
                value = re.sub(r"(?<![\d.])(\d+)e", r"\1.0e", value)  # or YAML 1.1 takes 1e-06 for text
            pieces += [own(text.content[end : one.start]), value]
            end = one.end
        return "".join(pieces) + own(text.content[end:])

    def rounded(self, point: Mapping[str, Any], spots: list[Spot]) -> dict[str, Any]:
        """What the placeholders are filled from."""
        return as_given(point, [spot.placeholder for spot in spots if self.rules.one_number and not spot.problem])

    def received(self, point: Mapping[str, Any], spots: list[Spot]) -> dict[str, Any]:
        """What the program gets."""
        return as_finest(self.rounded(point, spots), [spot.placeholder for spot in spots if spot.filled])

    def _examples(self, name: str) -> list[Any]:
        if name not in self.parameters:
            return [BUILT_IN[name]] if name in BUILT_IN else []
        parameter = self.parameters[name]
        if parameter.fixed:
            return [parameter.value]
        if parameter.integer:  # a format that loses digits changes one of two neighbours
            low, high = round(parameter.low), round(parameter.high)
            return [low, low + 1, high - 1, high]
        return _spread(*_range(parameter), 8)

    def _problem(self, one: Placeholder, encoding: str) -> str | None:
        examples = self._examples(one.name)
        try:
            for value in examples:
                one.format(value).encode(encoding)
        except UnicodeEncodeError:
            return f"the file's encoding cannot hold the value of {one.text}. Save it as UTF-8."
        except ValueError as error:
            return f"{one.text} cannot be filled: {error}. {FORMATS}"
        parameter = self.parameters.get(one.name)
        if parameter is None or parameter.fixed or parameter.integer:
            return next(filter(None, (_changes(one, value) for value in examples)), None)
        return _too_coarse(one, *_range(parameter)) if one.spec and not parameter.computed else None

    def _overflow(self, one: Placeholder, after: Placeholder) -> str | None:
        if one.end != after.start or not one.width:
            return None
        longest = max(map(one.format, self._examples(one.name)), key=len, default="")
        if len(longest) <= one.width:
            return None
        return (
            f"{one.text} can be {longest}, which overflows its {one.width} columns and runs into {after.text}. "
            f"Give it fewer digits, as in {{{one.name}:{one.width}.3g}}."
        )


def _is_plain(one: Placeholder) -> bool:
    """Whether it has a form that the first release filled."""
    if one.conversion or one.text.endswith(":}"):
        return False
    return not one.spec or bool(_FIRST_RELEASES_FORMAT.fullmatch(one.spec))


def _changes(one: Placeholder, value: Any) -> str | None:
    if isinstance(value, bool | str):
        return None
    tolerance = FIXED_TOLERANCE if isinstance(value, float) else 0  # seeds that were rounded would repeat
    if abs(one.rounded(value) - value) <= tolerance * abs(value):
        return None
    return (
        f"{one.text} would turn {value} into {one.format(value).strip()}. Give the format more digits, or leave it out."
    )


@lru_cache(maxsize=4096)
def _too_coarse(one: Placeholder, low: float, high: float, logarithmic: bool) -> str | None:
    values = _spread(low, high, logarithmic, 201)
    rounded = [as_given({one.name: value}, [one])[one.name] for value in values]
    commonest, count = Counter(rounded).most_common(1)[0]
    if logarithmic and min(rounded) <= 0:
        commonest, count = 0.0, len(values)
    if count <= WIDEST_STEP * len(values):
        return None
    merged = [value for value, given in zip(values, rounded, strict=True) if given == commonest]
    return (
        f"{one.text} rounds all of {merged[0]:.6g} to {merged[-1]:.6g} to {one.format(commonest).strip()}, which is "
        "too coarse for a search. Give the format more digits."
    )


def _range(parameter: Parameter) -> tuple[float, float, bool]:
    return parameter.low, parameter.high, parameter.prior == "log-uniform"


def _spread(low: float, high: float, logarithmic: bool, count: int) -> list[float]:
    """Values from one bound to the other, as far apart as the prior has them."""
    steps = [step / (count - 1) for step in range(count)]
    if logarithmic:
        return [low * (high / low) ** step for step in steps]
    return [low + (high - low) * step for step in steps]
