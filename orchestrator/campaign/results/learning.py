"""A `Learner` that knows exactly what a campaign's setup and simulations say."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orchestrator.campaign.journal.events import Setup
from orchestrator.campaign.journal.outputs import Answer
from orchestrator.campaign.journal.simulation import Simulation
from orchestrator.campaign.journal.state import State
from orchestrator.field import FIELD
from orchestrator.inference.learner import Learner, Trial


def learner_of(state: State) -> Learner:
    learner = blank_learner(state.setup, [one.fidelity for one in state.simulations if one.free])
    for simulation in state.simulations:
        _report(learner, simulation)
    return learner


def blank_learner(setup: Setup, imported: Sequence[str | None]) -> Learner:
    """One that has been told nothing. Its budget has room for imported and rejected simulations at these fidelities."""
    campaign, data, search = setup.settings, setup.data, setup.settings.search.model_dump()
    search["max_simulations"] += len(imported)
    if search["max_cost"] is not None:
        search["max_cost"] += sum(map(campaign.cost, imported))
    pieces = list(data.covariance.blocks())
    return Learner(
        campaign.parameters,
        data.values,
        pieces if len(pieces) > 1 else pieces[0],
        seed=campaign.seed,
        coordinates=data.axis,
        pool=setup.pool,
        blocks={block.label: len(block.values) for block in data.blocks},
        columns=data.columns(),
        model=setup.models or None,
        formulas=campaign.formulas,
        constraints=campaign.constraints,
        functions=FIELD.functions,
        fidelities=campaign.fidelities or None,
        interest=campaign.interest,
        **search,
    )


def _report(learner: Learner, simulation: Simulation) -> None:
    trial = Trial(simulation.id, np.array(simulation.points), simulation.fidelity, simulation.seed)
    answer = simulation.answer
    if simulation.asked != simulation.points:
        learner.expect(Trial(simulation.id, np.array(simulation.asked), simulation.fidelity))
    if simulation.state == "excluded":
        learner.exclude(trial)
    elif simulation.state == "done" and answer:
        values, errors = _arrays(answer)
        learner.tell(trial, values, simulation.derived, errors=errors, partial=answer.gap is not None)
    else:
        learner.expect(trial)
        if answer and not simulation.withheld:
            learner.stream(trial, *_arrays(answer))
        if simulation.state in ("failed", "rejected"):
            learner.fail(trial)


def _arrays(answer: Answer) -> tuple[Any, Any]:
    errors = None if answer.errors is None else np.nan_to_num(np.array(answer.errors, dtype=float))
    return np.array(answer.values, dtype=float), errors
