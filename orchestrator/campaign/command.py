"""`kind = "command"`: any program, started under the MPI launcher with its parameters filled in."""

import shutil
from pathlib import Path

from orchestrator.inputs.measurement import Measurement
from orchestrator.inputs.models import read_output
from orchestrator.inputs.simulators import Command
from orchestrator.inputs.text import read_text
from simkernels.records import Request, Result, SimulationError, fill, placeholders


def launch_line(settings: Command, request: Request) -> list[str]:
    values, line = _values(request), list(request.launcher)
    for word in settings.command:
        filled = fill(word, values)
        # A cheap parameter that is a whole argument becomes one argument for each of its values.
        whole = word.startswith("{") and word.endswith("}") and len(placeholders(word)) == 1 and filled != word
        line += filled.split() if whole else [filled]
    return line


def stage(settings: Command, request: Request, folder: Path) -> None:
    for template in settings.templates:
        target = folder / template.name
        target.unlink(missing_ok=True)
        target.write_text(fill(read_text(template), _values(request)), encoding="utf-8")
        shutil.copymode(template, target)
    for file in settings.files:
        (folder / file.name).unlink(missing_ok=True)
        (folder / file.name).symlink_to(file)
    (folder / settings.output).parent.mkdir(parents=True, exist_ok=True)


def result(settings: Command, folder: Path, measurement: Measurement, rows: int) -> Result:
    if not (folder / settings.output).is_file():
        raise SimulationError(f"Missing output: it exited with code 0 but wrote no {settings.output}.")
    return Result(read_output(folder / settings.output, measurement, rows).tolist())


def _values(request: Request) -> dict[str, float | list[float]]:
    columns = {name: [point[name] for point in request.points] for name in request.points[0]}
    return {name: column if len(set(column)) > 1 else column[0] for name, column in columns.items()}
