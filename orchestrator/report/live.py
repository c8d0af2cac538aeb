"""What `fewsim run` shows: a live view in a terminal, plain lines in a log, and at the end the posterior."""

import contextlib
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from orchestrator.campaign import events as e
from orchestrator.campaign import posterior
from orchestrator.campaign.state import State
from orchestrator.report import files, summary, terminal
from orchestrator.report.lines import line
from orchestrator.report.refresh import Refresher
from orchestrator.report.wording import one_line, visible

FRAME = 0.125  # seconds
ROWS = 8  # of running simulations

Observer = Callable[[e.Event], None]

_STYLES = {e.Completed: "green", e.Failed: "red", e.Interrupted: "yellow", e.Opened: "bold", e.Concluded: "bold"}


@contextlib.contextmanager
def watching(state: State, directory: Path) -> Iterator[Observer]:
    """Give the function to call with each event once it is applied. Nothing that goes wrong here stops a campaign."""
    console = terminal.console(forgiving=True)
    view = _screen if console.file.isatty() and console.is_interactive else _log
    try:
        with Refresher(state, directory), view(state, console) as observer:
            yield observer
    finally:
        if state.phase == "finished":
            _close(state, directory, console)
        elif state.phase == "failed" and (report := _report(state, directory)):
            terminal.show(terminal.facts([("Report", str(report))]), on=console)


@contextlib.contextmanager
def _log(state: State, console: Console) -> Iterator[Observer]:
    def observer(event: e.Event) -> None:
        if text := line(state, event):
            console.file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(event.time))}  {text}\n")

    yield observer


@contextlib.contextmanager
def _screen(state: State, console: Console) -> Iterator[Observer]:
    """Lines scroll by above a view of what runs now. A thread draws them, so that an event costs only its words."""
    lines: deque[Text] = deque()
    over = threading.Event()
    spinner = Spinner("line" if console.options.ascii_only else "dots", style="cyan")

    def observer(event: e.Event) -> None:
        if text := line(state, event):
            clock = time.strftime("%H:%M:%S  ", time.localtime(event.time))
            lines.append(Text.assemble((clock, "dim"), (text, _STYLES.get(type(event), ""))))

    def draw() -> None:
        with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
            while True:
                last = over.wait(FRAME)
                live.update(_now(state, spinner))
                if lines:
                    console.print(Group(*[lines.popleft() for _ in range(len(lines))]))
                if last:
                    return
                live.refresh()

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield observer
    finally:
        over.set()
        drawer.join(5)  # a terminal that takes no output must not hold up a pause


def _now(state: State, spinner: Spinner) -> RenderableType:
    running = [simulation for simulation in state.having("running") if simulation.attempts]
    rows = [
        f"Simulation {simulation.id}, {terminal.elapsed(simulation)}: "
        + (summary.analysis(state, simulation.progress) if simulation.progress else summary.setting(state, simulation))
        for simulation in running[:ROWS]
    ]
    if len(running) > ROWS:
        rows.append(f"and {len(running) - ROWS} more")
    elif state.conclusion:
        rows.append("Sampling the posterior")
    elif not running:
        begun = state.opened and state.updated > state.opened.time
        rows.append("Choosing the next simulation" if begun else "Getting ready")
    mark = spinner.render(time.monotonic())
    assert isinstance(mark, Text)
    shown = [Text.assemble(" ", mark, " ", row, no_wrap=True, overflow="ellipsis") for row in rows]
    return Group(Text(), *shown, terminal.bar(state))


def _close(state: State, directory: Path, console: Console) -> None:
    assert state.estimate
    terminal.show(
        Text(f"\n {summary.title(state, directory)}", "bold"),
        terminal.posterior(state, state.estimate),
        terminal.facts([*terminal.quality(state, state.estimate), *terminal.spending(state)]),
        terminal.warnings(state),
        on=console,
    )
    places = [("Samples", directory / posterior.NAME), ("Report", _report(state, directory))]
    console.line()
    terminal.show(terminal.facts((label, str(path)) for label, path in places if path), on=console)


def _report(state: State, directory: Path) -> Path | None:
    """The report, written now unless it is newer than the campaign's last event."""
    path = directory / files.REPORT
    try:
        if not path.exists() or path.stat().st_mtime < state.updated:
            from orchestrator.report.page import write_report

            write_report(directory)
    except Exception as error:
        with contextlib.suppress(OSError, ValueError):
            cause = one_line(f"{type(error).__name__}: {error}")
            print(
                f"Warning: no report was written ({cause}). Try `fewsim report` on {visible(str(directory))}.",
                file=sys.stderr,
            )
        return None
    return path
