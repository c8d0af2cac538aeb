"""`{name}` and `{name:format}` in a user's text. The coordinator imports this, so it needs only the standard library.

Any other braces, as in JSON, `${HOME}` or `{a: 1, b: 2}`, are the user's own text.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

FORMATS = "A format is as in Python, such as .4f, .3e, <12.6g or 12, d for a whole number, or s for text."

_BRACES = re.compile(
    r"""(?<!\$)\{(?P<name>[^\s{}:"'$,;=]+?)(?:!(?P<conversion>[rsa]))?"""
    r"""(?::(?P<spec>[^{}\r\n]*|[^{}\s]*\{[^{}]*\}\.?\d*[deEfFgG]))?\}"""
)
# Python's formats, less those that a program would read as another number: 1,000 or 50% or ff, or 5 padded to 500.
_NUMBER = re.compile(r"(?: ?[<>^=]|0[>=])?[-+ ]?z?#?(?P<width>\d*)(?:(?:\.\d+)?[eEfFgG]?|d)")
_ZEROS_AFTER = re.compile(r"[<^][-+ ]?z?#?0")


@dataclass(frozen=True)
class Placeholder:
    text: str  # with its braces
    name: str
    conversion: str | None  # the r of {name!r}
    spec: str
    start: int
    end: int

    @property
    def width(self) -> int:
        """The least that it fills, as a number."""
        return int(match["width"] or 0) if (match := _NUMBER.fullmatch(self.spec)) else 0

    def format(self, value: Any) -> str:
        """Raises `ValueError` for a format that does not suit the value. Several values are separated by spaces."""
        if isinstance(value, list | tuple):
            return " ".join(map(self.format, value))
        if self.conversion:
            if "." in self.spec and not isinstance(value, str):
                raise ValueError("it would cut the number short as text")
            plain = float(value) if isinstance(value, float) else value  # NumPy's have another repr
            return format({"r": repr, "s": str, "a": ascii}[self.conversion](plain), self.spec)
        if isinstance(value, bool) and not self.spec.endswith(tuple("deEfFgG")):
            value = str(value).lower()
        if isinstance(value, str):
            return format(value, self.spec)
        if not _NUMBER.fullmatch(self.spec) or _ZEROS_AFTER.match(self.spec):
            raise ValueError("a program would not read it back as the same number")
        if self.spec.endswith("d"):
            return format(round(value), self.spec)
        whole = isinstance(value, int) and "." not in self.spec
        return format(value if whole else float(value), self.spec)

    def rounded(self, value: float) -> float:
        """The number that a program reads."""
        return float(self.format(value).replace(" ", ""))


def find(text: str, known: Collection[str] = ()) -> list[Placeholder]:
    """Braces that hold a name with a number's format or none, and those that begin with a `known` name."""
    found = []
    for match in _BRACES.finditer(text):
        name, spec = match["name"], match["spec"] or ""
        typed = bool(_NUMBER.fullmatch(spec)) and spec[-1:].isalpha()
        mapping = spec.startswith(" ") or ":" in spec
        if match["spec"] is None or typed or (name in known and not mapping) or (name in known and _padded(spec)):
            found.append(Placeholder(match[0], name, match["conversion"], spec, *match.span()))
    return found


def _padded(spec: str) -> bool:
    return spec.startswith((" <", " >", " ^"))


def fill(text: str, values: Mapping[str, Any]) -> str:
    """Put each value where its name stands in braces: in full precision, unless a format says otherwise."""
    pieces, end = [], 0
    for one in find(text, values):
        if one.name in values:
            pieces += [text[end : one.start], one.format(values[one.name])]
            end = one.end
    return "".join(pieces) + text[end:]


def as_given(point: Mapping[str, Any], used: Iterable[Placeholder]) -> dict[str, Any]:
    """The point rounded by the coarsest format of each parameter, so that all its placeholders give the same number."""
    given, used = dict(point), [one for one in used if one.spec and isinstance(point.get(one.name), float)]
    for one in used * 2:  # rounding up can gain a digit, which a format that came earlier may lack
        given[one.name] = one.rounded(given[one.name])
    return given


def as_finest(point: Mapping[str, Any], used: Collection[Placeholder]) -> dict[str, Any]:
    """The point as the finest format of each parameter leaves it, for where each placeholder rounds by itself."""
    given = dict(point)
    for name, value in point.items():
        if isinstance(value, float):
            options = [one.rounded(value) if one.spec else value for one in used if one.name == name]
            given[name] = min(options, key=lambda option: abs(option - value), default=value)
    return given
