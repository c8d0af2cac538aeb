"""`kind = "skewers"`: the Lyman-α analysis of a snapshot or of the built-in box."""

from simkernels.kinds.base import Kind
from simkernels.records import Request, Result
from simkernels.run import Run


class Skewers(Kind):
    def check(self, request: Request) -> None:
        from simkernels.lya.sources import check_source

        check_source(request)

    def run(self, run: Run) -> Result | None:
        from simkernels.lya.sources import analyse_source

        return analyse_source(run)
