"""A request carried out on the spot, in a temporary folder and outside any campaign."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from orchestrator.dispatch.guard import guard
from orchestrator.errors import InputError
from simkernels import records


def check_request(request: records.Request) -> records.Forecast | None:
    """Raise `InputError` for what a worker would find wrong with the request, or give what it foresees."""
    with _carried_out(request, records.python_module("simkernels.check"), {}) as folder:
        return records.Forecast.read(folder)


def run_request(
    request: records.Request, environment: dict[str, str], within: Path | None = None, in_steps: bool = False
) -> records.Result:
    """What `simkernels.worker` answers. `in_steps` says that the launcher is our own srun line."""
    line = [*request.launcher, *records.python_module("simkernels.worker")]
    with _carried_out(request, line, environment, within, in_steps) as folder:
        return next(one for one in records.read(folder) if isinstance(one, records.Result) and one.final)


@contextmanager
def _carried_out(
    request: records.Request,
    line: list[str],
    environment: dict[str, str],
    within: Path | None = None,
    in_steps: bool = False,
) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="fewsim-", dir=within) as name:
        folder = Path(name)
        request.write(folder)
        guard.guarded(name, line, None, environment, [], in_steps=in_steps)
        found, ending = records.read(folder), guard.read_exit(folder)
        for record in found:
            if isinstance(record, records.Failure):
                raise InputError(record.message)
        if not (ending and ending.ok):
            raise InputError(f"`{' '.join(line)}` did not succeed:\n{guard.error_tail(folder)}")
        yield folder
