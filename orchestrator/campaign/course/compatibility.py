"""Changing course: what may differ when a campaign resumes, and when one takes over another's simulations."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from orchestrator.blocks import Dataset
from orchestrator.campaign.course import upgrading
from orchestrator.campaign.course.differences import (
    Difference,
    EditedFile,
    differences,
    differing_constants,
    edited_files,
    matching_outputs,
    output_places,
    physics_differences,
)
from orchestrator.campaign.course.relocation import as_seen_from
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import Simulation, State, read_state
from orchestrator.errors import InputError
from orchestrator.files import status_of
from orchestrator.simulators.arguments import head

# Decisions depend on the data, pool, seed, parameters, formulas, costs and search, but for these.
_NOT_DECISIVE = ("search.parallel",)
_ONLY_SHOWN = (".unit", ".label")
# A failure may be mended by any key of [simulator] but the first of these, and by the second.
_MEND_NOTHING = ("simulator.retries", "simulator.checkpoint_interval")
_SITE_MENDS = ("setup", "environment", "launcher", "mpi", "srun_options", "cores_per_rank", "gpus_per_rank")

Known = list[tuple[e.Rows, str | None]]  # the points and the fidelity of each simulation


class OtherColumnsError(InputError):
    """The change to `setup` is acceptable once the outputs so far are read again."""

    setup: e.Setup


@dataclass(frozen=True)
class _Successor:
    """The new fidelity that an old one's simulations would count as."""

    name: str | None
    conflicts: list[str]  # what makes the two differ for certain
    doubts: list[str]  # and what might
    reading: list[str]  # how their outputs are read differently

    @property
    def same(self) -> bool:
        return not self.conflicts and not self.reading


def change(state: State, new: e.Setup, directory: Path) -> e.Changed | None:
    """The event that takes `state` to the setup `new`, if they differ. Refuses one that would spoil what is there."""
    reordered = _orders(state.setup) != _orders(new)
    if e.definition(state.setup) == e.definition(new) and not reordered:
        return None
    old = as_seen_from(state.setup, new)
    settings, data = list(differences(old.settings, new.settings)), _data_differences(old.data, new.data)
    edited = edits(old, new)
    changes = [f"the campaign folder was {old.folder}"] if old.folder not in (None, new.folder) else []
    changes += map(str, differences(state.setup.settings, new.settings))
    changes += [*(f"the data's {what} changed" for what in data), *map(str, edited)]

    # Until something has finished, only the points that were already proposed have to keep their meaning.
    conflicts, done = _parameter_conflicts(old, new) if state.simulations else [], state.informative
    done += [one for one in state.away if one.state == "running" and one not in done]  # each is about to be
    doubted: list[str] = []
    successors = {name: _successor(old, name, new) for name in dict.fromkeys(one.fidelity for one in state.simulations)}
    for name, successor in successors.items():
        if name is not None and name not in new.simulators:
            conflicts.append(f"fidelities.{name}: it is gone, and simulations were run at it")
        elif any(one.fidelity == name for one in done):
            conflicts += successor.conflicts
            if successor.reading and any(_is_from_campaign(state, one) for one in done if one.fidelity == name):
                conflicts += successor.reading  # another campaign's outputs are not here to be read again
            doubted += [doubt for doubt in successor.doubts if doubt not in (*state.doubted, *doubted)]
    conflicts += _output_conflicts(old, new) if done else []
    if conflicts:
        raise _refusal(directory, conflicts, "Undo that, or start a new campaign with another --dir.")
    if done and (conflicts := _question_conflicts(old, new, settings, data)):
        reuse = f"start_from = [{json.dumps(str(directory.absolute()))}]"
        raise _refusal(directory, conflicts, f"Start a new campaign with another --dir; {reuse} reuses these results.")
    if misread(state, new):
        error = OtherColumnsError(
            f"{directory} has outputs that were read with other simulator.columns. Undo that change, or have them "
            f"read again with `fewsim try FILE --dir {directory}`."
        )
        error.setup = new
        raise error
    reopens = bool(data or reordered) or (old.pool, old.models) != (new.pool, new.models)
    return e.Changed(
        **e.definition(new),
        changes=changes,
        caveats=[f"{doubt} after simulation {done[-1].id}; results may differ." for doubt in doubted],
        doubted=doubted,
        reopens=reopens or any(map(_is_decisive, settings)),
        mends=bool(edited or _output_conflicts(old, new)) or _may_mend(old, new),
        fidelity=successors[None].name if None in successors else None,
    )


def misread(state: State, new: e.Setup) -> list[Simulation]:
    """The campaign's own results that count, or may yet be trusted, and whose outputs `new` reads differently."""
    stale = {name for name in state.setup.simulators if _successor(state.setup, name, new).reading}
    own = (one for one in state.simulations if one.source is None and one.answer and one.fidelity in stale)
    return [one for one in own if one.state == "done" or (one.withheld and one.id not in state.campaign.exclude)]


def is_table(source: Path) -> bool:
    """Whether an entry of `start_from` is a table of models, and not a campaign."""
    if source.suffix in (".jsonl", ".toml") or not status_of(source) or source.is_dir():
        return False
    return b'"event"' not in head(source)[:32]  # a journal under another name


def edits(old: e.Setup, new: e.Setup) -> list[EditedFile]:
    """To the files of the fidelities that both have."""
    shared = [(name, simulator) for name, simulator in new.simulators.items() if name in old.simulators]
    found = (edited_files(simulator, old.digests_at(name), new.digests_at(name)) for name, simulator in shared)
    return list(dict.fromkeys(file for files in found for file in files))


def matters_when_finished(state: State, changed: e.Changed) -> bool:
    """Files that were moved, and code that was edited, mean nothing to a campaign that will run no more of it."""
    return changed.reopens or not all(x.only_in_paths for x in differences(state.setup.settings, changed.settings))


def imports(source: Path, known: Known, new: e.Setup) -> list[e.Imported]:
    """What the simulations of the campaign at `source` have given, but for those that are `known`, numbered after them.

    Simulations at a fidelity that the new campaign does not have are left out.
    """
    other = _as_read_today(source, new.data)
    successors = {name: _successor(other.setup, name, new) for name in other.setup.simulators}
    used = [one for one in other.informative if one.state in ("done", "failed")]
    wanted = {name: found for name, found in successors.items() if name in new.simulators or found.same}
    wanted = wanted or {other.campaign.truth: successors[other.campaign.truth]}
    relevant = [found for name, found in wanted.items() if not used or any(one.fidelity == name for one in used)]
    conflicts = [conflict for found in relevant for conflict in (*found.conflicts, *found.reading)]
    conflicts += _parameter_conflicts(other.setup, new, ordered=False)
    conflicts += _output_conflicts(other.setup, new, whole=False)
    if conflicts:
        listed = "; ".join(dict.fromkeys(conflicts))
        raise InputError(f"start_from: the simulations of {source} do not fit here: {listed}. Remove it.")
    columns = [other.inputs.index(name) for name in new.settings.inputs]
    outputs = output_places(other.setup, new)
    caveats = [f"{doubt} since {source} was run; results may differ." for found in relevant for doubt in found.doubts]
    caveats += [f"In {source}, {caveat}" for caveat in other.caveats]
    caveats += [
        f"The simulations of {source} at fidelity {name} are left out, since no fidelity here is the same."
        for name in dict.fromkeys(one.fidelity for one in used if one.fidelity not in wanted)
    ]
    events: list[e.Imported] = []
    for simulation in (one for one in used if one.fidelity in wanted):
        assert simulation.answer
        points, answer = [[row[i] for i in columns] for row in simulation.points], simulation.answer.only(outputs)
        if (points, fidelity := wanted[simulation.fidelity].name) not in known and not answer.empty:
            event = e.Imported(
                id=len(known) + len(events),
                points=points,
                values=answer.values,
                derived=simulation.derived,
                notes=simulation.notes + list(dict.fromkeys(caveats)),
                source=str(source),
                errors=answer.errors,
                fidelity=fidelity,
                seed=simulation.seed,
            )
            events.append(event)
    return events


def _is_from_campaign(state: State, simulation: Simulation) -> bool:
    sources = {source for setup in state.setups for source in setup.settings.start_from}
    return any(str(source) == simulation.source and not is_table(source) for source in sources)


def _as_read_today(source: Path, data: Dataset) -> State:
    """Another campaign, with what an earlier release misread corrected in memory. `data` are the new campaign's."""
    other, folder = read_state(source), journal.locate(source).parent
    if not upgrading.is_owed(other):
        return other
    setup = upgrading.todays_setup(other, other.setup, folder)
    if edits(other.setup, setup):
        setup = other.setup
    if not setup.data.axes and len(setup.data) == len(data) and len(data.blocks) == 1:
        setup = replace(setup, data=data)  # its outputs are about to stand for these coordinates
    return replace(upgrading.as_read_today(replace(other, phase="paused"), setup, folder), setup=other.setup)


def _orders(setup: e.Setup) -> tuple[list[str], list[str]]:
    return list(setup.settings.parameters), list(setup.settings.fidelities)


def _is_decisive(found: Difference) -> bool:
    if found.under("parameters"):
        return not found.key.endswith(_ONLY_SHOWN)
    if found.under("fidelities"):
        return found.key.endswith(".cost")
    return found.under("seed", "search", "formulas", "constraints", "interest") and not found.under(*_NOT_DECISIVE)


def _may_mend(old: e.Setup, new: e.Setup) -> bool:
    for name in old.simulators.keys() & new.simulators.keys():
        changed = differences(old.simulators[name], new.simulators[name], "simulator")
        mending = any(not found.only_in_paths and not found.under(*_MEND_NOTHING) for found in changed)
        if mending or old.settings.held(name) != new.settings.held(name):
            return True
    return any(found.under(*_SITE_MENDS) for found in differences(old.settings.site, new.settings.site))


def _data_differences(old: Dataset, new: Dataset) -> list[str]:
    """A coordinate or a column that only one of them states is no difference, unless it brings formulas a redshift."""

    def differs(part: str) -> bool:
        pairs = [(getattr(a, part), getattr(b, part)) for a, b in zip(old.blocks, new.blocks, strict=False)]
        return any(a[name] != b[name] for a, b in pairs for name in a.keys() & b.keys())

    differ = {
        "coordinates": differs("coordinates") or old.redshifts != new.redshifts or old.slices != new.slices,
        "values": old.values != new.values,
        "covariance": old.covariance != new.covariance,
        "columns": differs("columns"),
    }
    return [what for what, changed in differ.items() if changed]


def _successor(old: e.Setup, name: str | None, new: e.Setup) -> _Successor:
    """The one of the same name or, failing that, the last with the same physics."""
    if name in new.simulators:
        return _compared(old, name, new, name)
    options = [_compared(old, name, new, other) for other in reversed(new.simulators)]
    # Fidelities with the same settings differ by their names alone, which the simulator is told.
    twins = any(other != name and _compared(old, name, old, other).same for other in old.simulators)
    if twins and (name != old.settings.truth or new.settings.fidelities):
        return replace(options[0], conflicts=[f"fidelities.{name}: there is none of that name"])
    return next((option for option in options if option.same), options[0])


def _compared(old: e.Setup, was: str | None, new: e.Setup, now: str | None) -> _Successor:
    before, after = old.digests_at(was), new.digests_at(now)
    edited = edited_files(new.simulators[now], before, after)
    conflicts = list(map(str, differences(old.settings.held(was), new.settings.held(now), "parameters")))
    for found in physics_differences(old.simulators[was], new.simulators[now]):
        key = found.key.split(".")[1]
        same_files = 0 < len(before.get(key, {})) == len(after.get(key, {}))
        if not (found.only_in_paths and same_files and all(file.key != key for file in edited)):
            conflicts.append(str(found))
            edited = [file for file in edited if file.key != key]
    conflicts = [conflict + (f" at fidelity {now}" if now else "") for conflict in conflicts]
    conflicts += [str(file) for file in edited if file.edit == "input"]
    changed = differences(old.simulators[was], new.simulators[now], "simulator")
    reading = [str(found) for found in changed if found.under("simulator.columns")]
    doubts, rules = [str(file) for file in edited if file.edit == "code"], old.simulators[was].rules
    otherwise = [] if conflicts else new.simulators[now].given_otherwise(rules, new.settings.given(now))
    if otherwise:
        doubts.append(f'simulator.rules was changed from "{rules}" (now {"; ".join(otherwise)})')
    return _Successor(now, conflicts, doubts, reading)


def _parameter_conflicts(old: e.Setup, new: e.Setup, ordered: bool = True) -> list[str]:
    """Among the simulated parameters."""
    before, after = ({name: x.settings.parameters[name] for name in x.settings.inputs} for x in (old, new))
    if (list(before) != list(after)) if ordered else (before.keys() != after.keys()):
        return [f"parameters: {', '.join(before)} → {', '.join(after)}"]
    return [str(found) for found in differences(before, after, "parameters") if found.key.endswith(".cheap")]


def _output_conflicts(old: e.Setup, new: e.Setup, whole: bool = True) -> list[str]:
    """Why outputs for the old data do not serve the new. Unless they must be `whole`, a part of them may."""
    places, before, after = output_places(old, new), old.data, new.data
    if len(places) == len(after) and (not whole or places == list(range(len(before)))):
        return []
    if len(before.blocks) > 1 or len(after.blocks) > 1:
        lacking = [block.label for block in after.blocks if block.label not in matching_outputs(old, new)]
        reuse = "some blocks were left out or moved, which start_from allows"
        return [f"data: {lacking[0] or 'the block'} is not among what was simulated" if lacking else f"data: {reuse}"]
    (was,), (now,) = before.blocks, after.blocks
    for name in differing_constants(was, now):
        key = "redshift" if name == "z" else name
        return [str(Difference(f"data.{key}", was.constants[name], now.constants[name]))]
    if all(names := [x.settings.tables[0].name for x in (old, new)]) and names[0] != names[1]:
        return [str(Difference("data.name", *names))]
    if axes := [name for name in after.axes if name in before.axes]:
        return [f"data: the {', '.join(axes)} are not those that were simulated"]
    if len(after) == len(before):
        return ["data: the values are not of the rows or the quantity that were simulated"]
    return [f"data: {len(after)} values, where the simulations have {len(before)} outputs"]


def _question_conflicts(old: e.Setup, new: e.Setup, settings: list[Difference], data: list[str]) -> list[str]:
    """Changes that leave the simulations valid but ask something else of them."""
    matters = {"values", "covariance", *(["columns"] if new.models else [])}
    conflicts = [f"data: the {what} changed" for what in data if what in matters]
    models = ([x.models.get(block.label) for block in x.data.blocks] for x in (old, new))
    conflicts += [str(Difference("data.model", *pair)) for pair in zip(*models, strict=False) if pair[0] != pair[1]]
    for found in settings:
        if found.under("parameters"):
            # A fixed one that comes or goes was compared as physics, and may only have moved to the fidelities.
            moved = any(isinstance(x, dict) and x.get("value") is not None for x in (found.old, found.new))
            asks = not moved and not found.key.endswith((".min", ".max", *_ONLY_SHOWN))
        else:  # a formula that only comes or goes is a derived quantity
            asks = found.under("seed", "constraints") or (found.under("formulas") and bool(found.old and found.new))
        conflicts += [str(found)] if asks else []
    return conflicts


def _refusal(directory: Path, conflicts: list[str], cure: str) -> InputError:
    listed = "".join(f"\n  {conflict}" for conflict in dict.fromkeys(conflicts))
    return InputError(f"{directory} already has simulations, so this cannot change:{listed}\n{cure}")
