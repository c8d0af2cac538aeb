"""One simulation with Nyx. The driver is serial: it starts Nyx and the analyses as MPI jobs, and judges how they end.

It is the parent of a Nyx hosted in memory too, since only a parent outlives an `MPI_Abort` to say what went wrong.
"""

import math
import signal
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from simkernels import records
from simkernels.lya.epochs import EpochResults
from simkernels.nyx import logs
from simkernels.nyx.check import check, executable
from simkernels.nyx.folder import SAVE, STOP, Folder
from simkernels.nyx.launching import DEAF_TO_TERM, MAILBOX, RANKS, Job, launch, say
from simkernels.nyx.outputs import Output
from simkernels.nyx.recipe import Recipe
from simkernels.nyx.rehearsal import PLOTTING_KEYS, STARTING_KEYS, never_read, rehearse
from simkernels.records import Failure, Request, Result, SimulationError, retry

SHORTEST_PAUSE, LONGEST_PAUSE = 0.25, 30.0  # seconds between two looks at a running Nyx
NOTICE = 1.0  # seconds within which a warning is acted on

T = TypeVar("T")


class _Crash(SimulationError):
    """Nyx exited with an error."""

    def __init__(self, nyx: Job) -> None:
        failure = nyx.failure("Nyx")
        super().__init__(str(failure), machine=failure.machine)
        self.stdout, self.stderr = nyx.read("stdout"), nyx.read("stderr")


class Driver:
    def __init__(self, request: Request, path: Path) -> None:
        self.request = request
        self.recipe = Recipe.of(request)
        self.folder = Folder(path, self.recipe)
        self.mailbox = path / MAILBOX
        self.keep_plotfiles = request.simulator.get("keep_plotfiles", True)
        self.results = EpochResults(request, path, EpochResults.kept(path))
        self.last = self.results.epochs[-1]  # held back until Nyx has listed the keys that it never read
        self.warned = False
        self.asked = time.monotonic()  # for the last checkpoint

    def run(self) -> None:
        retry(self.folder.prepare)
        self.folder.bring_back()
        signal.signal(signal.SIGTERM, self._on_warning)
        try:
            self._simulate()
        except SimulationError:
            if not self.warned:
                raise
            with suppress(OSError):
                self.folder.discard_unfinished()
            raise SystemExit(128 + signal.SIGTERM) from None  # it was cut short, which is no failure

    def _on_warning(self, *_: object) -> None:
        """The launcher would die with us, so we stay until it ends. Nyx is asked for a last checkpoint."""
        self.warned = True
        with suppress(OSError):
            (self.folder.path / STOP).touch()

    def _launch(self, command: list[str], cwd: Path, log: Path) -> AbstractContextManager[Job]:
        if self.warned:
            raise SimulationError("There is no time left.")
        return launch(command, cwd, log)

    def _launch_nyx(self, program: list[str], cwd: Path) -> AbstractContextManager[Job]:
        command = [*self.request.launcher, *(DEAF_TO_TERM if self.recipe.grace else []), *program]
        return self._launch(command, cwd, self.folder.path / "nyx")

    def _simulate(self) -> None:
        if not self.folder.checkpoints():  # the check may have run where Nyx cannot
            rehearse(self.request, self.folder.path, patience=120)
        for record in records.read(self.mailbox):  # an earlier attempt may have died before it passed them on
            if isinstance(record, Result) and record.partial:
                self._pass_on(record)
        self._catch_up()
        self.results.add(self.last, self._resume(self._in_memory) if self.recipe.in_memory else self._by_plotfile())
        records.append(self.folder.path, self.results.answer())
        self.folder.remove(self.folder.checkpoints() + self.folder.aside())
        self.folder.remove([] if self.keep_plotfiles else self.folder.plotfiles())

    def _resume(self, run: Callable[[Output | None], T]) -> T:
        """Run Nyx from the last checkpoint that it can read.

        An abort during a restart proves nothing against the checkpoint. If Nyx does no better without it, it is sound.
        """
        doubted = None
        while True:
            start = self.folder.rewind(self.results.pending[0])
            try:
                return run(start)
            except _Crash as crash:
                if logs.took_a_step(crash.stdout):
                    raise
                restarting = start if logs.aborted_while_restarting(crash.stdout, crash.stderr) else None
                unopened = logs.unopened_file(crash.stderr)
                missing = unopened and not retry((self.folder.path / unopened).exists)
                if restarting and not crash.machine and (missing or not (unopened or doubted)):
                    say(f"{crash}. {restarting.path.name} is set aside.", stream=2)
                    self.folder.set_aside(restarting)
                    doubted = doubted if missing else restarting
                    continue
                if not (restarting or doubted):
                    raise
                self.folder.bring_back()
                kept = "Its checkpoints are kept. If this recurs on other nodes, they may be damaged: move them away."
                raise SimulationError(f"{crash}. {kept}", machine=True) from None

    def _pass_on(self, result: Result) -> None:
        """Give the coordinator a result that shows progress, or one that settles an earlier redshift."""
        if not result.partial:
            with suppress(OSError):
                records.append(self.folder.path, result)
        elif (epoch := self.results.epoch_of(result)) and epoch is not self.last:
            self.results.add(epoch, result)

    def _catch_up(self) -> None:
        """Analyse the plotfiles of earlier redshifts that are still pending."""
        for epoch in self.results.pending[:-1]:
            if plotfile := self.folder.plotfile_at(epoch):
                self.results.add(epoch, self._analyse(plotfile, self.request.launcher))

    def _by_plotfile(self) -> Result:
        only_analysis_left = self.folder.has_finished() and self.results.pending == [self.last]
        if not (only_analysis_left and self.folder.plotfile_at(self.last)):
            self._resume(self._run_executable)
        if not (final := self.folder.plotfile_at(self.last)):
            raise SimulationError("Nyx's last plotfile is truncated. Check the quota of the file system.")
        return self._analyse(final, self.request.launcher)

    def _run_executable(self, start: Output | None) -> None:
        seen, reached = start.step if start else 0, None  # step 0 is the initial conditions
        command = [str(executable(self.request)), *self._arguments(start)]

        def analyse_new_plotfiles() -> None:
            nonlocal seen, reached
            for plotfile in self.folder.plotfiles():
                if plotfile.step > seen:
                    seen, reached = plotfile.step, plotfile.redshift
                    if self.warned and not self.recipe.plots_at(plotfile.step, plotfile.redshift):
                        self.folder.remove([plotfile])  # Nyx writes one wherever it is stopped
                    elif not self.last.is_at(plotfile.redshift):
                        self._analyse_beside_nyx(plotfile)

        with self._launch_nyx(command, self.folder.path) as nyx:
            self._watch(nyx, analyse_new_plotfiles)
        self._verify_ending(nyx, start, reached)
        self.folder.mark_finished()
        self._catch_up()
        self._verify_earlier_redshifts()

    def _analyse_beside_nyx(self, plotfile: Output) -> None:
        """A failure here is not worth the run. A plotfile that the data need is kept, and tried again at the end."""
        epoch = next((epoch for epoch in self.results.epochs if epoch.is_at(plotfile.redshift)), None)
        if not epoch or epoch in self.results.pending:
            try:
                launcher = self.request.side_launcher or self.request.launcher
                self._pass_on(self._analyse(plotfile, launcher, meanwhile=self._ask_for_checkpoint))
            except (SimulationError, OSError) as error:
                say(f"{plotfile.path.name} was not analysed: {error}", stream=2)
        if not self.keep_plotfiles and epoch not in self.results.pending:
            with suppress(OSError):  # the end of the simulation clears away what is left
                self.folder.remove([plotfile])

    def _analyse(self, plotfile: Output, launcher: list[str], meanwhile: Callable[[], None] = lambda: None) -> Result:
        self._post(snapshot=str(plotfile.path))
        with self._launch([*launcher, *RANKS], self.mailbox, self.mailbox / "analysis") as job:
            while not job.ends_within(NOTICE):
                meanwhile()
        for record in records.read(self.mailbox):
            return _result(record)
        raise job.failure(f"The analysis of {plotfile.path.name}")

    def _in_memory(self, start: Output | None) -> Result:
        finished = [epoch.redshift for epoch in self.results.epochs if epoch not in self.results.pending]
        self._post(executable=str(executable(self.request)), arguments=self._arguments(start), finished=finished)
        relayed, answer = 0, None

        def relay_new_results() -> None:
            nonlocal relayed, answer
            for result in map(_result, records.read(self.mailbox)[relayed:]):
                self._pass_on(result)
                relayed += 1
                if self.last.is_at(result.redshift):
                    answer = result

        with self._launch_nyx(RANKS, self.mailbox) as nyx:
            self._watch(nyx, relay_new_results)
        self._verify_ending(nyx, start, answer.redshift if answer else None)
        self._verify_earlier_redshifts()
        assert answer is not None
        return answer

    def _arguments(self, start: Output | None) -> list[str]:
        if start:
            say(f"Restarting from {start.path.name}, at z = {start.redshift:.4g}.")
        return self.recipe.arguments(Path(start.path.name) if start else None)

    def _post(self, **task: Any) -> None:
        """Leave a request in the mailbox for `simkernels.nyx.ranks`, and clear away the last one's results."""
        retry(partial(self.mailbox.mkdir, exist_ok=True))
        retry(partial((self.mailbox / records.RESULTS).unlink, missing_ok=True))
        replace(self.request, simulator=self.request.simulator | task).write(self.mailbox)

    def _watch(self, nyx: Job, look: Callable[[], None]) -> None:
        """Look after the checkpoints while Nyx runs, and `look` now and then. Only the look after its end must work.

        A shared file system charges for every call, so looks grow rarer, and stop while the folder stays as it is.
        """
        began = self.asked = time.monotonic()
        interval, pause = self.recipe.checkpoint_interval or math.inf, SHORTEST_PAUSE
        marks: list[object] = []  # how the folder stood at the last two looks, since its times may be whole seconds
        while not self._ends_within(nyx, pause):
            self._ask_for_checkpoint()
            with suppress(OSError):
                mark = self.folder.path.stat().st_mtime_ns, self.recipe.in_memory and self._mail_size()
                if pause < 2 or marks != [mark, mark]:
                    with suppress(OSError):
                        self.folder.prune_checkpoints(self.results.pending[0])
                    look()
                    marks = [*marks[-1:], mark]
            pause = max(min((time.monotonic() - began) / 20, LONGEST_PAUSE, interval / 4), SHORTEST_PAUSE)
        with suppress(OSError):
            self.folder.prune_checkpoints(self.results.pending[0])
        look()

    def _ask_for_checkpoint(self) -> None:
        """If one is due."""
        if time.monotonic() - self.asked > (self.recipe.checkpoint_interval or math.inf):
            with suppress(OSError):
                (self.folder.path / SAVE).touch()
                self.asked = time.monotonic()

    def _ends_within(self, nyx: Job, seconds: float) -> bool:
        """Wait for Nyx. Once it has its last checkpoint, it is not left to write a plotfile that nobody wants."""
        end = time.monotonic() + seconds
        while not nyx.ends_within(min(NOTICE, seconds)):
            if self.warned and self.folder.is_writing_needlessly():
                raise SimulationError("Nyx has stopped.")
            if time.monotonic() >= end:
                return False
        return True

    def _mail_size(self) -> int:
        try:
            return (self.mailbox / records.RESULTS).stat().st_size
        except FileNotFoundError:
            return 0

    def _verify_ending(self, nyx: Job, start: Output | None, reached: float | None) -> None:
        """Raise unless Nyx did what it was asked, which exit code 0 does not prove."""
        if nyx.process.returncode != 0:
            raise _Crash(nyx)
        stdout = nyx.read("stdout")
        excused = (STARTING_KEYS if start else ()) + (PLOTTING_KEYS if self.recipe.in_memory else ())
        unread = [
            key for key in logs.unused_keys(stdout) if key in self.recipe.overrides and not key.startswith(excused)
        ]
        if unread:
            raise never_read(unread)
        if not self.last.is_at(reached):
            # Nyx writes a plotfile and a checkpoint wherever it ends, unless they are switched off.
            last = max(self.folder.checkpoints(), default=None)
            known = [z for z in (reached, last and last.redshift) if z is not None]
            place = f" at z = {min(known):.5g}," if known else ""
            raise SimulationError(
                f"Nyx exited with code 0{place} without an output at the data's redshift, {self.recipe.redshift:g}. "
                "It stops early for max_step, stop_time, nyx.dt_cutoff, or a file named dump_and_stop or stop_run."
            )

    def _verify_earlier_redshifts(self) -> None:
        if passed := self.results.pending[:-1]:
            raise SimulationError(
                f"Nyx passed the data's redshift {passed[0].redshift:g} without an output there. "
                "It cannot land on one with nyx.fixed_dt or nyx.dt_binpow, or from a checkpoint that is later."
            )


def _result(record: Result | Failure) -> Result:
    if isinstance(record, Failure):
        raise SimulationError(record.message, record.fatal, record.machine)
    return record


def main() -> int:
    folder = Path.cwd()
    try:
        request = Request.read(folder)
        retry(partial(check, request))
        retry(partial(Driver, request, folder)).run()
    except SimulationError as error:
        failure = Failure(str(error), error.fatal, error.machine)
    except OSError as error:
        failure = Failure(str(error), machine=error.errno in records.TRANSIENT)
    else:
        return 0
    records.append(folder, failure)
    print(failure.message, file=sys.stderr)
    return 1
