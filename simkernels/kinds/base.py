"""What a kind of simulator offers. All kinds are always imported, so each leaves NumPy until it is used."""

from simkernels.records import Forecast, Request, Result, SimulationError
from simkernels.run import Run


class Kind:
    """As it stands, a kind that has nothing to check here and is not run by the worker, such as a command."""

    def check(self, request: Request) -> None:
        """Raise `SimulationError` for what can be known to be wrong beforehand. This must not import MPI."""

    def forecast(self, request: Request) -> Forecast | None:
        """For a request that has passed the check. Its simulator's key "varying" lists the campaign's parameters."""
        return None

    def run(self, run: Run) -> Result | None:
        """Simulate, on every rank. Rank 0 returns the answer."""
        raise SimulationError(f'The worker does not run kind = "{run.request.simulator["kind"]}".', fatal=True)
