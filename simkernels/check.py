"""`python -m simkernels.check`: what can be known to be wrong with a request before a simulation is spent on it.

It is serial and never imports MPI, so it can run on a login node.
"""

import sys
from pathlib import Path

from simkernels import records
from simkernels.kinds import kind_of
from simkernels.records import Failure, Request, SimulationError


def check(request: Request) -> None:
    kind_of(request).check(request)


def main() -> int:
    folder = Path.cwd()
    try:
        request = Request.read(folder)
        check(request)
        if forecast := kind_of(request).forecast(request):
            forecast.write(folder)
    except SimulationError as error:
        records.append(folder, Failure(str(error), error.fatal))
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
