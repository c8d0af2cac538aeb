"""What defines a campaign, gathered from its files: settings, data, candidate pool and digests of the simulator."""

from typing import TYPE_CHECKING

from orchestrator.campaign.digests import digests_of
from orchestrator.campaign.events import Setup

if TYPE_CHECKING:
    from orchestrator.inputs.measurement import Measurement
    from orchestrator.inputs.settings import Campaign


def define(campaign: "Campaign", measurement: "Measurement") -> Setup:
    settings = campaign.model_dump(mode="json")
    data = {
        "k": None if measurement.k is None else measurement.k.tolist(),
        "values": measurement.values.tolist(),
        "covariance": measurement.covariance.tolist(),
        "redshift": measurement.redshift,
    }
    digests = digests_of(settings["simulator"])
    return Setup(settings=settings, data=data, pool=_pool(campaign, measurement), digests=digests)


def measurement_of(setup: Setup) -> "Measurement":
    import numpy as np

    from orchestrator.inputs.measurement import Measurement

    k, values, covariance = (setup.data[key] for key in ("k", "values", "covariance"))
    return Measurement(
        k=None if k is None else np.array(k),
        values=np.array(values),
        covariance=np.array(covariance),
        redshift=setup.data["redshift"],
        notes=[],
    )


def _pool(campaign: "Campaign", measurement: "Measurement") -> dict[str, list[float]] | None:
    from orchestrator.inputs.models import read_models, read_suite

    simulator, names = campaign.simulator, list(campaign.parameters)
    if simulator.kind == "table":
        models = read_models(simulator.file, names, measurement, simulator.outputs)
        return dict(zip(names, models.points.T.tolist(), strict=True))
    if simulator.kind == "skewers" and simulator.suite:
        return read_suite(simulator.suite, names).columns
    return None
