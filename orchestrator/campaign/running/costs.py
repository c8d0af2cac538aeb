"""What each fidelity has cost: in the campaign's own units, and as measured."""

from collections.abc import Iterator
from dataclasses import dataclass

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal.simulation import Simulation
from orchestrator.notices import Notice

FAR = 3.0  # the factor by which a measured ratio of costs may differ from the stated one without a warning
BRIEF = 10.0  # seconds within which a simulation's time is mostly that of starting it


@dataclass(frozen=True)
class Spending:
    """Imported and rejected simulations cost nothing, and are not counted."""

    simulations: int  # that were chosen, whatever became of them
    done: int
    cost: float
    core_hours: float
    core_seconds: float | None  # of a finished simulation, in the median


def spending(campaign: Campaign, simulations: list[Simulation], fidelity: str | None) -> Spending:
    own = [one for one in simulations if not one.free and one.fidelity == fidelity]
    done = [one for one in own if one.state == "done"]
    measured = sorted(one.core_seconds for one in done if one.core_seconds > 0)
    cost, hours = len(own) * campaign.cost(fidelity), sum(one.core_seconds for one in own) / 3600
    median = (measured[len(measured) // 2] + measured[(len(measured) - 1) // 2]) / 2 if measured else None
    return Spending(len(own), len(done), cost, hours, median)


def cost_notices(campaign: Campaign, simulations: list[Simulation]) -> Iterator[Notice]:
    spent = {name: spending(campaign, simulations, name) for name in campaign.fidelities}
    measured = {name: one.core_seconds for name, one in spent.items() if one.core_seconds}
    if not measured or all(one.seconds < BRIEF for one in simulations):
        return
    wording = (
        "A simulation at fidelity {last} took {found:.3g} times the core seconds of one at {name}, where their costs "
        "say {stated:.3g}. The posterior is not affected, but the search spends less if the costs are right."
    )
    *others, last = measured
    for name in others:
        found, stated = measured[last] / measured[name], campaign.cost(last) / campaign.cost(name)
        if not 1 / FAR <= found / stated <= FAR:
            yield Notice.of("costs-differ", wording, "note", last=last, name=name, found=found, stated=stated)
