"""What a campaign was set up to do, in words: its priors, data, simulator and search."""

import re
from collections.abc import Sequence

from orchestrator.blocks import Block, Dataset, Labels
from orchestrator.campaign.journal.state import State
from orchestrator.field import FIELD
from orchestrator.inference.settings import Parameter
from orchestrator.report.wording import counted, number, one_line


def data_labels(blocks: list[Block]) -> Labels:
    """For blocks that are shown together. Those for a figure are LaTeX."""
    first = blocks[0]
    axis = next((name for name in first.axes if all(name in block.axes for block in blocks)), None)
    x = first.headings.get("x", axis) if axis else "output"
    x += " [days since 1970]" * bool(axis and first.dated)
    values = {block.measured or block.headings.get("value", "value") for block in blocks}
    columns = one_line(x, 40), one_line(values.pop(), 40) if len(values) == 1 else "value"
    across, up = (f"${text}$" if re.fullmatch("[a-zA-Z]", text) else text.replace("$", r"\$") for text in columns)
    return FIELD.labels(blocks) or Labels(columns, (across, up), [1.0] * sum(len(x.values) for x in blocks))


def bounds(given: Parameter) -> tuple[str, str]:
    """A parameter's bounds, or its fixed value."""
    if given.fixed:
        return one_line(str(given.value)), ""
    if given.min is None or given.max is None:  # a computed one need have neither
        return "" if given.min is None else f"≥ {given.min:g}", "" if given.max is None else f"≤ {given.max:g}"
    return number(given.low, 6, given.high - given.low), number(given.high, 6, given.high - given.low)


def role(given: Parameter) -> str:
    roles = {"cheap": given.cheap, "nuisance": given.nuisance, "for each redshift": given.per_redshift}
    roles |= {"whole numbers": given.integer, "periodic": given.periodic, "computed": given.computed}
    return ", ".join(name for name, has in roles.items() if has)


def prior(given: Parameter) -> str:
    if not given.sampled:
        return "fixed" if given.fixed else one_line(f"= {given.law or given.formula}")
    kind = given.prior
    return kind if isinstance(kind, str) else f"Gaussian, {number(kind.mean, 6, kind.sd)} ± {kind.sd:g}"


def overview(state: State) -> list[tuple[str, str]]:
    """The data first, and then the simulator, the search and the formulas, a line each."""
    campaign, data, pool, search = state.campaign, state.setup.data, state.setup.pool, state.campaign.search
    simulator = state.setup.simulators[campaign.truth]
    places = (
        f" in {len(data.blocks)} blocks" if data.blocks[1:] else data.blocks[0].label and f" at {data.blocks[0].label}"
    )
    errors = "correlated" if data.covariance.correlated else "independent"
    sizes = [counted(simulator.ranks, "rank")] if simulator.LAUNCHES else []
    sizes += [counted(len(next(iter(pool.values()))), simulator.ENTRY)] if pool else []
    limits = f"at most {search.max_simulations} simulations, {search.parallel} at a time"
    limits += f", for a cost of at most {search.max_cost:g}" if search.max_cost else ""
    fidelities = [
        f"{name} at a cost of {campaign.cost(name):g}" + (f" on {counted(one.ranks, 'rank')}" if one.LAUNCHES else "")
        for name, one in state.setup.simulators.items()
        if name
    ]
    return [
        ("Data", f"{counted(len(data), 'value')}{places}, with {errors} errors"),
        ("Simulator", ", ".join([simulator.kind, *sizes])),
        *([("Fidelities", "; ".join(fidelities))] if fidelities else []),
        ("Search", f"method {search.method}, {limits}, seed {campaign.seed}"),
        *([] if search.add_emulator_error else [("Likelihood", "without the emulator's own error")]),
        *([("Of interest", ", ".join(campaign.interest))] if campaign.interest else []),
        *(("Constraint", text) for text in campaign.constraints),
        *(("Formula", f"{name} = {text}") for name, text in campaign.formulas.items()),
        *((f"Model of {x.name}" if x.name else "Model", x.model) for x in campaign.tables if x.model),
    ]


def data_places(data: Dataset) -> tuple[list[str], list[float]]:
    """For a table with a row for each value: its block, if there are several, and its place on that block's axis."""
    labels = [one_line(block.label) for block in data.blocks for _ in block.values] if data.blocks[1:] else []
    return labels, [x for block in data.blocks for x in first_axis(block)]


def first_axis(block: Block) -> Sequence[float]:
    """Values that lie on no axis are numbered from 1."""
    return next(iter(block.axes.values()), range(1, len(block.values) + 1))
