"""From lines of text to cells and numbers: separators, decimal marks, and the spellings of Fortran and LaTeX."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from orchestrator.tables.dates import instants

SPACE = " "
SEPARATORS = ("\t", ";", "|", "&", ",", SPACE)  # of two that explain a file equally well, the earlier is taken

# A file's decimal mark. Written with the other one, 1,234 or 1.234 could be a slip or a thousand, and is refused.
Decimal = Literal["point", "comma", "unknown"]

_EXPONENT = r"(?:[eEdDqQ][+-]?\d+)"
_WITH_POINT = re.compile(rf"[+-]?(?:\d+\.?\d*|\.\d+){_EXPONENT}?")
_WITH_COMMA = re.compile(rf"[+-]?\d*,\d+{_EXPONENT}?")
_NO_LETTER_E = re.compile(r"([+-]?\d?\.\d+)([+-][1-3]\d\d)")  # Fortran's form for exponents of three digits
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]{3,7}[!?])"
_NOT_FINITE = re.compile(rf"[+-]?(?:nan(?:\(\w*\))?|inf|infinity|1\.#\w+)|\*{{2,}}|#{{3,}}|{SPREADSHEET_ERROR}", re.I)
_REPEATED = re.compile(r"(?<![^\s,])([1-9]\d{0,3})\*([+-]?[\d.][^\s,]*)")

_PLAIN = str.maketrans(
    dict.fromkeys("\xa0\u2002\u2003\u2009\u202f\u3000\f\v", " ")
    | dict.fromkeys("−–‐‑－", "-")
    | {"．": ".", "，": ",", "’": "'", "“": '"', "”": '"', "\u200b": None}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")


def plain(text: str) -> str:
    """The text without typography, so that a table copied from a paper or from its source reads like any other."""
    if not text.isascii():
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]+", lambda match: "^" + match[0].translate(_RAISED), text.translate(_PLAIN))
    if "\\\\" in text and "&" in text:
        text = re.sub(r"(?m)\\\\.*$|\\(?:hline|toprule|midrule|bottomrule|startdata|enddata)|\$|\\[,;!]", "", text)
    if "10^" in text:
        text = re.sub(r"(?<=\d) ?(?:\\times|\\cdot|[×x*·]) ?10\^\{?([+-]?\d+)\}?", r"e\1", text)
    for sign in ("+/-", "\\pm", " +- "):
        text = text.replace(sign, "±")
    return re.sub("(?<! ) *± *", "±", text) if "±" in text else text


def folded(text: str) -> str:
    """A cell of text as it is compared with another: in any letter case and Unicode form, and without a full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def number(cell: str, decimal: Decimal = "point") -> float | None:
    """The cell's value; NaN for the mark of a failed calculation; None for text, and for what could be two values."""
    if _EITHER.fullmatch(cell):
        return float(cell.replace(",", ".")) if decimal == ("point" if "." in cell else "comma") else None
    if _WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell):
        return float(re.sub("[dDqQ]", "e", cell).replace(",", "."))
    if match := _NO_LETTER_E.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}")
    if match := _GROUPED.fullmatch(cell):
        return float(cell.replace(match[1], "").replace(",", "."))
    return math.nan if _NOT_FINITE.fullmatch(cell) else None


def is_ambiguous(cell: str) -> bool:
    return bool(_EITHER.fullmatch(cell))


def split(line: str, separator: str) -> list[str]:
    """The line's cells. A value with its error, as in 1.2±0.3, is two."""
    if separator == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
    if separator == SPACE:
        line = line.replace("\t", SPACE).strip()
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif separator == SPACE and "±" not in line:
        return line.split()
    else:
        cells = line.split(None if separator == SPACE else separator)
    if "±" in line:
        cells = [part for cell in cells for part in re.split(r"(?<=.)±(?=\.?\d|σ|\\?sigma|err)", cell)]
        cells = [cell.removeprefix("±") for cell in cells]
    return [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Dialect:
    """How one file writes its rows."""

    separator: str
    decimal: Decimal = "point"
    ranges: bool = True  # whether 0.1-0.2 may be a range, rather than two numbers that fill their fields

    def cells(self, line: str) -> list[str]:
        if "*" in line:
            line = _REPEATED.sub(lambda match: self.separator.join([match[2]] * int(match[1])), line)
        if self.separator == SPACE:
            before = r"([eEdD][+-]\d\d)" if self.ranges else r"(\d)"
            line = re.sub(before + r"(?=-\d*\.\d)", r"\1 ", line)
        return split(line, self.separator)

    def numbers(self, line: str) -> Sequence[float | None]:
        # Nearly every line of a large file is plain numbers. Python would also take 1_0 for one.
        if "_" not in line and self.decimal == "point":
            try:
                return list(map(float, line.split(None if self.separator == SPACE else self.separator)))
            except ValueError:
                pass
        cells = self.cells(line)
        values = [number(cell, self.decimal) for cell in cells]
        # What could be either of two numbers is no word, and is refused where it is used.
        return [math.nan if x is None and is_ambiguous(cell) else x for cell, x in zip(cells, values, strict=True)]


def detect(lines: Sequence[str], ranges: bool) -> Dialect:
    """The dialect under which a sample of the lines has the most numbers in rows of one width."""
    sample = [line[:3000] for line in (*lines[:40], *lines[40 :: len(lines) // 100 + 1])]

    def merit(separator: str) -> float:
        by_width: Counter[int] = Counter()
        for cells in map(Dialect(separator, ranges=ranges).cells, sample):
            numbers = sum(number(cell) is not None or (" " in cell and bool(instants(cell))) for cell in cells)
            words = sum(map(bool, cells)) - numbers
            by_width[len(cells)] += max(4 * numbers - words, 0)
        return max(by_width.values())

    used = [separator for separator in SEPARATORS if separator == SPACE or any(separator in line for line in sample)]
    separator = max(used, key=merit)
    if separator == "," and _is_one_column_with_commas(sample):
        separator = SPACE
    return Dialect(separator, _decimal(sample, separator), ranges)


def _decimal(lines: Sequence[str], separator: str) -> Decimal:
    cells = [cell for line in lines for cell in split(line, separator) if not is_ambiguous(cell)]
    points = sum("." in cell and bool(_WITH_POINT.fullmatch(cell)) for cell in cells)
    commas = sum(bool(_WITH_COMMA.fullmatch(cell)) for cell in cells)
    if points or commas:
        return "comma" if commas > points else "point"
    # Spreadsheets write semicolons where the point marks thousands, and then 1.204 stands beside whole numbers.
    return "unknown" if separator == ";" and any(map(str.isdecimal, cells)) else "point"


def _is_one_column_with_commas(lines: Sequence[str]) -> bool:
    """Whether rows such as 103,43 are one number each. They are two under a header of two, or if the first counts."""
    pairs = [line.strip() for line in lines if "," in line]
    if not all(_WITH_COMMA.fullmatch(pair) for pair in pairs):
        return False
    firsts = [pair.partition(",")[0] for pair in pairs]
    counts = any(firsts == [str(start + step) for step in range(len(pairs))] for start in (0, 1))
    return len(pairs) < 3 or not counts
