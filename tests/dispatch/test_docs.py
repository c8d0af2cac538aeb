"""The examples of docs/slurm.md."""

import re
import shlex
import tomllib

import pytest

from orchestrator.dispatch.slurm.script import job_script
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.dispatch.slurm.sizing import size_job
from orchestrator.dispatch.slurm.steps import Demand, step_launcher
from orchestrator.settings.site import Site
from tests.pages import blocks, text
from tests.project import fewsim

pytestmark = pytest.mark.usefixtures("no_job")

PAGE = "docs/slurm.md"


def test_the_walk_through_reaches_a_script_for_the_debug_queue(tmp_path):
    for line in re.findall(r"^\$ fewsim (init .*|.* --dry-run)$", text(PAGE), re.MULTILINE):
        done = fewsim(*shlex.split(line), cwd=tmp_path)
    assert {"--account=m1234", "--qos=debug", "--constraint=cpu", "--time=00:30:00"} <= set(done.stdout.split())


def test_the_site_tables_are_valid_and_the_first_is_sized_as_the_page_says():
    tables = [tomllib.loads(block) for block in blocks(PAGE, "toml")]
    site, *_ = [resolve_site(Site(**table["site"])) for table in tables]
    demand = Demand(tables[0]["simulator"]["ranks"], tables[0]["search"]["parallel"])
    size = size_job(site, demand)
    nodes, line = re.search(r"asks for (\d+) nodes.*?`(srun .*?)`", text(PAGE), re.DOTALL).groups()
    assert f"--nodes={nodes}" in size.options
    assert step_launcher(site, size.steps[0])[: len(line.split())] == line.split()


@pytest.mark.xdist_group("slurm")
@pytest.mark.parametrize("name", ["generic", "perlmutter-cpu"])
def test_slurm_can_give_the_memory_that_the_page_says_to_ask_for(cluster, tmp_path, name):
    (option,) = re.findall(r'sbatch_options = \["(--mem[^"]*)"\]', text(PAGE))
    site = resolve_site(Site(name=name, partition="nersc", sbatch_options=[option]))
    script = job_script(site, size_job(site, Demand(128, 1)), tmp_path, "true", [])
    answer = cluster.run("sbatch", "--test-only", input=script)
    assert answer.returncode == 0, answer.stderr


def test_the_script_for_scrontab_sets_up_its_own_environment():
    (script,) = blocks(PAGE, "bash")
    assert script.index("module load") < script.index("conda activate") < script.index("fewsim run")
