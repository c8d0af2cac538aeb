"""Each event as a line of a running campaign's log."""

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.report import quantities, summary
from orchestrator.report.wording import assignments, counted, duration, one_line


def line(state: State, event: e.Event) -> str | None:
    """What to say once `event` has been applied to `state`, if anything."""
    match event:
        case e.Opened():
            verb = "Resuming" if any(simulation.attempts for simulation in state.simulations) else "Starting"
            place = event.host + (f" in Slurm job {event.job}" if event.job else "")
            most = f"at most {counted(summary.budget(state)[1], 'simulation')}"
            progress = summary.tally(state) if state.simulations else most
            return one_line(f"{verb} on {place}: {progress}") + _upgrade(state)
        case e.Changed() if event.changes:
            return one_line(f"Changed: {'; '.join(event.changes)}", 2000)
        case e.Upgraded():
            opening = f"This campaign keeps the rules of fewsim {event.rules} for its templates, arguments and outputs."
            return one_line(" ".join([opening, *(note["text"] for note in event.notes)]), 2000)
        case e.Archived():
            return one_line(f"{event.path} is kept as {event.kept_as}, since {event.reason}")
        case e.Concluded():
            return f"Sampling the posterior: {summary.ENDINGS[event.reason]}{_error(state, event)}"
        case e.Finished():
            return None  # the closing table says it
        case e.Estimated():
            rows = [row for row in quantities.sections(state, event)[0] if not row.quantity.derived]
            names = [row.quantity.name for row in rows] or state.names
            medians = {name: event.posterior[name]["median"] for name in names}
            return f"Medians so far: {assignments(medians, quantities.widths(state))}"
        case e.Proposed() if event.awaits:
            place = summary.describe_simulation(state, state.simulations[event.id])
            return f"Simulation {event.id} awaits approval: {place}"
        case e.Approved() | e.Rejected() if event.user:
            return one_line(f"Simulation {event.id} was {type(event).__name__.lower()} by {event.user}")
        case e.Queued() if event.id is not None:
            return f"Simulation {event.id} is queued as job {event.job}"
        case e.Withheld():
            return one_line(f"Simulation {event.id} will not be used, since {', '.join(event.paths)} changed as it ran")
        case e.Started() | e.Progressed() | e.Ended() | e.Imported() | e.Excluded() | e.Revived():
            return f"Simulation {event.id} {_news(state, event)}"
    return None


def _upgrade(state: State) -> str:
    if state.earlier_inference in (None, state.inference):
        return ""
    return (
        f". The inference was version {state.earlier_inference} and is now version {state.inference}: every simulation "
        "is kept, but the decisions and the posterior from here on are the new version's"
    )


def _news(state: State, event: e.Started | e.Progressed | e.Ended | e.Imported | e.Excluded | e.Revived) -> str:
    simulation = state.simulations[event.id]
    match event:
        case e.Started() if len(simulation.attempts) > 1:
            return (
                f"started again (attempt {len(simulation.attempts)}): {summary.describe_simulation(state, simulation)}"
            )
        case e.Started():
            return f"started: {summary.describe_simulation(state, simulation)}{_error(state, state.decisions[-1])}"
        case e.Progressed():
            return f"reports {summary.describe_progress(state, event)}"
        case e.Reread():
            return "was read again from its stored output"
        case e.Completed() if event.reading:
            return f"done in {duration(event.seconds)}. Outputs are read as: {one_line(event.reading['text'])}"
        case e.Completed():
            return f"done in {duration(event.seconds)}"
        case e.Failed():
            sequel = " and will be retried" if event.retry else ""
            return f"failed after {duration(event.seconds)}{sequel}: {one_line(event.reason)}"
        case e.Interrupted() if event.unread:
            return f"ended after {duration(event.seconds)}, and its output cannot be read"
        case e.Interrupted() if event.fault:
            return f"was failed by the machine after {duration(event.seconds)}: {one_line(event.fault)}"
        case e.Ended():
            return f"was interrupted after {duration(event.seconds)}"
        case e.Imported():
            return f"imported from {one_line(event.source)}" if event.source else "was found finished in its folder"
        case e.Excluded():
            return "excluded"
    return "gets a fresh start"


def _error(state: State, decision: e.Decided) -> str:
    return "" if decision.error is None else f" (estimated error {summary.estimated_error(state, decision.error)[0]})"
