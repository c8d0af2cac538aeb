"""Where the releases differ in what a program is given, and in how its output is read.

A campaign keeps the rules of the release that it began under, as `simulator.rules`. A row of a release that is out
never changes. A new rule is a new field, false in the earlier rows, with a case in `tests/releases/corpus.py`.
"""

from dataclasses import dataclass
from typing import Literal

Release = Literal["0.1", "0.2", "0.3"]
LATEST: Release = "0.3"


@dataclass(frozen=True)
class Rules:
    keeps_bytes: bool = False  # a template keeps its encoding and line ends, or else becomes UTF-8 with newlines
    all_placeholders: bool = False  # Python's formats, {seed} and the output's name, or else only {a} and {a:.3e}
    one_number: bool = False  # a parameter's placeholders all get what the coarsest leaves, or else each rounds alone
    escapes: bool = False  # {as-is:a} becomes {a}
    keeps_paths: bool = False  # inputs keep their relative paths, and a file that an argument names is copied
    companions: bool = False  # such a copy comes with its index or header
    trusts_order: bool = False  # rows that cannot be matched are taken in order, even against their coordinate
    marks_fail: bool = False  # -999 and the like in an output always stand for a missing value
    yaml_numbers: bool = False  # a YAML template gets 1.0e-06 for 1e-06
    weighs_data: bool = False  # dates or a time are the data's axis before others, and two sides of an error are one


RULES: dict[Release, Rules] = {
    "0.1": Rules(trusts_order=True),
    "0.2": Rules(keeps_bytes=True, all_placeholders=True, one_number=True, keeps_paths=True, marks_fail=True),
    "0.3": Rules(
        keeps_bytes=True,
        all_placeholders=True,
        one_number=True,
        escapes=True,
        keeps_paths=True,
        companions=True,
        yaml_numbers=True,
        weighs_data=True,
    ),
}
