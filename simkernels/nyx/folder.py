"""A simulation's folder across attempts: what is put there, where Nyx restarts, and what is cleared away."""

import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from simkernels.lya.epochs import Epoch
from simkernels.nyx import outputs
from simkernels.nyx.outputs import Output
from simkernels.nyx.recipe import INPUTS, Recipe
from simkernels.records import SimulationError, retry

FINISHED = "nyx.finished"  # Nyx ended well, so only the analysis may be left to do
STOP = "dump_and_stop"  # asks Nyx to write a checkpoint and end
SAVE = "dump_and_continue"  # and to write one and go on
ASIDE = ".aside"  # ends the name of a checkpoint that is not to be used now, but may be sound


@dataclass(frozen=True)
class Folder:
    path: Path
    recipe: Recipe

    def prepare(self) -> None:
        """Put Nyx's inputs in place, and discard what an earlier attempt left half written."""
        shutil.copyfile(self.recipe.inputs, self.path / INPUTS)
        (self.path / STOP).unlink(missing_ok=True)
        for name, target in self.recipe.files.items():
            link = self.path / name
            if link.is_symlink():
                link.unlink()
            elif link.exists():
                raise SimulationError(f"simulator.files: the simulation's folder has its own {name}. Rename {target}.")
            link.symlink_to(target)
        self.discard_unfinished()

    def discard_unfinished(self) -> None:
        for path in self.path.iterdir():
            if re.fullmatch(r"(plt|chk)\d+\.(temp|old)\b.*", path.name) and not path.is_symlink():
                shutil.rmtree(path)

    def plotfiles(self) -> list[Output]:
        return outputs.find(self.path, "plt")

    def checkpoints(self) -> list[Output]:
        return outputs.find(self.path, "chk")

    def aside(self) -> list[Output]:
        return outputs.find(self.path, "chk", ASIDE)

    def set_aside(self, checkpoint: Output) -> None:
        self.remove([one for one in self.aside() if one.step == checkpoint.step])  # Nyx has written that step again
        retry(partial(checkpoint.path.rename, checkpoint.path.with_suffix(ASIDE)))

    def bring_back(self) -> None:
        """Give the checkpoints that were set aside another chance."""
        for one in self.aside():
            if not retry(one.path.with_suffix("").exists):
                retry(partial(one.path.rename, one.path.with_suffix("")))

    def plotfile_at(self, epoch: Epoch) -> Output | None:
        """If there is a whole one."""
        return max((x for x in self.plotfiles() if epoch.is_at(x.redshift) and outputs.is_whole(x.path)), default=None)

    def is_writing_needlessly(self) -> bool:
        """Whether Nyx has a checkpoint, and is writing a plotfile of the same step that was not asked for."""
        with suppress(OSError):
            for newest in self.checkpoints()[-1:]:
                plotfile = self.path / f"{newest.path.name.replace('chk', 'plt')}.temp"
                return plotfile.exists() and not self.recipe.plots_at(newest.step, newest.redshift)
        return False

    def mark_finished(self) -> None:
        retry((self.path / FINISHED).touch)

    def has_finished(self) -> bool:
        return retry((self.path / FINISHED).exists)

    def rewind(self, pending: Epoch) -> Output | None:
        """The last whole checkpoint before the first redshift that is pending. Nyx will write later outputs again."""
        retry(partial((self.path / FINISHED).unlink, missing_ok=True))
        start = None
        for checkpoint in reversed(self.checkpoints()):
            if not outputs.is_whole(checkpoint.path):
                self.remove([checkpoint])
            elif not _precedes(checkpoint, pending):
                self.set_aside(checkpoint)
            else:
                start = checkpoint
                break
        self.remove([one for one in self.plotfiles() if start is None or one.step > start.step])
        return start

    def prune_checkpoints(self, pending: Epoch) -> None:
        """Keep two, in case the newer is damaged, and the last from which the redshift that is pending can be had."""
        checkpoints = self.checkpoints()
        needed = max((one for one in checkpoints if _precedes(one, pending)), default=None)
        overtaken = [one for one in self.aside() if checkpoints and one.step <= checkpoints[-1].step]
        outdated = [one for one in checkpoints[:-2] if one != needed] + overtaken
        if outdated and outputs.is_whole(checkpoints[-1].path):  # under a full quota, none of the new ones is
            self.remove(outdated)

    def remove(self, discarded: list[Output]) -> None:
        for output in discarded:
            # Renamed first, so that an interruption leaves nothing that looks whole.
            old = retry(partial(output.path.rename, output.path.with_suffix(".old")))
            retry(partial(shutil.rmtree, old))


def _precedes(output: Output, epoch: Epoch) -> bool:
    return output.redshift > (epoch.redshift or 0) and not epoch.is_at(output.redshift)
