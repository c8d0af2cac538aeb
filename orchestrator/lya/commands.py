"""The forest's commands. They import what they need as they run."""

import json
from pathlib import Path
from typing import Any

import click

from orchestrator.options import POSITIVE, Number, json_option, usage


@click.command(
    epilog=usage(
        "p1d plt00301 --mean-flux 0.36", "p1d z4.2.h5 --mean-flux 0.3 --T0 12000 --gamma 1.5 --k 0.01,0.05 --ranks 8"
    )
)
@click.argument("snapshot", type=click.Path(exists=True, path_type=Path))
@click.option("--mean-flux", required=True, type=Number(0, 1, min_open=True, max_open=True))
@click.option("--T0", "T0", type=POSITIVE, help="Rescale the gas to this temperature at mean density, in K.")
@click.option("--gamma", type=Number(-10, 10), help="And to this slope: T = T0 Δ^(γ−1).")
@click.option("--keep-scatter", is_flag=True, help="Keep each cell's departure from the fitted relation.")
@click.option("--axis", type=click.Choice(["x", "y", "z", "all"], case_sensitive=False), default="z", show_default=True)
@click.option("--k", metavar="K,K,...", help="Wavenumbers in s/km. By default, all that the box has.")
@click.option("--ranks", type=click.IntRange(1), default=1, show_default=True)
@click.option("--stride", type=click.IntRange(1), default=1, help="Use every n-th skewer.")
@click.option("--memory", type=POSITIVE, help="The most that a rank may use, in GB.")
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True, help="For each rank.")
@json_option
def p1d(
    snapshot: Path,
    mean_flux: float,
    T0: float | None,
    gamma: float | None,
    k: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Compute one flux power spectrum of a Nyx plotfile or HDF5 snapshot."""
    from orchestrator.lya.p1d import flux_power, p1d_json, p1d_text

    if (T0 is None) != (gamma is None) or (options["keep_scatter"] and T0 is None):
        raise click.UsageError("--T0 and --gamma set the temperature together, and --keep-scatter needs both.")
    try:
        wavenumbers = None if k is None else [POSITIVE.convert(word, None, None) for word in k.split(",")]
    except click.BadParameter as error:
        raise click.BadParameter(error.message, param_hint="--k") from None
    point = {"mean_flux": mean_flux} | ({} if T0 is None or gamma is None else {"T0": T0, "gamma": gamma})
    result = flux_power(snapshot, point, wavenumbers, **options)
    click.echo(json.dumps(p1d_json(result)) if as_json else p1d_text(result))


COMMANDS = [p1d]
