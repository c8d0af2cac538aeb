"""Changing course: what may differ when a campaign resumes, and when one takes over another's simulations."""

import json
import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from orchestrator.campaign import events as e
from orchestrator.campaign.digests import split_path
from orchestrator.campaign.state import State, read_state
from orchestrator.errors import InputError

# Editing these in place is how a crash gets fixed, and we cannot tell that from a change of model, so we only warn.
_CODE = {"function", "simulation", "analysis", "executable", "bridge", "command"}
_CODE_SUFFIXES = {"", ".py", ".sh", ".so"}  # among a command's `files`, the rest of which are its inputs


def change(state: State, new: e.Setup, operational: Collection[str], directory: Path) -> e.Changed | None:
    """The event that takes `state` to the setup `new`, if they differ. Refuses one that would spoil what is there."""
    old = state.setup
    if json.dumps(e.definition(old)) == json.dumps(e.definition(new)):
        return None
    changes = [_told(*difference) for difference in _differences(old.settings, new.settings)]
    changes += [f"the data's {key} changed" for key in old.data if old.data[key] != new.data[key]]
    changes += [_told_edit(*edit) for edit in _edited(old, new)]

    # Until something has finished, only the points that were already proposed have to keep their meaning.
    conflicts, caveats = _parameter_conflicts(old, new) if state.simulations else [], []
    if done := state.having("done"):
        clashes, edits = _simulator_conflicts(old, new, operational)
        conflicts += clashes + _output_conflicts(old, new)
        fresh = [edit for edit in edits if not any(caveat.startswith(edit) for caveat in state.caveats)]
        caveats = [f"{edit} after simulation {done[-1].id}; results may differ." for edit in fresh]
    if conflicts:
        raise _refusal(directory, conflicts, "Undo that, or start a new campaign with another --dir.")
    if done and (conflicts := _question_conflicts(old, new)):
        reuse = f"start_from = [{json.dumps(str(directory.absolute()))}]"
        raise _refusal(directory, conflicts, f"Start a new campaign with another --dir; {reuse} reuses these results.")
    return e.Changed(**e.definition(new), changes=changes, caveats=caveats)


def imports(source: Path, known: list[e.Rows], new: e.Setup, operational: Collection[str]) -> list[e.Imported]:
    """The finished simulations of the campaign at `source` whose points are not `known`, numbered after those."""
    other = read_state(source)
    conflicts, caveats = _simulator_conflicts(other.setup, new, operational)
    conflicts += _parameter_conflicts(other.setup, new, ordered=False)
    conflicts += _output_conflicts(other.setup, new, whole=False)
    if conflicts:
        raise InputError(f"start_from: the simulations of {source} do not fit here: {'; '.join(conflicts)}. Remove it.")
    columns = [other.names.index(name) for name in new.settings["parameters"]]
    outputs = _matching_outputs(other.setup, new)
    caveats = [f"{caveat} since {source} was run; results may differ." for caveat in caveats]
    caveats += [f"In {source}, {caveat}" for caveat in other.caveats]
    events: list[e.Imported] = []
    for simulation in other.having("done"):
        points = [[row[column] for column in columns] for row in simulation.points]
        if points not in known:
            event = e.Imported(
                id=len(known) + len(events),
                points=points,
                values=[[row[output] for output in outputs] for row in simulation.values or []],
                derived=simulation.derived,
                notes=simulation.notes + caveats,
                source=str(source),
            )
            events.append(event)
    return events


def edited_inputs(old: e.Setup, new: e.Setup) -> list[str]:
    """The simulator's input files, as opposed to its code, that have other contents under the same name."""
    return [_told_edit(key, path) for key, path in _edited(old, new) if not _is_code(new, key, path)]


def physics(setup: e.Setup, operational: Collection[str]) -> dict[str, Any]:
    """The simulator's settings and inputs, wherever its files are kept."""
    return {
        key: [_unplaced(value), [x for path, x in setup.digests.get(key, {}).items() if not _is_code(setup, key, path)]]
        for key, value in setup.settings["simulator"].items()
        if key not in operational and value is not None
    }


def _simulator_conflicts(old: e.Setup, new: e.Setup, operational: Collection[str]) -> tuple[list[str], list[str]]:
    """What makes the two simulators differ for certain, and what might."""
    before, after = old.settings["simulator"], new.settings["simulator"]
    if before["kind"] != after["kind"]:
        return [_told("simulator.kind", before["kind"], after["kind"])], []
    conflicts = edited_inputs(old, new)
    # A key that only one of them has was added by a later release, whose default changes nothing.
    for key in sorted((before.keys() & after.keys()) - set(operational)):
        contents = [list(setup.digests.get(key, {}).values()) for setup in (old, new)]
        moved = contents[0] and contents[0] == contents[1] and _unplaced(before[key]) == _unplaced(after[key])
        if not moved:
            conflicts += [_told(*found) for found in _differences(before[key], after[key], f"simulator.{key}")]
    return conflicts, [_told_edit(key, path) for key, path in _edited(old, new) if _is_code(new, key, path)]


def _parameter_conflicts(old: e.Setup, new: e.Setup, ordered: bool = True) -> list[str]:
    before, after = old.settings["parameters"], new.settings["parameters"]
    if (list(before) != list(after)) if ordered else (before.keys() != after.keys()):
        return [f"parameters: {', '.join(before)} → {', '.join(after)}"]
    return [
        _told(f"parameters.{name}.cheap", before[name]["cheap"], after[name]["cheap"])
        for name in before
        if before[name]["cheap"] != after[name]["cheap"]
    ]


def _output_conflicts(old: e.Setup, new: e.Setup, whole: bool = True) -> list[str]:
    before, after = old.data, new.data
    if not _close(before["redshift"], after["redshift"]):
        return [_told("data.redshift", before["redshift"], after["redshift"])]
    matching = _matching_outputs(old, new)
    if len(matching) < len(after["values"]) or (whole and matching != list(range(len(before["values"])))):
        if before["k"] and after["k"]:
            return ["data: the k are not those that were simulated"]
        return [f"data: {len(after['values'])} values, where the simulations have {len(before['values'])} outputs"]
    return []


def _question_conflicts(old: e.Setup, new: e.Setup) -> list[str]:
    """Changes that leave the simulations valid but ask something else of them."""
    conflicts = [f"data: the {key} changed" for key in ("values", "covariance") if old.data[key] != new.data[key]]
    for key, before, after in _differences(old.settings, new.settings):
        if key == "seed" or (key.startswith("parameters.") and key.endswith((".prior", ".prior.mean", ".prior.sd"))):
            conflicts.append(_told(key, before, after))
    return conflicts


def _matching_outputs(old: e.Setup, new: e.Setup) -> list[int]:
    """For each of the new outputs that the old simulations have, its place among theirs."""
    before, after = old.data["k"], new.data["k"]
    if before is None or after is None or before == after:
        return list(range(len(old.data["values"]))) if len(old.data["values"]) == len(new.data["values"]) else []
    places = (next((i for i, known in enumerate(before) if _close(known, k)), None) for k in after)
    return [place for place in places if place is not None]


def _close(a: float | None, b: float | None) -> bool:
    return a is None or b is None or math.isclose(a, b, rel_tol=1e-5)


def _is_code(setup: e.Setup, key: str, path: str) -> bool:
    if (key, setup.settings["simulator"]["kind"]) == ("files", "command"):
        return Path(path).suffix in _CODE_SUFFIXES
    return key in _CODE


def _edited(old: e.Setup, new: e.Setup) -> list[tuple[str, str]]:
    return [
        (key, path)
        for key, files in new.digests.items()
        for path, digest in files.items()
        if old.digests.get(key, {}).get(path, digest) != digest
    ]


def _told_edit(key: str, path: str) -> str:
    return f"{path} (simulator.{key}) was edited"


def _unplaced(value: Any) -> Any:
    return [_unplaced(item) for item in value] if isinstance(value, list) else split_path(value)[1]


def _differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield key, old, new


def _told(key: str, old: Any, new: Any) -> str:
    before, after = ("unset" if value is None else json.dumps(value, ensure_ascii=False) for value in (old, new))
    return f"{key}: {before} → {after}"


def _refusal(directory: Path, conflicts: list[str], cure: str) -> InputError:
    listed = "".join(f"\n  {conflict}" for conflict in conflicts)
    return InputError(f"{directory} already has simulations, so this cannot change:{listed}\n{cure}")
