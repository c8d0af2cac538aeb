"""`python -m simkernels.check`: what can be known to be wrong with a request before a simulation is spent on it.

It is serial and never imports MPI, so it can run on a login node.
"""

import sys
from pathlib import Path

from simkernels import records, usercode
from simkernels.records import Failure, Request, SimulationError


def check(request: Request) -> None:
    simulator = request.simulator
    if simulator["kind"] == "nyx":
        from simkernels.nyx.check import check as check_nyx

        check_nyx(request)
    elif simulator["kind"] == "skewers":
        from simkernels.sources import check_source

        check_source(request)
    elif simulator["kind"] == "python":
        for key in ("function", "simulation", "analysis"):
            if simulator.get(key):
                usercode.check(simulator[key])


def main() -> int:
    folder = Path.cwd()
    try:
        check(Request.read(folder))
    except SimulationError as error:
        records.append(folder, Failure(str(error)))
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
