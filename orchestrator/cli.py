"""The `fewsim` command: arguments in, messages and exit codes out. Commands import what they need as they run."""

import atexit
import errno
import gc
import json
import sys
from pathlib import Path
from typing import Any

import click

import orchestrator
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.field import FIELD
from orchestrator.options import json_option, usage

FAILED, BAD_INPUT, PAUSED = 1, 2, 75
NEW_OBJECTS = 100_000  # between two searches for garbage; Python's own limit is 700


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
            if stop.planned:
                code = 0  # or Slurm would record the job as failed
        except KeyboardInterrupt:
            code, message = 130, "Interrupted."
        except BrokenPipeError:
            raise
        except OSError as error:
            code, message = BAD_INPUT, f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                written = f" {error.filename}" if error.filename else ""
                message = f"Cannot write{written}: {error.strerror}. Make room, and give the same command again."
                if ctx.invoked_subcommand == "run":
                    code, message = PAUSED, f"Paused. {message}"
            elif ctx.invoked_subcommand == "run" and error.errno in (errno.EIO, errno.ESTALE):
                code, message = PAUSED, f"Paused. The file system failed: {message} Run it again to continue."
        click.echo(message, err=True)
        ctx.exit(code)


_PATH = click.Path(path_type=Path)

_campaign = click.argument("source", metavar="[FILE]", type=_PATH, default=".")
_folder = click.argument("place", metavar="[DIR]", type=_PATH, default=".")
_dir = click.option("--dir", "directory", type=_PATH, help="The campaign folder. For x.toml the default is x.run.")
_set = click.option("--set", "overrides", metavar="KEY=VALUE", multiple=True, help="Override a key of the file.")


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=usage("init demo my-demo", "run my-demo/campaign.toml --dir out", "status out"),
)
@click.version_option(orchestrator.__version__, prog_name="fewsim")
def main() -> None:
    """Find the posterior of an expensive simulator's parameters from few simulations.

    Exit codes: 0 done, 1 the campaign failed or its replay disagrees, 2 bad input, 75 paused and resumable.
    """
    # Imports make many objects and no garbage. Looking for it, then and at exit, takes up to a fifth of a command.
    gc.set_threshold(NEW_OBJECTS)
    atexit.register(gc.freeze)


@main.command(epilog=usage("init demo", "init nyx my-campaign"))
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


@main.command(epilog=usage("check campaign.toml", "check campaign.toml --json"))
@_campaign
@_set
@json_option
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


@main.command("try", epilog=usage("try campaign.toml --dir out"))
@_campaign
@_dir
@_set
def try_one(source: Path, directory: Path | None, overrides: tuple[str, ...]) -> None:
    """Run one simulation, and show its outputs beside the data.

    It is the one that the campaign would run next, and `fewsim run` with the same --dir keeps its result.
    """
    from orchestrator import api

    api.try_one(source, directory, overrides)


@main.command(epilog=usage("run campaign.toml --dir out", "run out --set search.max_simulations=40"))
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
    epilog=usage(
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


@main.command(hidden=True, epilog=usage("job out 12"))
@click.argument("place", metavar="DIR", type=_PATH)
@click.argument("number", metavar="ID", type=click.IntRange(0))
def job(place: Path, number: int) -> None:
    """Run a simulation in the job that was submitted for it, and carry the campaign on."""
    from orchestrator import api
    from orchestrator.campaign.journal import journal

    api.run_job(journal.locate(place).parent, number)


@main.command(epilog=usage("approve out", "approve out 12 13"))
@click.argument("place", metavar="DIR", type=_PATH)
@click.argument("numbers", metavar="[ID]...", type=click.IntRange(0), nargs=-1)
def approve(place: Path, numbers: tuple[int, ...]) -> None:
    """Let proposed simulations run: these, or all that wait.

    Under Slurm this submits them, and returns at once.
    """
    from orchestrator.jobs import verdicts

    click.echo(verdicts.give(place, numbers, approved=True))


@main.command(epilog=usage("reject out 12"))
@click.argument("place", metavar="DIR", type=_PATH)
@click.argument("numbers", metavar="ID...", type=click.IntRange(0), nargs=-1, required=True)
def reject(place: Path, numbers: tuple[int, ...]) -> None:
    """Turn proposed simulations down.

    They use none of the budget, and the search proposes others elsewhere.
    """
    from orchestrator.jobs import verdicts

    click.echo(verdicts.give(place, numbers, approved=False))


@main.command(epilog=usage("ask campaign.toml --dir out -n 5", "ask out --json"))
@_campaign
@_dir
@click.option(
    "-n", "count", metavar="N", type=click.IntRange(1), help="How many to have open; search.parallel if not given."
)
@_set
@json_option
def ask(source: Path, directory: Path | None, count: int | None, overrides: tuple[str, ...], as_json: bool) -> None:
    """Get the next simulations, to run them elsewhere.

    With kind = "manual" they are recorded and their folders are filled, and asking again repeats those still open.
    For any other kind this only advises which runs would help most.
    """
    from orchestrator.campaign.running import manual
    from orchestrator.report.terminal import asking, live

    found = manual.ask(source, directory, count, overrides)
    if not as_json:
        asking.show_asking(found)
        return
    if found.state.phase == "finished" and not found.advice:
        live.fresh_report(found.state, found.directory)
    click.echo(json.dumps(asking.ask_json(found)))


@main.command(epilog=usage("tell out 12 pk.txt", "tell out 13 --failed"))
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


@main.command(epilog=usage("status out", "status out --watch"))
@_folder
@json_option
@click.option("--watch", is_flag=True, help="Keep the view up to date until the campaign ends.")
def status(place: Path, as_json: bool, watch: bool) -> None:
    """Show a campaign's progress."""
    from orchestrator.report.terminal import status

    if as_json and watch:
        raise click.UsageError("--json prints one object, so it does not go with --watch.")
    if as_json:
        click.echo(json.dumps(status.status_json(place)))
    else:
        (status.watch if watch else status.show_status)(place)


@main.command(epilog=usage("stop out", "stop out --now"))
@_folder
@click.option("--now", is_flag=True, help="Do not wait for the running simulations.")
def stop(place: Path, now: bool) -> None:
    """Pause a campaign once its running simulations have finished."""
    from orchestrator.campaign.journal import journal
    from orchestrator.campaign.running.control import request_stop
    from orchestrator.jobs import chain

    directory = journal.locate(place).parent
    if chain.has_own_jobs(directory):
        from orchestrator.jobs import steering

        click.echo(steering.stop(directory, now))
        return
    told = request_stop(directory, now)
    click.echo(" ".join(filter(None, [told, chain.cancel(directory, now)])) or "The campaign is not running.")


@main.command(epilog=usage("replay out", "replay journal.jsonl --until 8"))
@click.argument("place", metavar="[DIR_OR_JOURNAL]", type=_PATH, default=".")
@json_option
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


@main.command(epilog=usage("report out"))
@_folder
def report(place: Path) -> None:
    """Write report.html and its figures."""
    from orchestrator.report.html.page import write_report

    click.echo(f"Wrote {write_report(place)}")


@main.command(epilog=usage("export out --format getdist", "export out --format csv --output samples.csv"))
@_folder
@click.option("--format", "form", required=True, type=click.Choice(["getdist", "arviz", "csv"], case_sensitive=False))
@click.option("--output", type=_PATH, help="The file, or for GetDist the root name. By default it is in DIR.")
def export(place: Path, form: str, output: Path | None) -> None:
    """Write the posterior's samples for other tools."""
    from orchestrator.report.export import export

    for path in export(place, form, output):
        click.echo(f"Wrote {path}")


for command in FIELD.commands:
    main.add_command(command)

if __name__ == "__main__":
    main(prog_name="fewsim")
