"""The `fewsim` command: arguments in, messages and exit codes out. Commands import what they need as they run."""

import errno
import gc
import json
import math
import sys
from pathlib import Path
from typing import Any

import click

from orchestrator.errors import CampaignStopped, InputError

FAILED, BAD_INPUT, PAUSED = 1, 2, 75


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            code, message = BAD_INPUT, str(error)
        except CampaignStopped as stop:
            code, message = PAUSED if stop.state == "paused" else FAILED, f"{stop.state.capitalize()}. {stop}"
        except KeyboardInterrupt:
            code, message = 130, "Interrupted."
        except BrokenPipeError:
            raise
        except OSError as error:
            code, message = BAD_INPUT, f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
            if ctx.invoked_subcommand == "run" and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                code, message = PAUSED, f"Paused. Cannot write: {error.strerror}. Make room and run it again."
            elif ctx.invoked_subcommand == "run" and error.errno in (errno.EIO, errno.ESTALE):
                code, message = PAUSED, f"Paused. The file system failed: {message} Run it again to continue."
        click.echo(message, err=True)
        ctx.exit(code)


class _Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


_PATH = click.Path(path_type=Path)
_POSITIVE = _Number(0, min_open=True)

_campaign = click.argument("source", metavar="[FILE]", type=_PATH, default=".")
_folder = click.argument("place", metavar="[DIR]", type=_PATH, default=".")
_dir = click.option("--dir", "directory", type=_PATH, help="The campaign folder. For x.toml the default is x.run.")
_set = click.option("--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Override a key of the file.")
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  fewsim {line}" for line in lines)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=_examples("init demo my-demo", "run my-demo/campaign.toml --dir out", "status out"),
)
@click.version_option(package_name="fewsim")
def main() -> None:
    """Find the posterior of an expensive simulator's parameters from few simulations.

    Exit codes: 0 done, 1 the campaign failed or its replay disagrees, 2 bad input, 75 paused and resumable.
    """


@main.command(epilog=_examples("init demo", "init nyx my-campaign"))
@click.argument("example")
@_folder
def init(example: str, place: Path) -> None:
    """Copy an example campaign, with its inputs.

    EXAMPLE is demo, joint, fidelity, command, insitu, lammps or nyx. It becomes DIR/campaign.toml.
    """
    import shlex

    from orchestrator.examples import copy_example

    file = copy_example(example, place)
    click.echo(f"Wrote {file}. Read it, then: fewsim run {shlex.quote(str(file))}")


@main.command(epilog=_examples("check campaign.toml", "check campaign.toml --json"))
@_campaign
@_set
@_json
def check(source: Path, overrides: tuple[str, ...], as_json: bool) -> None:
    """Validate a campaign without spending a simulation.

    Shows the data as they were read, and the launch line.
    """
    from orchestrator.campaign.definition.preflight import check_campaign
    from orchestrator.report.terminal import checking

    checked = check_campaign(source, overrides)
    if as_json:
        click.echo(json.dumps(checking.check_json(checked)))
    else:
        checking.show_check(checked)


@main.command("try", epilog=_examples("try campaign.toml --dir out"))
@_campaign
@_dir
@_set
def try_one(source: Path, directory: Path | None, overrides: tuple[str, ...]) -> None:
    """Run one simulation, and show its outputs beside the data.

    It is the one that the campaign would run next, and `fewsim run` with the same --dir keeps its result.
    """
    from orchestrator import api

    api.try_one(source, directory, overrides)


@main.command(epilog=_examples("run campaign.toml --dir out", "run out --set search.max_simulations=40"))
@_campaign
@_dir
@_set
def run(source: Path, directory: Path | None, overrides: tuple[str, ...]) -> None:
    """Start a campaign, or resume one.

    FILE is a campaign file or a campaign folder. Ctrl-C pauses, and the same command continues.
    """
    from orchestrator import api

    api.run(source, directory, overrides=overrides)


@main.command(
    epilog=_examples(
        "submit campaign.toml --site perlmutter-cpu --account m1234", "submit campaign.toml --site generic --dry-run"
    )
)
@_campaign
@click.option("--site", "name", metavar="SITE", help="perlmutter-cpu, perlmutter-gpu, generic, or a file of your own.")
@_dir
@click.option("--account", help="The project to charge.")
@click.option("--nodes", type=click.IntRange(1), help="Nodes in one allocation.")
@click.option("--time", metavar="HH:MM:SS", help="The time limit of one allocation.")
@click.option("--qos")
@click.option("--partition")
@_set
@click.option("--dry-run", is_flag=True, help="Print the job script and submit nothing.")
def submit(source: Path, directory: Path | None, overrides: tuple[str, ...], dry_run: bool, **site: Any) -> None:
    """Start or resume a campaign under Slurm."""
    from orchestrator.campaign.running.ledger import folder_for
    from orchestrator.jobs import submit

    given = {key: value for key, value in site.items() if value is not None}
    click.echo(submit.submit(source, folder_for(source, directory), overrides, given, dry_run))


@main.command(epilog=_examples("ask campaign.toml --dir out -n 5", "ask out --json"))
@_campaign
@_dir
@click.option(
    "-n", "count", metavar="N", type=click.IntRange(1), help="How many to have open; search.parallel if not given."
)
@_set
@_json
def ask(source: Path, directory: Path | None, count: int | None, overrides: tuple[str, ...], as_json: bool) -> None:
    """Get the next simulations, to run them elsewhere.

    With kind = "manual" they are recorded and their folders are filled, and asking again repeats those still open.
    For any other kind this only advises which runs would help most.
    """
    from orchestrator.campaign.running import manual
    from orchestrator.report.terminal import asking

    found = manual.ask(source, directory, count, overrides)
    if not as_json:
        asking.show_asking(found)
        return
    if not found.advice:
        asking.write_final_report(found.state, found.directory)
    click.echo(json.dumps(asking.ask_json(found)))


@main.command(epilog=_examples("tell out 12 pk.txt", "tell out 13 --failed"))
@click.argument("place", metavar="DIR", type=_PATH)
@click.argument("number", metavar="ID", type=click.IntRange(0))
@click.argument("file", required=False, type=_PATH)
@click.option("--failed", is_flag=True, help="The simulation gave no output.")
def tell(place: Path, number: int, file: Path | None, failed: bool) -> None:
    """Hand in the output of a simulation that was run elsewhere.

    FILE is as the program wrote it, or a folder that has simulator.output. Telling again corrects what was told.
    When the search is over, the posterior and the report are written.
    """
    from orchestrator.campaign.journal import journal
    from orchestrator.campaign.running import manual
    from orchestrator.report.terminal import asking

    if failed == (file is not None):
        raise click.UsageError("Give either the output FILE or --failed.")
    state, news = manual.tell(place, number, file)
    asking.show_told(state, journal.locate(place).parent, news)


@main.command(epilog=_examples("status out", "status out --watch"))
@_folder
@_json
@click.option("--watch", is_flag=True, help="Keep the view up to date until the campaign ends.")
def status(place: Path, as_json: bool, watch: bool) -> None:
    """Show a campaign's progress."""
    gc.disable()  # imports make no garbage, and looking for it would take a fifth of the time
    try:
        from orchestrator.report.terminal import status
    finally:
        gc.freeze()
        gc.enable()

    if as_json and watch:
        raise click.UsageError("--json prints one object, so it does not go with --watch.")
    if as_json:
        click.echo(json.dumps(status.status_json(place)))
    else:
        (status.watch if watch else status.show_status)(place)


@main.command(epilog=_examples("stop out", "stop out --now"))
@_folder
@click.option("--now", is_flag=True, help="Do not wait for the running simulations.")
def stop(place: Path, now: bool) -> None:
    """Pause a campaign once its running simulations have finished."""
    from orchestrator.campaign.journal import journal
    from orchestrator.campaign.running.control import request_stop
    from orchestrator.jobs import chain

    directory = journal.locate(place).parent
    told = request_stop(directory, now)
    click.echo(" ".join(filter(None, [told, chain.cancel(directory)])) or "The campaign is not running.")


@main.command(epilog=_examples("replay out", "replay journal.jsonl --until 8"))
@click.argument("place", metavar="[DIR_OR_JOURNAL]", type=_PATH, default=".")
@_json
@click.option("--until", metavar="N", type=click.IntRange(0), help="The campaign as it stood after N simulations.")
def replay(place: Path, as_json: bool, until: int | None) -> None:
    """Redo and check every decision, from the journal alone."""
    from orchestrator.campaign.results.replay import replay
    from orchestrator.report.terminal.replay import replay_json, show_replay

    found = replay(place, until)
    if as_json:
        click.echo(json.dumps(replay_json(found)))
    else:
        show_replay(found)
    sys.exit(FAILED if found.problems else 0)


@main.command(epilog=_examples("report out"))
@_folder
def report(place: Path) -> None:
    """Write report.html and its figures."""
    from orchestrator.report.html.page import write_report

    click.echo(f"Wrote {write_report(place)}")


@main.command(epilog=_examples("export out --format getdist", "export out --format csv --output samples.csv"))
@_folder
@click.option("--format", "form", required=True, type=click.Choice(["getdist", "arviz", "csv"], case_sensitive=False))
@click.option("--output", type=_PATH, help="The file, or for GetDist the root name. By default it is in DIR.")
def export(place: Path, form: str, output: Path | None) -> None:
    """Write the posterior's samples for other tools."""
    from orchestrator.report.export import export

    for path in export(place, form, output):
        click.echo(f"Wrote {path}")


@main.command(
    epilog=_examples(
        "p1d plt00301 --mean-flux 0.36", "p1d z4.2.h5 --mean-flux 0.3 --T0 12000 --gamma 1.5 --k 0.01,0.05 --ranks 8"
    )
)
@click.argument("snapshot", type=click.Path(exists=True, path_type=Path))
@click.option("--mean-flux", required=True, type=_Number(0, 1, min_open=True, max_open=True))
@click.option("--T0", "T0", type=_POSITIVE, help="Rescale the gas to this temperature at mean density, in K.")
@click.option("--gamma", type=_Number(-10, 10), help="And to this slope: T = T0 Δ^(γ−1).")
@click.option("--keep-scatter", is_flag=True, help="Keep each cell's departure from the fitted relation.")
@click.option("--axis", type=click.Choice(["x", "y", "z", "all"], case_sensitive=False), default="z", show_default=True)
@click.option("--k", metavar="K,K,...", help="Wavenumbers in s/km. By default, all that the box has.")
@click.option("--ranks", type=click.IntRange(1), default=1, show_default=True)
@click.option("--stride", type=click.IntRange(1), default=1, help="Use every n-th skewer.")
@click.option("--memory", type=_POSITIVE, help="The most that a rank may use, in GB.")
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True, help="For each rank.")
@_json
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
    from orchestrator.lya.p1d import flux_power
    from orchestrator.report.terminal import spectrum

    if (T0 is None) != (gamma is None) or (options["keep_scatter"] and T0 is None):
        raise click.UsageError("--T0 and --gamma set the temperature together, and --keep-scatter needs both.")
    try:
        wavenumbers = None if k is None else [_POSITIVE.convert(word, None, None) for word in k.split(",")]
    except click.BadParameter as error:
        raise click.BadParameter(error.message, param_hint="--k") from None
    point = {"mean_flux": mean_flux} | ({} if T0 is None or gamma is None else {"T0": T0, "gamma": gamma})
    result = flux_power(snapshot, point, wavenumbers, **options)
    click.echo(json.dumps(spectrum.p1d_json(result)) if as_json else spectrum.p1d_text(result))


if __name__ == "__main__":
    main(prog_name="fewsim")
