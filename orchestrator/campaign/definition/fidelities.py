"""A fidelity's simulator: the [simulator] table with the fidelity's own keys laid over it."""

import operator
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, ValidationError

from orchestrator.inference.settings import Fidelity
from orchestrator.settings.base import Origin, Table
from orchestrator.settings.simulator import Simulator
from orchestrator.simulators.kinds import KINDS

if TYPE_CHECKING:
    AnySimulator = Simulator
else:
    AnySimulator = Annotated[reduce(operator.or_, KINDS), Field(discriminator="kind")]

Keys = dict[str, Any]


class _Alone(Table):
    simulator: AnySimulator


def simulator_of(fidelity: Fidelity, base: Simulator) -> Simulator:
    if not fidelity.simulator:
        return base
    return _Alone.model_validate({"simulator": _over(_inherited(fidelity, base), fidelity.simulator)}).simulator


def resolved(name: str, fidelity: Fidelity, base: Simulator, origin: Origin) -> Fidelity:
    """A fidelity that a user typed, with its keys checked and its paths absolute. Raises `ValueError`."""
    from orchestrator.settings.messages import explain
    from orchestrator.settings.toml_file import strings_in

    inherited = _inherited(fidelity, base)
    keys = {"simulator": _over(inherited, fidelity.simulator)}
    try:
        alone = _Alone.model_validate(keys, context=Origin(origin.folder, origin.trusted | {*strings_in(inherited)}))
    except ValidationError as error:
        raise ValueError(f"fidelities.{name}.{explain(error, _Alone, keys)[0][1]}") from None
    checked = alone.simulator.model_dump(mode="json", exclude_defaults=True)
    implied = {key: value for key, value in checked.items() if value != inherited.get(key)}
    given = _picked(alone.simulator.model_dump(mode="json"), fidelity.simulator)
    return fidelity.model_copy(update={"simulator": implied | given})


def completed(keys: Any, fidelities: Any, origin: Origin) -> Any:
    """[simulator] need not be whole if every fidelity gives what it lacks. It then gets the last one's."""
    tables = list(fidelities.values()) if isinstance(fidelities, dict) else []
    own = [table.get("simulator") if isinstance(table, dict) else None for table in tables]
    if not own or not all(isinstance(one, dict) for one in [keys, *own]):
        return keys
    try:
        _Alone.model_validate({"simulator": keys}, context=origin)
    except ValidationError:
        return _over(_shared(own), keys)
    return keys


def _inherited(fidelity: Fidelity, base: Simulator) -> Keys:
    """Another kind takes over only the keys that all kinds have."""
    keys = base.model_dump(mode="json", exclude_defaults=True)
    if fidelity.simulator.get("kind", base.kind) == base.kind:
        return keys
    return {key: value for key, value in keys.items() if key in Simulator.model_fields}


def _over(below: Any, above: Any) -> Any:
    if isinstance(below, dict) and isinstance(above, dict):
        return below | {key: _over(below.get(key), value) for key, value in above.items()}
    return above


def _picked(whole: Any, like: Any) -> Any:
    if isinstance(whole, dict) and isinstance(like, dict) and like.keys() <= whole.keys():
        return {key: _picked(whole[key], value) for key, value in like.items()}
    return whole


def _shared(tables: list[Any]) -> Any:
    if not all(isinstance(table, dict) for table in tables):
        return tables[-1]
    return {key: _shared([x[key] for x in tables]) for key in tables[-1] if all(key in x for x in tables)}
