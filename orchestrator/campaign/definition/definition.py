"""What defines a campaign, gathered from its files: settings, data, candidate pool and digests of the simulator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from orchestrator.blocks import Dataset
from orchestrator.campaign.definition.points import rounded_to_whole
from orchestrator.campaign.definition.settings import Campaign, load_campaign
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.events import Setup
from orchestrator.campaign.provenance.fingerprint import digests_of
from orchestrator.errors import InputError
from orchestrator.field import FIELD
from orchestrator.inference.formulas import check_formulas
from orchestrator.inference.settings import check_count
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.settings.simulator import Catalogue
from simkernels.records import retry


def read_campaign(file: Path, overrides: Sequence[str] = (), directory: Path | None = None) -> tuple[Setup, list[str]]:
    """What a campaign file defines, and notes on how its data and its tables were read."""
    campaign = retry(lambda: load_campaign(file, overrides, journal.rules_of(directory)))
    data, notes, doubts = read_data(campaign)
    setup, more = define(campaign, data, doubts, str(file), directory)
    return setup, notes + more


def read_data(campaign: Campaign) -> tuple[Dataset, list[str], list[str]]:
    """As `read_dataset`. The first release knew no marks for missing values, and its campaigns go on with a warning."""
    try:
        return read_dataset(campaign.tables, campaign.simulator.rules)
    except InputError as refusal:
        if campaign.simulator.rules != "0.1":
            raise
        try:
            tables = [table.model_copy(update={"missing": []}) for table in campaign.tables]
            data, notes, doubts = read_dataset(tables, campaign.simulator.rules)
        except InputError:
            raise refusal from None
        return data, notes, [*doubts, f"{refusal} Until then it is used as it stands."]


def define(
    campaign: Campaign, data: Dataset, doubts: list[str], source: str, directory: Path | None
) -> tuple[Setup, list[str]]:
    """The setup, and notes on its catalogues. Settings that do not go with the data are blamed on `source`."""
    try:
        _check_formulas(campaign, data)
        check_count(len(Setup(settings=campaign, data=data, pool=None, digests={}).sampled))
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    found = catalogues(campaign, data)
    doubts = [*doubts, *rounded_to_whole(campaign)]
    doubts = [*doubts, *(x for name, one in campaign.simulators.items() for x in one.doubts(campaign.given(name)))]
    setup = Setup(
        settings=campaign,
        data=data,
        pool=_pool(found),
        catalogues=found,
        digests=digests_of(campaign),
        folder=str(directory.resolve()) if directory else None,
        doubts=list(dict.fromkeys([*doubts, *(doubt for one in found.values() for doubt in one.doubts)])),
    )
    return setup, list(dict.fromkeys(note for catalogue in found.values() for note in catalogue.notes))


def catalogues(campaign: Campaign, data: Dataset) -> dict[str | None, Catalogue]:
    """That of each fidelity, if they have any. Those that have one simulator share one reading."""
    read: dict[str, Catalogue | None] = {}
    found: dict[str | None, Catalogue] = {}
    simulators = campaign.simulators
    keys = {name: one.model_dump_json(exclude=set(one.OPERATIONAL)) for name, one in simulators.items()}
    for name, simulator in simulators.items():
        sharing = {other: campaign.fixed(other) for other in campaign.fidelities if keys[other] == keys[name]}
        if keys[name] not in read:
            read[keys[name]] = simulator.catalogue(campaign.inputs, data, campaign.common, sharing)
        if whole := read[keys[name]]:
            found[name] = whole.at(name)
            if name and not found[name].entries:
                listed = ", ".join(dict.fromkeys(whole.fidelity or []))
                raise InputError(f"fidelities.{name}: no {simulator.ENTRY} has that fidelity. There are {listed}.")
    return found


def _pool(found: dict[str | None, Catalogue]) -> dict[str, list[Any]] | None:
    pool: dict[str, list[Any]] = {}
    for fidelity, catalogue in found.items():
        columns: dict[str, list[Any]] = {**catalogue.columns}
        columns |= {"fidelity": [fidelity] * len(catalogue.entries)} if fidelity else {}
        if pool and pool.keys() != columns.keys():
            raise InputError(f"fidelities.{fidelity}: its suite has other parameters than the first. Give the same.")
        pool = {name: pool.get(name, []) + column for name, column in columns.items()}
    return pool or None


def _check_formulas(campaign: Campaign, data: Dataset) -> None:
    models = {}
    for number, table in enumerate(campaign.tables):
        if table.model is not None:
            key = f"data[{number + 1}].model" if isinstance(campaign.data, list) else "data.model"
            own = [{*block.coordinates, *block.columns} for block in data.blocks if block.source == number]
            models[key] = table.model, set.intersection(*own)
    columns = data.columns()
    check_formulas(campaign.parameters, campaign.formulas, campaign.constraints, models, columns, FIELD.functions)
