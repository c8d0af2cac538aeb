"""A request carried out on the spot, in a temporary folder and outside any campaign."""

import tempfile
from pathlib import Path

from orchestrator.dispatch.guard import guard
from orchestrator.errors import InputError
from simkernels import records


def check_request(request: records.Request) -> None:
    """Raise `InputError` for what a worker would find wrong with the request."""
    _carry_out(request, records.python_module("simkernels.check"), {})


def run_request(
    request: records.Request, environment: dict[str, str], within: Path | None = None, in_steps: bool = False
) -> records.Result:
    """What `simkernels.worker` answers. `in_steps` says that the launcher is our own srun line."""
    line = [*request.launcher, *records.python_module("simkernels.worker")]
    return next(result for result in _carry_out(request, line, environment, within, in_steps) if result.final)


def _carry_out(
    request: records.Request,
    line: list[str],
    environment: dict[str, str],
    within: Path | None = None,
    in_steps: bool = False,
) -> list[records.Result]:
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
        return [record for record in found if isinstance(record, records.Result)]
