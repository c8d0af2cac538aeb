"""What the commands share."""

import math
from typing import Any

import click


class Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


POSITIVE = Number(0, min_open=True)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")


def usage(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  fewsim {line}" for line in lines)
