"""Small campaigns on the sleeping simulator, driven through the command line as a user would."""

import json
import os
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

from orchestrator.campaign.journal.state import State, read_state
from tests.dispatch import sleeper
from tests.dispatch.cluster import wait_for
from tests.forked import Forked
from tests.project import fewsim

CAMPAIGN = """\
[parameters]
x = {{ min = 0, max = 1 }}
[data]
values = [0.4, 1.16]
errors = [0.05, 0.05]
[simulator]
kind = "python"
function = "sleeper.py:predict"
ranks = {ranks}
retries = 0
[search]
method = "{method}"
max_simulations = {count}
parallel = {parallel}
tolerance = 0
[site]
{site}
"""


@dataclass(frozen=True)
class Sleepers:
    folder: Path
    environment: dict[str, str]

    @classmethod
    def write(cls, folder, environment, *, count=2, ranks=1, parallel=1, method="lhd", site="", **behaviour):
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(sleeper.__file__, folder)
        campaign = cls(folder, environment)
        campaign.file.write_text(CAMPAIGN.format(count=count, ranks=ranks, parallel=parallel, method=method, site=site))
        campaign.behave(**behaviour)
        return campaign

    @property
    def file(self) -> Path:
        return self.folder / "campaign.toml"

    @property
    def out(self) -> Path:
        return self.folder / "campaign.run"

    @property
    def state(self) -> State:
        return read_state(self.out)

    def behave(self, **behaviour) -> None:
        (self.folder / "next.json").write_text(json.dumps(behaviour))
        (self.folder / "next.json").replace(self.folder / "sleeper.json")

    def fewsim(self, name: str, *options: object, code: int = 0) -> str:
        """What a command on this campaign prints. It must exit with `code`, and show no traceback."""
        done = fewsim(name, self.file, *options, expect=code, drawn=False, env=self.environment)
        return done.stdout + done.stderr

    def interrupt_when(self, condition) -> int:
        """The exit code of a run that gets Ctrl-C, which a terminal sends to the whole process group."""
        with Forked(["run", str(self.file)], [self.folder / "run.log"] * 2, drawn=False, env=self.environment) as run:
            try:
                self.await_(condition, "the moment to interrupt")
                os.killpg(run.pid, signal.SIGINT)
                return run.wait(120)
            finally:
                run.kill()

    def status(self) -> dict:
        return json.loads(self.fewsim("status", "--json"))

    def notes(self, event: str) -> list[dict]:
        return sleeper.notes(self.folder, event)

    def logs(self) -> str:
        return "\n".join(log.read_text() for log in sorted(self.out.glob("slurm/*.log")))

    def await_(self, condition, what: str, seconds: float = 240):
        try:
            return wait_for(condition, what, seconds)
        except TimeoutError as error:
            raise AssertionError(f"{error}\n{self.logs()}") from None

    def await_began(self, count: int) -> list[dict]:
        self.await_(lambda: len(self.notes("began")) >= count, f"{count} simulations to begin")
        return self.notes("began")

    def await_finish(self, seconds: float = 240) -> State:
        """The finished state, in which no simulation failed and none that had ended was run again."""

        def over() -> bool:
            state = self.state
            return state.phase in ("finished", "failed") or (
                state.phase == "paused" and state.paused and state.paused.cause == "error"
            )

        self.await_(over, "the campaign to finish", seconds)
        state = self.state
        assert state.phase == "finished", self.logs()
        assert not any(simulation.failures for simulation in state.simulations), self.logs()
        assert sorted(note["x"] for note in self.notes("ended")) == sorted(s.points[0][0] for s in state.simulations)
        return state

    def most_at_once(self) -> int:
        began, ended = ([note["time"] for note in self.notes(event)] for event in ("began", "ended"))
        return max(sum(other <= now for other in began) - sum(other <= now for other in ended) for now in began)
