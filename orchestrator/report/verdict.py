"""Whether to trust a posterior: one verdict, and the warnings in a form that stays short with many parameters."""

from typing import Literal, NamedTuple

from orchestrator.campaign.journal.state import State
from orchestrator.notices import AT_BOUND, ROUGH
from orchestrator.report import summary
from orchestrator.report.wording import counted


class Verdict(NamedTuple):
    tone: Literal["good", "open", "doubt", "bad"]
    headline: str
    grounds: str


def verdict(state: State) -> Verdict:
    """A large estimated error comes before any warning, since it puts every interval in doubt. Notes do not count."""
    done = counted(len(state.having("done")), "simulation")
    so_far = f"The posterior below is provisional: it rests on the {done} so far."
    if state.phase == "failed":
        return Verdict("bad", "The campaign failed.", f"{state.message}\n{so_far if state.estimate else ''}".strip())
    if state.phase != "finished" or not state.conclusion or not state.estimate:
        grounds = so_far if state.estimate else "There is no posterior yet: too few simulations have finished."
        return Verdict("open", f"The campaign is {state.phase}.", f"{state.message} {grounds}".strip())
    ending = f"{summary.ENDINGS[state.conclusion.reason].capitalize()} after {done}."
    severities = {notice.severity for notice in state.notices}
    if "error" in severities:
        return Verdict("bad", "Do not use this posterior as it is.", ending)
    if (error := state.estimate.error or 0) > ROUGH:
        grounds = f"{ending} Its estimated error is like {summary.as_shift(error)}, so more runs would change it."
        return Verdict("doubt", "This posterior is rough.", grounds)
    if "warning" in severities:
        noun = "warnings" if condensed_warnings(state)[1:] else "warning"
        return Verdict("doubt", f"Read the {noun} before you use this.", ending)
    if any(fit.marked for fit in (summary.whole_fit(state, state.estimate), *summary.block_fits(state.estimate))):
        return Verdict("good", ending, "No check raised a warning, but look at the χ² that is marked below.")
    return Verdict("good", ending, "No check raised a warning.")


def bounds_reached(state: State) -> dict[str, str]:
    """The parameters whose posterior is cut off, each with "lower", "upper" or "both"."""
    return {str(one.facts["name"]): str(one.facts["side"]) for one in state.notices if one.code == AT_BOUND}


def condensed_warnings(state: State) -> list[str]:
    """For a view that lists the advised runs itself: without those, and with several of bounds as one, at the end."""
    reached = bounds_reached(state)
    merged = len(reached) > 1
    listed = state.estimate and state.estimate.advice
    shown = [one.gist if listed else one.text for one in state.notices if not (merged and one.code == AT_BOUND)]
    if merged:
        names = ", ".join(f"{name} ({side})" for name, side in reached.items())
        shown.append(f"The posterior presses on the bounds of {names}, which shape those intervals.")
    return shown
