"""What every view says of a campaign's progress, cost and fit, from its state alone. Imports no numerical library."""

import math
from collections import Counter
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal, NamedTuple

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import Simulation, State, read_state
from orchestrator.campaign.running.costs import spending
from orchestrator.inference.settings import Gaussian
from orchestrator.jobs.status import job_status, show_waiting_steps
from orchestrator.report.quantities import measured, spreads, widths
from orchestrator.report.wording import assignments, counted, number, one_line
from simkernels.records import retry

ENDINGS = {
    "converged": "the search converged",
    "budget": "the budget is spent",
    "exhausted": "no candidate is left",
}
MARKED = 0.01  # the chance of a worse χ² below which a view marks it. A poor fit, which is warned of, is rarer still
FEW = 4  # lines of one kind that a terminal gets


class Fit(NamedTuple):
    label: str  # of its block
    misfit: float
    freedom: int  # for a block, its number of values

    @property
    def chance(self) -> float:
        return chance_of_worse_fit(self.misfit, self.freedom)

    @property
    def marked(self) -> bool:
        return self.chance < MARKED


def state_and_job(place: Path) -> tuple[State, dict[str, Any] | None]:
    """A campaign's state and its Slurm jobs. The journal cannot know of a job that ended before it began."""
    path = journal.locate(place)
    while True:
        size, state = retry(path.stat).st_size, read_state(place)
        job = job_status(state, path.parent)
        show_waiting_steps(state, path.parent)
        if (
            not job or job["state"] != "ended" or retry(path.stat).st_size == size
        ):  # or it ended in good order meanwhile
            return state, job


def title(state: State, directory: Path) -> str:
    return one_line(state.campaign.title or directory.resolve().name or "Campaign")


def budget(state: State) -> tuple[int, int]:
    """The simulations that have ended, and how many may. Imported ones cost nothing."""
    ended = sum(simulation.source is None for simulation in state.having("done", "failed", "excluded"))
    return ended, state.campaign.search.max_simulations


def chance_of_worse_fit(misfit: float, freedom: int) -> float:
    """The χ² survival function, which for whole degrees of freedom is a finite sum."""
    if (half := misfit / 2) <= 0:
        return 1.0
    orders = (freedom % 2 / 2 + i for i in range(freedom // 2))
    terms = (math.exp(order * math.log(half) - half - math.lgamma(order + 1)) for order in orders)
    return min(sum(terms) + freedom % 2 * math.erfc(math.sqrt(half)), 1.0)


def whole_fit(state: State, estimate: e.Estimated) -> Fit:
    """As the inference judged it. Older journals lack that, and a parameter then counts unless a prior may hold it."""
    if estimate.fit:
        return Fit("", estimate.fit["misfit"], int(estimate.fit["freedom"]))
    return Fit("", estimate.best_misfit, max(len(state.setup.data) - _flat_priors(state), 1))


def _flat_priors(state: State) -> int:
    return sum(not isinstance(given.prior, Gaussian) for given in state.setup.sampled.values())


def goodness_of_fit(state: State, estimate: e.Estimated) -> tuple[str, str]:
    """The best fit's χ², and what to compare it with."""
    fit, values = whole_fit(state, estimate), len(state.setup.data)
    headline = f"χ² = {_misfit(estimate.best_misfit)}"
    if values <= _flat_priors(state):
        return headline, f"for {counted(values, 'value')} and {counted(len(state.names), 'parameter')}"
    remark = f"for {counted(fit.freedom, 'degree')} of freedom"
    if estimate.best_misfit - fit.misfit >= 1:
        remark += f"; {_misfit(fit.misfit)} with the emulator's error"
    if fit.chance < 0.001:
        return headline, f"{remark}, p < 0.001"
    return headline, f"{remark}, p = {fit.chance:.{2 if fit.chance >= 0.1 else 3}f}"


def _misfit(value: float) -> str:
    return number(value, 3) if value >= 1 else f"{value:.2f}"


def tolerance(state: State) -> float | None:
    """The estimated error at which the search stops, if it stops by that."""
    search = state.campaign.search
    return search.tolerance if search.stops_on == "error" else None


def estimated_error(state: State, value: float) -> tuple[str, str]:
    """The posterior's estimated error, and what to compare it with."""
    aim = tolerance(state)
    shown = number(value, 2) if value >= 1e-3 else "< 0.001"
    scale = f", like {as_shift(value)}" if value >= 1e-3 else ""
    if aim and value < aim and not state.conclusion:
        return shown, f"in Hellinger distance{scale}; below the aim of {aim:g}, but not yet confirmed"
    return shown, f"in Hellinger distance{scale}" + (f"; the aim is {aim:g}" if aim else "")


def calibration(check: dict[str, float]) -> tuple[str, str]:
    """The errors on runs that were left out, over those that the emulator claimed, and what was done about it."""
    remark = "times as far off as the emulator claimed"
    if abs(check["correction"] - 1) >= 0.05:
        remark += f"; its claim was multiplied by {number(check['correction'], 2)}"
    return number(check["ratio"], 2), remark


def as_shift(hellinger: float) -> str:
    """The shift δ of a unit Gaussian that gives this distance, from H² = 1 − exp(−δ² / 8)."""
    if hellinger > 0.98:
        return "a shift of over 5σ"
    return f"a shift of {number(math.sqrt(-8 * math.log1p(-(hellinger**2))), 2)}σ"


def tally(state: State) -> str:
    """The campaign's own simulations against its budget, and then the imported ones, which do not count towards it."""
    own = Counter[str](simulation.state for simulation in state.simulations if simulation.source is None)
    imported = Counter(simulation.state for simulation in state.simulations if simulation.source is not None)
    parts = [f"{own['done']} done"]
    others = "running", "queued", "pending", "proposed", "failed", "excluded", "rejected"
    parts += [f"{own[kind]} {kind}" for kind in others if own[kind]]
    parts.append(f"of at most {budget(state)[1]}")
    if imported:
        excluded = f" ({imported['excluded']} excluded)" if imported["excluded"] else ""
        parts.append(f"plus {imported.total()} imported{excluded}")
    return ", ".join(parts)


def is_timed(state: State) -> bool:
    """Rows of a table take no time, and "0 core hours" would misstate what they cost."""
    return state.setup.simulators[state.campaign.truth].LAUNCHES or any(one.seconds for one in state.simulations)


def core_hours(state: State) -> str:
    return number(state.core_hours, 3 if state.core_hours >= 1 else 2)


def node_hours(state: State) -> tuple[str, str] | None:
    """Those that Slurm has allocated, and the cap on them, if there is either."""
    cap = state.campaign.site.max_node_hours
    if not cap and not state.node_hours:
        return None
    return number(state.node_hours, 3), f"of at most {number(cap, 6)}" if cap else "allocated"


def costs(state: State) -> list[tuple[str, str]]:
    """What was spent in the campaign's own units, in all and at each fidelity, if it has such units."""
    most = state.campaign.search.max_cost
    rows = [("Cost", f"{state.cost:g}" + (f" of at most {most:g}" if most else ""))]
    for name in state.campaign.fidelities:
        spent = spending(state.campaign, state.simulations, name)
        hours = f", {number(spent.core_hours, 3)} core hours" if spent.core_hours else ""
        rows.append((one_line(f"At {name}"), f"{counted(spent.simulations, 'simulation')}, cost {spent.cost:g}{hours}"))
    if len(curve := error_by_cost(state)) > 1:
        picks = sorted({round(i * (len(curve) - 1) / FEW) for i in range(FEW + 1)})
        steps = (f"{estimated_error(state, curve[i][2])[0]} at cost {curve[i][1]:.3g}" for i in picks)
        rows.append(("How the error fell", ", ".join(steps)))
    return rows if most or state.campaign.fidelities else []


def logged(state: State, field: Literal["error", "score"]) -> dict[int, float]:
    """What the decisions logged, by the id of the last simulation before each."""
    found, last = {}, -1
    for decision in state.decisions:
        before = decision.id - 1 if isinstance(decision, e.Proposed) else last
        last = decision.id if isinstance(decision, e.Proposed) else last
        if (value := getattr(decision, field)) is not None and value > 0:
            found[len(state.simulations) - 1 if decision is state.conclusion else before] = value
    return found


def error_by_cost(state: State) -> list[tuple[int, float, float]]:
    """A simulation's id, the cost up to and with it, and the estimated error then."""
    spent = list(accumulate(state.campaign.cost(one.fidelity) * (not one.free) for one in state.simulations))
    return [(last, spent[last], value) for last, value in logged(state, "error").items() if last >= 0]


def block_fits(estimate: e.Estimated) -> list[Fit]:
    """Empty if there is one block only, since its χ² is the total."""
    found = [Fit(label, one["misfit"], int(one["values"])) for label, one in estimate.misfits.items()]
    return found if len(found) > 1 else []


def describe_simulation(state: State, simulation: Simulation) -> str:
    """Where a simulation is, as one line."""
    fixed = state.parameters(simulation)
    several = ", ".join(one_line(name) for name in state.inputs if name not in fixed)
    parts = [assignments(fixed, widths(state)), several and f"{len(simulation.points)} values of {several}"]
    return ", ".join(filter(None, [simulation.fidelity and one_line(f"fidelity {simulation.fidelity}"), *parts]))


def describe_progress(state: State, progress: e.Progressed) -> str:
    """A running simulation's streamed result, as one line."""
    parts = [] if progress.redshift is None else [f"z = {progress.redshift:.2f}"]
    known = spreads(state)
    for name, value in progress.derived.items():
        parts.append(f"{assignments({name: value}, known)} {measured(state, name).unit}".rstrip())
    if isinstance(progress, e.Streamed):
        parts.append(counted(sum(value is not None for value in progress.values[0]), "final output"))
    return ", ".join(parts) or "an analysis has arrived"
