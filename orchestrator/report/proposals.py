"""The simulations that await approval: what each would cost, and what it is expected to gain."""

import contextlib
from typing import NamedTuple

from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.running import schedule
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.dispatch.slurm.sizing import Size
from orchestrator.errors import InputError
from orchestrator.jobs.plan import plan_of, size_for
from orchestrator.report.summary import describe_simulation
from orchestrator.report.wording import counted, duration, number


class Proposal(NamedTuple):
    id: int
    place: str
    cost: str
    gain: str
    node_hours: float | None  # the most that its first job can cost, if it gets one of its own


def proposals(state: State) -> list[Proposal]:
    waiting, sizes = state.having("proposed"), {}
    with contextlib.suppress(InputError):  # as where the site's profile is not to be had
        if waiting and resolve_site(state.campaign.site).mode == "jobs":
            plan = plan_of(state.campaign)
            sizes = {one.id: size_for(one, state, plan) for one in waiting if one.fidelity in plan.sizes}
    return [_proposal(state, one, sizes.get(one.id)) for one in waiting]


def _proposal(state: State, simulation: Simulation, size: Size | None) -> Proposal:
    simulator = state.setup.simulators[simulation.fidelity]
    costs = [f"cost {state.campaign.cost(simulation.fidelity):g}"] if state.campaign.fidelities else []
    if size:
        hours = number(size.node_hours, 3)
        costs += [f"a job of up to {hours} node hours ({counted(size.nodes, 'node')} for {duration(size.time)})"]
    if simulator.LAUNCHES:
        expected = schedule.expected_duration(state, simulation.fidelity)
        length = f"about {duration(expected)}" if expected else "a time not yet known"
        costs += [f"{counted(simulator.ranks, 'rank')} for {length}"]
    gain = "explores the box" if simulation.gain is None else f"gains about {number(simulation.gain, 2)} nats"
    place = describe_simulation(state, simulation)
    return Proposal(simulation.id, place, ", ".join(costs) or "one simulation", gain, size.node_hours if size else None)
