"""What `replay` prints, for people and as JSON."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from rich.text import Text

from orchestrator.report import summary
from orchestrator.report.terminal import terminal

if TYPE_CHECKING:
    from orchestrator.campaign.results.replay import Replay

PROBLEMS = 20  # that are printed, at most


def replay_json(found: "Replay") -> dict[str, Any]:
    verdicts = Counter(found.verdicts)
    return {
        "decisions": len(found.verdicts),
        "agree": found.agree,
        "exact": verdicts["exact"],
        "equivalent": verdicts["equivalent"],
        "intact": not found.damage,
        "rules_kept": not found.broken_rules,
        "reproduced": _reproduced(found),
        "problems": found.problems,
        "differences": found.differences,
        "versions": {name: {"logged": then, "now": now} for name, (then, now) in found.versions.items()},
        "simulations": len(found.state.having("done")),
        "posterior": found.estimate and found.estimate.posterior,
        "derived": found.estimate and found.estimate.derived,
    }


def _reproduced(found: "Replay") -> bool:
    return not found.problems and not found.differences


def _listed(findings: list[str], style: str) -> Text | None:
    more = [f"And {len(findings) - PROBLEMS} more, which --json lists."] if len(findings) > PROBLEMS else []
    return Text("\n".join(f" {finding}" for finding in findings[:PROBLEMS] + more), style) if findings else None


def show_replay(found: "Replay") -> None:
    verdicts, estimate = Counter(found.verdicts), found.estimate
    kinds = ", ".join(f"{verdicts[kind]} {kind}" for kind in ("exact", "equivalent", "different"))
    versions = [f"{name} was {then} and is {now}" for name, (then, now) in found.versions.items()]
    rows = [
        ("Journal", "damaged" if found.damage else "intact"),
        ("Rules", "broken" if found.broken_rules else "kept by every decision"),
        ("Redone here", f"{found.agree} of {len(found.verdicts)} decisions agree: {kinds}"),
        ("Versions", "\n".join(versions) or "the same as in the journal"),
        ("Simulations", summary.tally(found.state)),
        *(terminal.quality(found.state, estimate) if estimate else []),
    ]
    if found.problems:
        verdict = Text(" The replay disagrees with the journal.", "bold red")
    elif found.differences:
        verdict = Text(" The journal is sound, but this installation does not reproduce all of it.", "bold yellow")
    else:
        verdict = Text(" The replay agrees with the journal.", "bold green")
    terminal.show(
        terminal.facts(rows),
        terminal.posterior(found.state, estimate) if estimate else None,
        _listed(found.differences, "yellow"),
        _listed(found.problems, "red"),
        verdict,
    )
