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

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.results import posterior
from orchestrator.dispatch.slurm.usage import usage
from orchestrator.notices import Cause
from orchestrator.report import files, summary, verdict
from orchestrator.report.html.refresh import Refresher
from orchestrator.report.terminal import terminal
from orchestrator.report.terminal.lines import line
from orchestrator.report.terminal.streams import Output
from orchestrator.report.wording import one_line
from simkernels.records import retry

FRAME = 0.125  # seconds
ROWS = 8  # of running simulations
BRIEF, DRAWING = 600.0, 30.0  # seconds of a job that is not worth a report, and those that one may take

Observer = Callable[[e.Event], None]

_STYLES = {e.Completed: "green", e.Failed: "red", e.Interrupted: "yellow", e.Opened: "bold", e.Concluded: "bold"}


@contextlib.contextmanager
def watching(state: State, directory: Path) -> Iterator[Observer]:
    """Give the function to call with each event once it is applied. Nothing that goes wrong here stops a campaign."""
    console, before = terminal.console(forgiving=True), state.updated
    views, observers = contextlib.ExitStack(), []
    with _warn_on_error("the report will not be kept up to date"):
        views.enter_context(Refresher(state, directory))
    with _warn_on_error("the campaign's progress cannot be shown"):
        view = _screen if console.file.isatty() and console.is_interactive else _log
        observers.append(views.enter_context(view(state, console)))

    @_warn_on_error("an event could not be shown")
    def observe(event: e.Event) -> None:
        for observer in observers:
            observer(event)

    try:
        yield observe
    finally:
        with _warn_on_error("the view could not be closed"):
            views.close()
        with _warn_on_error("the campaign's end could not be shown"):
            if state.phase == "finished":
                _close(state, directory, console, state.updated != before)
            elif state.phase == "failed" and (report := fresh_report(state, directory, state.updated != before)):
                terminal.show(terminal.facts([("Report", str(report))]), on=console)


@contextlib.contextmanager
def in_a_job(state: State, directory: Path, time_left: Callable[[], float | None]) -> Iterator[Observer]:
    """The same for a simulation's own job. Its nodes are idle while the report is drawn, so that must be worth it."""
    began = time.monotonic()
    with _log(state, terminal.console(forgiving=True)) as observer:
        yield _warn_on_error("an event could not be shown")(observer)
    cause = state.paused.cause if state.paused else None
    wanted = cause == Cause.APPROVAL or (cause is None and time.monotonic() > began + BRIEF)
    if state.phase == "finished" or (wanted and (time_left() or 0) > DRAWING):
        fresh_report(state, directory)


@contextlib.contextmanager
def _warn_on_error(warning: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        Output(sys.stderr, forgiving=True).write(
            f"Warning: {warning} ({type(error).__name__}: {one_line(str(error))}).\n"
        )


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

    @_warn_on_error("the live view has stopped, and the campaign goes on")
    def draw() -> None:
        shared = Output(sys.stderr).isatty()  # if so, what is written there must go above the view
        with Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=shared
        ) as live:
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
        + (
            summary.describe_progress(state, simulation.progress)
            if simulation.progress
            else summary.describe_simulation(state, simulation)
        )
        for simulation in running[:ROWS]
    ]
    if len(running) > ROWS:
        rows.append(f"and {len(running) - ROWS} more")
    elif state.conclusion:
        rows.append("Sampling the posterior")
    elif state.away and not running:
        rows.append("Waiting in Slurm's queue")
    elif not running:
        begun = state.opened and state.updated > state.opened.time
        rows.append("Choosing the next simulation" if begun else "Getting ready")
    mark = spinner.render(time.monotonic())
    assert isinstance(mark, Text)
    shown = [Text.assemble(" ", mark, " ", row, no_wrap=True, overflow="ellipsis") for row in rows]
    return Group(Text(), *shown, terminal.bar(state))


def _close(state: State, directory: Path, console: Console, news: bool) -> None:
    with _warn_on_error("the posterior could not be shown"):
        assert state.estimate
        state.unsettled_hours = usage(directory, state.charged, list).spent
        terminal.show(
            Text(f"\n {summary.title(state, directory)}", "bold"),
            terminal.posterior(state, state.estimate),
            terminal.facts([*terminal.quality(state, state.estimate), *terminal.spending(state)]),
            terminal.warnings(verdict.condensed_warnings(state)),
            on=console,
        )
    places = [("Samples", directory / posterior.NAME), ("Report", fresh_report(state, directory, news))]
    console.line()
    terminal.show(terminal.facts((label, str(path)) for label, path in places if path), on=console)


def fresh_report(state: State, directory: Path, news: bool = False) -> Path | None:
    """The report, written now if this run brought `news` or the file seems older than the campaign's last event."""
    with _warn_on_error("the report was not written; `fewsim report` tries again"):
        if news or retry(lambda: files.report_is_stale(directory, state.updated)):
            from orchestrator.report.html.page import write_report

            retry(lambda: write_report(directory))
        return directory / files.REPORT
    return None
