"""Which fidelities there is room for, and which may go ahead of a simulation that is waiting for room."""

import time

from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.running import schedule
from orchestrator.dispatch.backend import Backend
from orchestrator.dispatch.placement import Placement

OVERDUE = 0.1  # a simulation is expected to run on for at least this share of its time so far


class Room:
    def __init__(self, state: State, backend: Backend, fidelities: list[str | None]) -> None:
        """`fidelities` are those that the back end has a demand for."""
        self._state, self._placer = state, backend.placer
        self._demands = dict(zip(fidelities, backend.demands, strict=True))
        self._held: dict[int, tuple[Placement, float]] = {}  # by simulation, with the time since when

    def fits(self, fidelity: str | None) -> bool:
        return self._placer.fits(self._demands[fidelity])

    def take(self, simulation: Simulation) -> Placement:
        placement = self._placer.place(self._demands[simulation.fidelity])
        assert placement
        self._held[simulation.id] = placement, time.monotonic()
        return placement

    def release(self, simulation: Simulation) -> None:
        self._placer.release(self._held.pop(simulation.id)[0])

    def open_to(self, fidelity: str | None, waiting: Simulation | None) -> bool:
        """Whether a simulation fits now, and is expected to be over before there is room for the one `waiting`."""
        if not self.fits(fidelity):
            return False
        return waiting is None or 0 < schedule.expected_duration(self._state, fidelity) <= self._delay(waiting)

    def _delay(self, waiting: Simulation) -> float:
        """The seconds for which those that were chosen before it are expected to keep it waiting.

        Those that went ahead of it are not counted, so it cannot be put off for ever.
        """
        ends = []
        for number, (_, since) in self._held.items():
            fidelity, so_far = self._state.simulations[number].fidelity, time.monotonic() - since
            left = max(schedule.expected_duration(self._state, fidelity) - so_far, OVERDUE * so_far)
            ends.append((left if number < waiting.id else 0.0, self._demands[fidelity].ranks))
        wanted = self._demands[waiting.fidelity].ranks
        free = self._idle_ranks(wanted)
        for left, ranks in sorted(ends):
            if (free := free + ranks) >= wanted:
                return left
        return 0.0

    def _idle_ranks(self, most: int) -> int:
        smallest, placed = min(self._demands.values(), key=lambda demand: demand.ranks), list[Placement]()
        while len(placed) * smallest.ranks < most and (placement := self._placer.place(smallest)):
            placed.append(placement)
        for placement in placed:
            self._placer.release(placement)
        return len(placed) * smallest.ranks
