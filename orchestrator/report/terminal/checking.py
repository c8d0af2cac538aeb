"""What `check` prints, for people and as JSON."""

import shlex
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType
from rich.text import Text

from orchestrator.campaign.journal.state import State
from orchestrator.errors import InputError
from orchestrator.jobs.plan import Plan, plan_of
from orchestrator.report import plan
from orchestrator.report.terminal import terminal
from orchestrator.report.wording import number, one_line

if TYPE_CHECKING:
    from orchestrator.campaign.definition.preflight import Checked

DENSE = 2000  # values, beyond which the covariance is too large to print


def check_json(checked: "Checked") -> dict[str, Any]:
    data, parameters = checked.state.setup.data, checked.state.campaign.parameters
    covariance = data.covariance.rows() if len(data) <= DENSE else None
    blocks = [{"label": x.label, "coordinates": x.coordinates, "size": len(x.values)} for x in data.blocks]
    values = {"values": data.values, "errors": data.errors, "covariance": covariance, "blocks": blocks}
    return {
        "data": {"k": data.axes.get("k"), "redshift": data.constants.get("z"), **values},
        "notes": checked.notes,
        "warnings": checked.state.warnings,
        "names": checked.state.names,
        "parameters": {name: given.model_dump(mode="json") for name, given in parameters.items()},
        "launch_line": checked.launch_line,
        "node_hours": jobs.most if (jobs := _jobs(checked.state)) else None,
    }


def show_check(checked: "Checked") -> None:
    state = checked.state
    data, *rest = plan.overview(state)
    launch = [("Launch line", shlex.join(checked.launch_line))] if checked.launch_line else []
    if jobs := _jobs(state):
        launch += [("" if i else "Under Slurm", line) for i, line in enumerate([*jobs.summary, *jobs.cost])]
    terminal.show(
        _priors(state),
        _data(state),
        terminal.facts([data, *(("", note) for note in checked.notes), *rest, *launch]),
        terminal.warnings(state.warnings),
        Text(" The campaign is ready to run.", "bold green"),
    )


def _jobs(state: State) -> Plan | None:
    """What `submit` would ask for, if the campaign says that it is for Slurm."""
    site = state.campaign.site
    if state.campaign.elsewhere or not (site.name or site.max_node_hours or site.mode not in (None, "local")):
        return None
    try:
        return plan_of(state.campaign)
    except InputError:
        if site.mode == "jobs":
            raise
        return None  # it may be meant for an allocation of the user's own


def _priors(state: State) -> RenderableType:
    shown = terminal.table(["parameter"], ["min", "max"], ["prior", ""])
    for name, given in state.campaign.parameters.items():
        shown.add_row(
            one_line(name + (f" [{given.unit}]" if given.unit else "")),
            *plan.bounds(given),
            plan.prior(given),
            plan.role(given),
        )
    return shown


def _data(state: State) -> RenderableType:
    data = state.setup.data
    labels, along = plan.data_places(data)
    shown = terminal.table(["block"] if labels else [], [*plan.data_labels(data.blocks).columns, "error"])
    widths = max(along) - min(along), max(data.values) - min(data.values), 0.0
    for i, row in enumerate(zip(along, data.values, data.errors, strict=True)):
        shown.add_row(*labels[i : i + 1], *(number(cell, 6, width) for cell, width in zip(row, widths, strict=True)))
    return shown
