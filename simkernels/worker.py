"""The program on a simulation's ranks: `python -m simkernels.worker`, run in the folder that holds the request."""

import gc
import signal
import sys

from simkernels.insitu import Run
from simkernels.kinds import kind_of
from simkernels.parallel.job import serve
from simkernels.records import Result

LAST_SECONDS = 10  # that a rank may take to exit once the failure is recorded


def carry_out(run: Run) -> Result | None:
    return kind_of(run.request).run(run)


if __name__ == "__main__":
    gc.freeze()  # what has been imported so far is no garbage, and need not be searched at exit
    if code := serve(carry_out):
        signal.alarm(LAST_SECONDS)  # Open MPI never finalises once a rank's child has tried to take its place
    sys.exit(code)
