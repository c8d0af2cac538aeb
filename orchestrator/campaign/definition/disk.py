"""The room that a campaign's simulations will take, for those kinds that can tell."""

from orchestrator.campaign.definition.settings import Campaign
from simkernels.records import Forecast, in_bytes

MUCH = 1e12  # bytes, above which users are told how to keep less


def disk_notes(campaign: Campaign, forecasts: dict[str | None, Forecast]) -> list[str]:
    """One for each fidelity, as if it took the whole budget."""
    search, notes = campaign.search, []
    for fidelity, forecast in forecasts.items():
        affordable = int(search.max_cost / campaign.cost(fidelity)) if search.max_cost else search.max_simulations
        runs = max(1, min(search.max_simulations, affordable))
        at_once = min(search.parallel, runs)
        total = runs * forecast.kept + at_once * forecast.passing
        note = (
            f"Disk{f' at fidelity {fidelity}' if fidelity else ''}: about {in_bytes(total)} for {runs} simulation(s), "
            f"{at_once} at a time. Each leaves {in_bytes(forecast.kept)}, and takes {in_bytes(forecast.passing)} more "
            "while it runs."
        )
        notes.append(f"{note} {forecast.cure}" if runs * forecast.kept > MUCH else note)
    return notes
