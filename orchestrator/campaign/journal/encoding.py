"""Events to the journal's JSON and back. Settings of any age come back through today's model, with its defaults."""

from dataclasses import fields
from typing import Any

from pydantic import ValidationError

from orchestrator.blocks import Dataset
from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import migrations
from orchestrator.campaign.journal.digests import read_digests, read_mark, spell_digests, spell_mark
from orchestrator.notices import Notice

_AS_READ = {"same_as": "data"}  # in place of a covariance that the campaign file spells out


class UnknownError(Exception):
    """A record holds something that this release does not know. The message is a phrase that names it."""


def keys(kind: type[e.Event]) -> list[str]:
    return [field.name for field in fields(kind) if field.compare]


def encode(event: e.Event, before: e.Setup | None) -> dict[str, Any]:
    """An event's keys. A setup leaves out its bulky parts where they are those of the setup `before` it."""
    record = {key: getattr(event, key) for key in keys(type(event))}
    if isinstance(event, e.Estimated):
        return record | {"notices": [vars(notice) for notice in event.notices]}
    if isinstance(event, e.Started):
        return record | {"shared": {path: spell_mark(mark) for path, mark in event.shared.items()}}
    if not isinstance(event, e.Setup):
        return record
    settings, data = event.settings.model_dump(mode="json"), event.data.to_json()
    if before and before.data.covariance == event.data.covariance:
        del data["covariance"]
    if before and before.pool == event.pool:
        del record["pool"]
    if before and before.settings.data == event.settings.data:
        del settings["data"]
    elif not isinstance(settings["data"], list) and _spelt_out(event):
        settings["data"]["covariance"] = _AS_READ
    return record | {"settings": settings, "data": data, "digests": spell_digests(event.digests)}


def _spelt_out(setup: e.Setup) -> bool:
    return isinstance(given := setup.settings.tables[0].covariance, list) and given == setup.data.covariance.rows()


def decode(name: str, record: dict[str, Any], before: e.Setup | None) -> e.Event:
    """The inverse of `encode`, for every format."""
    if name not in e.EVENTS:
        raise UnknownError(f'the event "{name}"')
    kind = e.EVENTS[name]
    if unknown := record.keys() - _KEYS[name]:
        raise UnknownError(f'the key "{min(unknown)}" of the event "{name}"')
    try:
        if issubclass(kind, e.Estimated):
            record = _estimate(record)
        if kind is e.Changed and "doubted" not in record:
            record = record | {"doubted": migrations.doubted(record["caveats"])}
        if issubclass(kind, e.Setup):
            record = record | _setup(record, before) | {"digests": read_digests(record["digests"])}
        if "shared" in record:
            record = record | {"shared": {path: read_mark(text) for path, text in record["shared"].items()}}
        return kind(**record)
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise UnknownError(f'the setting "{place}" or its value') from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise UnknownError(f'a form of the event "{name}"') from None


def _estimate(record: dict[str, Any]) -> dict[str, Any]:
    if "notices" in record:
        notices = [Notice(**written) for written in record["notices"]]
    else:
        notices = [migrations.notice(sentence) for sentence in record["warnings"]]
    return {key: value for key, value in record.items() if key != "warnings"} | {"notices": notices}


def _setup(record: dict[str, Any], before: e.Setup | None) -> dict[str, Any]:
    earlier = before.settings.simulator.model_dump(mode="json") if before else {}
    templates = [one.digest for one in before.digests.get((None, "templates"), {}).values()] if before else []
    settings, data = migrations.with_rules(record, earlier, templates), record["data"]
    if "blocks" not in data:
        typed = {"settings": Campaign.model_validate(migrations.settings(settings)), "data": migrations.dataset(data)}
        return typed | {"sealed": migrations.identity(record)}
    carried = {}
    if before:
        settings, data = {"data": before.settings.data} | settings, {"covariance": vars(before.data.covariance)} | data
        carried["pool"] = record.get("pool", before.pool)
    dataset = Dataset.from_json(data)
    if isinstance(settings["data"], dict) and settings["data"].get("covariance") == _AS_READ:
        settings = settings | {"data": settings["data"] | {"covariance": dataset.covariance.rows()}}
    return {"settings": Campaign.model_validate(settings), "data": dataset, **carried}


_KEYS = {name: set(keys(kind)) for name, kind in e.EVENTS.items()}
