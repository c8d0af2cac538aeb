"""`kind = "python"`: a user's function, or a user's simulation with an analysis of theirs or ours."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from simkernels.kinds.base import Kind
from simkernels.kinds.usercode import check_function, extra_arguments, load_function
from simkernels.parallel.variables import hide_launcher
from simkernels.records import Request, Result, SimulationError
from simkernels.run import Run


class Python(Kind):
    def check(self, request: Request) -> None:
        for key in ("function", "simulation", "analysis"):
            if reference := request.simulator.get(key):
                check_function(reference)

    def run(self, run: Run) -> Result | None:
        from simkernels.insitu import couple

        simulator = run.request.simulator
        if run.comm.size == 1:
            hide_launcher()
        if simulator.get("function"):
            return _call(run, simulator["function"])
        if simulator.get("analysis"):
            return couple(run, load_function(simulator["simulation"]), load_function(simulator["analysis"]))

        from simkernels.lya.observing import observe

        return observe(run, load_function(simulator["simulation"]))


def _call(run: Run, reference: str) -> Result | None:
    from simkernels.results import as_answer, as_numbers, as_result

    function, name = load_function(reference), Path(reference).name
    answers = []
    for point in run.points:
        one = replace(run, request=replace(run.request, points=[point]))
        output = function(dict(point), **extra_arguments(function, one, one.seed))
        if run.comm.rank == 0:
            if not isinstance(output, Mapping):
                output = as_numbers(output, name).ravel()
                if one.errors is not None and not isinstance(one.errors, Mapping):
                    one.errors = as_numbers(one.errors, "run.errors").ravel()
            answers.append(as_answer(one, as_result(one, output, name), name))
    if not answers:
        return None
    if len({(len(answer.values[0]), answer.errors is None) for answer in answers}) > 1:
        raise SimulationError(f"{name} must give as many outputs, and errors for all or none, at each setting.")
    errors = [row for answer in answers for row in answer.errors or []]
    return Result([answer.values[0] for answer in answers], derived=answers[-1].derived, errors=errors or None)
