"""The manual's examples run as they are written, and its references are complete.

Pages with examples of another kind have tests beside their code.
"""

import dataclasses
import inspect
import re
import tomllib

import numpy as np
import pytest

import orchestrator
from orchestrator import load
from orchestrator.campaign.definition.settings import load_campaign
from orchestrator.campaign.journal.encoding import keys
from orchestrator.campaign.journal.events import EVENTS
from orchestrator.campaign.results.result import CampaignResult
from orchestrator.cli import main
from orchestrator.inference import diagnostics, learner
from tests.pages import ROOT, blocks, follow, shell, text
from tests.project import TABLE, Project

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PYTHON, SIMULATORS = "docs/python.md", "docs/simulators.md"


def test_the_commands_for_resuming_and_replaying_run(tmp_path):
    project = Project(tmp_path, simulator=TABLE, budget=5)
    follow("docs/resume-and-replay.md", tmp_path)
    assert [x["state"] for x in project.status()["simulations"]].count("done") == 7
    assert len(load(tmp_path / "again").samples)


def test_the_readmes_commands_run(tmp_path):
    shell(blocks("README.md", "sh")[-1], tmp_path)
    assert load(tmp_path / "out").state == "finished"


def test_the_references_learners_find_their_parameters():
    names = {}
    exec("".join(blocks(PYTHON, "python")), names)
    samples = names["posterior"].samples
    assert (np.abs(samples.mean(axis=0) - [1.7, 0.6]) < 3 * samples.std(axis=0)).all()
    assert names["posterior"].error < 0.05
    assert (names["joint"].names, names["joint"].inputs) == (("size", "rate", "drift"), ("size", "rate"))


def test_the_page_on_simulators_has_python_that_runs(tmp_path):
    plain, noisy, in_situ, coupling, gas = blocks(SIMULATORS, "python")
    script = f"""
import types
{plain}
assert predict({{"slope": 2, "offset": 1}}) == [3, 5, 7]
{noisy}
run = types.SimpleNamespace(seed=1, shared={{}})
assert (abs(predict({{"slope": 2, "offset": 1}}, run) - [3, 5, 7]) < 4 * run.errors).all()
{in_situ}
{coupling}
{gas}
run.shared.clear()
rho = T = vx = vy = vz = np.ones((256, 256, 1))
publish(run, rho, T, vx, vy, vz)
assert run.shared["gas"].blocks[0].density is rho
"""
    (tmp_path / "page.py").write_text(script)
    heat = float(re.search(r"values=\[\[([\d.]+)", shell("python page.py", tmp_path))[1])
    assert heat == pytest.approx(100 * (1 - 1.1 / 1000) ** 1000)


@pytest.mark.parametrize("table", blocks(SIMULATORS, "toml"), ids=lambda table: table.splitlines()[1])
def test_the_page_on_simulators_has_tables_that_load(tmp_path, table):
    plain, _, in_situ, *_ = blocks(SIMULATORS, "python")
    files = {
        "model.py": plain,
        "cooling.py": in_situ,
        "sim": "#!/bin/sh",
        "sim.ini": "{T0}",
        "models.csv": "T0,y\n1,1\n2,2",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "sim").chmod(0o755)
    for name in ("tables", "restart"):
        (tmp_path / name).mkdir()
    rest = "" if table.startswith("[simulator]") else blocks(SIMULATORS, "toml")[0]
    rest += "[parameters]\nT0 = { min = 1, max = 2 }\n[data]\nvalues = [1.0]\nerrors = 0.1\n"
    (tmp_path / "campaign.toml").write_text(table + rest)
    ((name, given),) = tomllib.loads(table).items()
    assert getattr(load_campaign(tmp_path / "campaign.toml"), name).model_fields_set >= given.keys()


def test_the_script_of_several_steps_runs_with_stand_ins_for_its_programs(tmp_path):
    shell("launch() { echo Cd $@; }; FEWSIM_LAUNCH=launch\n" + blocks(SIMULATORS, "sh")[0], tmp_path)
    assert (tmp_path / "forces.dat").read_text() == "Cd solver -parallel\n"


def signature(function):
    """As the reference writes it: without types, and without self."""
    parameters = inspect.signature(function).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return f"`{function.__name__}{inspect.Signature(plain)}`"


def test_the_python_reference_has_every_public_name_with_its_arguments():
    page = text(PYTHON)
    measures = [x for x in vars(diagnostics).values() if inspect.isfunction(x) and x.__module__ == diagnostics.__name__]
    for function in (orchestrator.run, orchestrator.load, orchestrator.Learner, learner.Trial, *measures):
        assert signature(function) in page
    assert all(f"### `{name}" in page for name in (*orchestrator.__all__, *learner.__all__))
    for kind in (orchestrator.Learner, CampaignResult):
        for name, member in vars(kind).items():
            if not name.startswith("_") and name != "broken_rules":  # which is replay's own
                assert (signature(member) if callable(member) else f"`{name}`") in page
    for kind in (learner.Posterior, learner.Decision, learner.Advice, learner.LeftOut):
        section = page.split(f"### `{kind.__name__}`")[1].split("\n#")[0]
        assert all(f"`{field.name}`" in section for field in dataclasses.fields(kind))


def test_the_page_of_commands_has_every_command_and_option():
    page = text("docs/commands.md")
    for name, command in main.commands.items():
        assert re.search(rf"(?m)^\| `{name} ", page), name
        assert all(f"`{flag}" in page for option in command.params for flag in option.opts if flag[0] == "-"), name


def test_the_journals_page_has_every_event_with_its_keys():
    rows = dict(re.findall(r"^\| `(\w+)` \| (`.*?) \|", text("docs/journal.md"), re.MULTILINE))
    for name, kind in EVENTS.items():
        assert set(re.findall(r"`(\w+)`", rows[name])) == set(keys(kind)) - {"time"}, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(target))
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (file, anchor)
