"""What one release makes of each campaign of the corpus: what the program is given, and what is read back.

Run as a script with a release on PYTHONPATH, it prints that as JSON. Each release has a small adapter here.
"""

import json
import sys
from pathlib import Path

POINT = {"a": 0.0234567, "b": 0.7654321, "flux": 0.3}
CHEAP = {"flux": [0.3, 0.6]}
SEED = 12345
OUTPUT = "given.output"  # beside a campaign file: what its program is taken to have written


def points(names):
    count = max([len(CHEAP[name]) for name in names if name in CHEAP], default=1)
    return [[CHEAP[name][row] if name in CHEAP else POINT[name] for name in names] for row in range(count)]


class First:
    """0.1"""

    def __init__(self, file, rules=None):
        from orchestrator.inputs.campaign_file import load_campaign
        from orchestrator.inputs.measurement import read_measurement

        from simkernels.records import Request

        campaign = load_campaign(file)
        self.simulator, self.data, names = campaign.simulator, read_measurement(campaign.data), [*campaign.parameters]
        self.request = Request({}, [dict(zip(names, row, strict=True)) for row in points(names)])
        self.values, self.errors = self.data.values.tolist(), (self.data.covariance.diagonal() ** 0.5).tolist()
        self.said, self.table = [], None
        if self.simulator.kind == "table":
            from orchestrator.inputs.models import read_models

            self.table = read_models(self.simulator.file, names, self.data, self.simulator.outputs).outputs.tolist()

    def stage(self, folder):
        from orchestrator.campaign import command

        command.stage(self.simulator, self.request, folder)
        return command.launch_line(self.simulator, self.request), self.simulator.output

    def read(self, folder):
        from orchestrator.campaign import command

        return command.result(self.simulator, folder, self.data, len(self.request.points)).values


class Second:
    """0.2"""

    def __init__(self, file, rules=None):
        read_campaign, state, simulation, workspace = self.parts()
        setup, notes = read_campaign(file, [f'simulator.rules="{rules}"'] if rules else [])
        self.simulator, self.values, self.errors = setup.settings.simulator, setup.data.values, setup.data.errors
        one = simulation(0, points(setup.settings.inputs), seed=SEED)
        self.task = workspace(state.blank(setup), Path()).task(one)
        self.simulator.request_to_check(self.task)
        self.warnings, self.said = setup.doubts, [*notes, *self.simulator.rehearse(self.task, None)]
        self.table = [row.tolist() for row in setup.catalogues[None].entries] if setup.catalogues else None

    def parts(self):
        from orchestrator.campaign.state import Simulation, State
        from orchestrator.campaign.workspace import Workspace

        from orchestrator.campaign.definition import read_campaign

        return read_campaign, State, Simulation, Workspace

    def stage(self, folder):
        self.simulator.stage(self.task, folder)
        return self.simulator.launch_line(self.task), str(self.simulator._outputs(self.task)[0])

    def read(self, folder):
        result = self.simulator.result(self.task, folder, succeeded=True)
        self.warnings = [*self.warnings, *result.notes]
        return result.values


class Today(Second):
    def parts(self):
        from orchestrator.campaign.definition.definition import read_campaign
        from orchestrator.campaign.journal.state import Simulation, State
        from orchestrator.campaign.running.workspace import Workspace

        return read_campaign, State, Simulation, Workspace


ADAPTERS = {"0.1": First, "0.2": Second}


def probe(adapter, project, label, rules=None):
    """`given` and `read` are absent where the release refuses, and `refusal` says why."""
    from orchestrator.errors import InputError

    found, folder = {}, project / f"run-{label}"
    try:
        release = adapter(project / "campaign.toml", rules)
        read = {"values": release.values, "errors": release.errors, "outputs": release.table}
        if release.table is None:
            folder.mkdir()
            line, output = release.stage(folder)
            found["given"] = {"line": line, "output": output, "files": _contents(folder)}
            (folder / output).write_bytes((project / OUTPUT).read_bytes())
            read["outputs"] = release.read(folder)
        found |= {"read": read, "notes": release.said, "warnings": getattr(release, "warnings", [])}
    except InputError as error:
        found["refusal"] = str(error)
    return found


def _contents(folder):
    own = (path for path in folder.rglob("*") if path.name != "request.json" and not path.name.startswith("."))
    return {
        str(path.relative_to(folder)): f"-> {path.readlink()}" if path.is_symlink() else repr(path.read_bytes())
        for path in own
        if path.is_symlink() or path.is_file()
    }


if __name__ == "__main__":
    import orchestrator

    name, source, corpus = sys.argv[1:]
    assert Path(orchestrator.__file__).is_relative_to(source)
    print(json.dumps({project.name: probe(ADAPTERS[name], project, name) for project in Path(corpus).iterdir()}))
