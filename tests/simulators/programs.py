"""One simulation of a user's program, staged, run and read in this process, without a campaign around it."""

import json
import os
import subprocess

from orchestrator.campaign.definition.settings import load_campaign
from orchestrator.dispatch.launchers import search_path
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.settings.simulator import Task

CAMPAIGN = """
[parameters]
a = {{ min = 0.0, max = 2.0 }}
b = {{ min = 1.0, max = 3.0 }}
{parameters}

[data]
{data}

[simulator]
{simulator}
"""
DATA = "values = [1.0, 2.0]\nerrors = 0.1"


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


class Bench:
    def __init__(self, project, contents=None, parameters="", data=DATA, **keys):
        for name, content in (contents or {}).items():
            (project / name).parent.mkdir(parents=True, exist_ok=True)
            (project / name).write_bytes(content if isinstance(content, bytes) else content.encode())
            if content[:2] == "#!":
                (project / name).chmod(0o755)
        keys = ({"kind": "command", "output": "out"} if "command" in keys else {"kind": "python"}) | keys
        simulator = "\n".join(f"{key} = {toml(value)}" for key, value in keys.items())
        self.file, self.folder = project / "campaign.toml", project / "runs/0000"
        self.file.write_text(CAMPAIGN.format(parameters=parameters, data=data, simulator=simulator))
        self.campaign = load_campaign(self.file)
        # As a resumed campaign has it.
        self.simulator = type(self.campaign).model_validate(self.campaign.model_dump(mode="json")).simulator

    def task(self, points=({"a": 1.0, "b": 2.0},), **more):
        return Task(
            list(points),
            read_dataset([self.campaign.data])[0],
            lambda: None,
            parameters=self.campaign.given(None),
            **more,
        )

    def stage(self, task=None, **point):
        self.folder.mkdir(parents=True, exist_ok=True)
        self.simulator.stage(task or (self.task([point]) if point else self.task()), self.folder)
        return self.folder

    def run(self, task=None):
        """The result. The launch leaves the logs and the exit record that it would under the guard."""
        task = task or self.task()
        line, folder = self.simulator.launch_line(task), self.stage(task)
        with (folder / "stdout").open("w") as stdout, (folder / "stderr").open("w") as stderr:
            variables = os.environ | {"PATH": search_path()}
            code = subprocess.run(line, cwd=folder, stdout=stdout, stderr=stderr, env=variables, timeout=120).returncode
        (folder / "exit.json").write_text(json.dumps({"ending": "exited", "code": code, "began": 0, "seconds": 0}))
        return self.simulator.result(task, folder, succeeded=code == 0)
