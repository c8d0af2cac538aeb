"""The pieces that terminal views are made of."""

import sys
import time
from collections.abc import Iterable, Sequence
from typing import IO, Any, cast

from rich import box
from rich.console import Console, Group, RenderableType
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.report import quantities, summary
from orchestrator.report.terminal.streams import Output
from orchestrator.report.wording import assignments, counted, duration, number, one_line, visible

COLOURS = {
    "queued": "cyan",
    "running": "cyan",
    "pending": "dim",
    "proposed": "yellow",
    "rejected": "dim",
    "paused": "yellow",
    "finished": "green",
    "done": "green",
    "failed": "red",
    "excluded": "dim",
}


def console(forgiving: bool = False) -> Console:
    """Strings printed on it are never markup. In a log, lines are not wrapped."""
    output = Output(sys.stdout, forgiving)
    return Console(
        file=cast(IO[str], output),
        markup=False,
        emoji=False,
        highlight=False,
        force_jupyter=False,
        width=None if output.isatty() else 4096,
    )


def table(left: Sequence[str], right: Sequence[str] = (), last: Sequence[str] = ()) -> Table:
    """Columns of text, of numbers, and of text again."""
    columns = [
        *(Column(one_line(header), overflow="fold") for header in left),
        *(Column(one_line(header), justify="right", overflow="fold") for header in right),
        *(Column(one_line(header), overflow="fold") for header in last),
    ]
    return Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, border_style="dim")


def facts(rows: Iterable[tuple[str, RenderableType]]) -> RenderableType:
    grid = Table.grid(Column(style="dim", no_wrap=True), Column(overflow="fold"), padding=(0, 2))
    for label, value in rows:
        grid.add_row(label, visible(value) if isinstance(value, str) else value)
    return Padding(grid, (0, 0, 0, 1), expand=False)


def show(*blocks: RenderableType | None, on: Console | None = None) -> None:
    """Print blocks with a blank line between them, and without the spaces that pad their lines."""
    on = on or console()
    with on.capture() as captured:
        on.print(spaced(*blocks))
    on.file.write("".join(line.rstrip(" ") + "\n" for line in captured.get().splitlines()))


def spaced(*blocks: RenderableType | None) -> Group:
    return Group(*[part for block in blocks if block is not None for part in (Text(), block)][1:])


def posterior(state: State, estimate: e.Estimated) -> RenderableType:
    rows, folded = quantities.sections(state, estimate)
    units = ["unit"] if any(row.quantity.unit for row in rows) else []
    heading = "posterior" if state.phase == "finished" else "posterior so far"
    shown = table([heading], ["median", "68% interval", "95% interval"], units)
    for row in rows:
        name = Text.assemble(one_line(row.quantity.name), (" (derived)" if row.quantity.derived else "", "dim"))
        cells: list[RenderableType] = [
            name,
            Text(row.median, "bold"),
            row.central68,
            row.central95,
            one_line(row.quantity.unit),
        ]
        shown.add_row(*cells[: 4 + len(units)])
    rest = Text(f" and {' and '.join(folded)}, which `status --json` and the report list", "dim")
    return Group(shown, rest) if folded else shown


def fit_and_error(state: State, estimate: e.Estimated) -> list[tuple[str, str]]:
    rows = [("Best fit", " ".join(summary.goodness_of_fit(state, estimate)))]
    if estimate.error is not None:
        rows.append(("Estimated error", " ".join(summary.estimated_error(state, estimate.error))))
    return rows


def quality(state: State, estimate: e.Estimated) -> list[tuple[str, str]]:
    """The fit, the error and its check, the blocks that fit worst, runs that would help, and how fidelities differ."""
    lists = {
        "Runs left out": [" ".join(summary.calibration(estimate.calibration))] if estimate.calibration else [],
        "χ² by block": _worst_blocks(estimate),
        "Runs that would help": [_advised_run(state, run) for run in estimate.advice[: summary.FEW]],
        "Differences": [
            f"{name} differs from {state.campaign.truth} by {number(one['rms'], 2)} ± {number(one['sd'], 2)} times "
            "the data's errors (r.m.s.)"
            for name, one in estimate.differences.items()
        ],
    }
    rows = [("" if i else heading, text) for heading, lines in lists.items() for i, text in enumerate(lines)]
    return fit_and_error(state, estimate) + rows


def _worst_blocks(estimate: e.Estimated) -> list[str]:
    def line(block: summary.Fit) -> str:
        return f"{one_line(block.label)}: {block.misfit:.1f} for {counted(block.freedom, 'value')}"

    if len(blocks := summary.block_fits(estimate)) <= summary.FEW:
        return [line(block) for block in blocks]
    worst = sorted(blocks, key=lambda block: (block.chance, -block.misfit / block.freedom))[: summary.FEW - 1]
    return [*map(line, worst), f"and {len(blocks) - len(worst)} that fit better, which --json and the report list"]


def _advised_run(state: State, run: dict[str, Any]) -> str:
    fidelity = f"fidelity {run['fidelity']}, " if run["fidelity"] else ""
    gain = "" if run["gain"] is None else f", for a gain of {number(run['gain'], 2)} nats"
    return fidelity + assignments(run["parameters"], quantities.widths(state)) + gain


def spending(state: State) -> list[tuple[str, str]]:
    ending = f"; {summary.ENDINGS[state.conclusion.reason]}" if state.conclusion else ""
    return [
        ("Simulations", summary.tally(state) + ending),
        *([("Core hours", summary.core_hours(state))] if summary.is_timed(state) else []),
        *([("Node hours", " ".join(hours))] if (hours := summary.node_hours(state)) else []),
        *summary.costs(state),
    ]


def warnings(sentences: list[str]) -> RenderableType | None:
    lines = [Text.assemble((" Warning: ", "bold yellow"), visible(warning)) for warning in sentences]
    return Group(*lines) if lines else None


def bar(state: State) -> Table:
    """The budget as a bar, with the latest estimate of the error."""
    ended, most = summary.budget(state)
    words = Text(f"{ended} of at most {most} simulations")
    if limit := state.campaign.search.max_cost:
        words.append(f" · cost {state.cost:g} of {limit:g}")
        ended = max(ended, int(most * state.cost / limit))
    if state.decisions and (error := state.decisions[-1].error) is not None:
        aim = summary.tolerance(state)
        words.append(f" · error {summary.estimated_error(state, error)[0]}" + (f", aim {aim:g}" if aim else ""), "dim")
    grid = Table.grid(padding=(0, 1))
    grid.add_row("", ProgressBar(most, ended, width=24, complete_style="cyan", finished_style="cyan"), words)
    return grid


def elapsed(simulation: Simulation) -> str:
    """The time spent on a simulation, in all its attempts."""
    so_far = time.time() - simulation.attempts[-1].began if simulation.state == "running" else 0.0
    return duration(simulation.seconds + so_far) if simulation.attempts else ""
