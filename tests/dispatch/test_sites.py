"""Site profiles, the size of a job, and its script."""

import re
import subprocess

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pydantic import ValidationError

from orchestrator.dispatch.slurm.job_files import job_name
from orchestrator.dispatch.slurm.script import job_script
from orchestrator.dispatch.slurm.sites import remarks_on, resolve_site, site_overrides
from orchestrator.dispatch.slurm.sizing import size_job
from orchestrator.dispatch.slurm.steps import Demand, step_launcher
from orchestrator.errors import InputError
from orchestrator.settings.site import Site, shipped_sites
from tests.dispatch.campaigns import Sleepers

pytestmark = pytest.mark.usefixtures("no_job")


def site(name, **keys):
    return resolve_site(Site(name=name, **keys))


@pytest.mark.parametrize(
    ("name", "keys", "ranks", "parallel", "job", "step"),
    [
        # The values of -c are those of NERSC's example scripts with as many ranks on a node.
        ("perlmutter-cpu", {}, 256, 1, "--nodes=2 --exclusive", "--nodes=2 --ntasks=256 --cpus-per-task=2"),
        ("perlmutter-cpu", {}, 176, 4, "--nodes=8 --exclusive", "--nodes=2 --ntasks=176 --cpus-per-task=2"),
        ("perlmutter-cpu", {"nodes": 7}, 28, 1, "--nodes=7 --exclusive", "--nodes=7 --ntasks=28 --cpus-per-task=64"),
        ("perlmutter-cpu", {}, 32, 2, "--nodes=1 --exclusive", "--nodes=1 --ntasks=32 --cpus-per-task=4"),
        ("perlmutter-cpu", {}, 1, 4, "--nodes=2 --exclusive", "--nodes=1 --ntasks=1 --cpus-per-task=128"),
        ("perlmutter-cpu", {"qos": "shared"}, 2, 1, "--nodes=1 --ntasks=2 --cpus-per-task=2", "--cpus-per-task=2"),
        ("perlmutter-gpu", {}, 8, 1, "--nodes=2 --exclusive --gpus-per-node=4", "--ntasks=8 --cpus-per-task=32"),
        ("perlmutter-gpu", {"qos": "shared"}, 1, 1, "--cpus-per-task=32 --gpus-per-node=1", "--gpus-per-node=1"),
        ("cori-haswell", {}, 12, 1, "--nodes=1 --exclusive", "--ntasks=12 --cpus-per-task=4"),
        ("cori-knl", {}, 64, 1, "--nodes=1 --exclusive", "--ntasks=64 --cpus-per-task=4"),
    ],
)
def test_jobs_and_steps_are_sized_as_nersc_documents(name, keys, ranks, parallel, job, step):
    size = size_job(chosen := site(name, **keys), Demand(ranks, parallel))
    line = " ".join(step_launcher(chosen, size.steps[0]))
    assert job in " ".join(size.options)
    assert f"{step} " in line
    assert "--cpu-bind=cores" in line
    assert len(size.steps) == parallel


@given(
    st.sampled_from(["perlmutter-cpu", "perlmutter-gpu", "cori-knl"]),
    st.integers(1, 12) | st.integers(1, 600),
    st.integers(1, 12),
    st.none() | st.integers(1, 20),
    st.integers(1, 2),
)
def test_whole_nodes_are_never_overbooked(name, ranks, parallel, nodes, alongside):
    chosen = site(name, nodes=nodes)
    assume(nodes is None or ranks <= nodes * (chosen.gpus_per_node or chosen.cores_per_node))
    size = size_job(chosen, Demand(ranks, parallel, alongside))
    for node in range(int(size.options[0].removeprefix("--nodes="))):
        here = [(step, step.ranks[step.nodes.index(node)]) for step in size.steps if node in step.nodes]
        assert sum(count * step.cpus for step, count in here) <= chosen.cores_per_node * chosen.threads_per_core
        assert sum(step.gpus or 0 for step, _ in here) <= (chosen.gpus_per_node or 0)
        assert len(here) * alongside <= (chosen.steps_per_node or 1000)
    assert all(sum(step.ranks) == ranks and step.cpus for step in size.steps)
    assert nodes or len(size.steps) == parallel


@pytest.mark.parametrize(
    ("name", "keys", "ranks", "parallel", "message"),
    [
        ("perlmutter-cpu", {"time": "2-01:00:00"}, 1, 1, "allows 48:00:00"),
        ("perlmutter-cpu", {"qos": "debug", "time": 31}, 1, 1, "allows 00:30:00"),
        ("perlmutter-cpu", {"qos": "preempt", "time": 60}, 1, 1, "below 02:00:00"),
        ("perlmutter-cpu", {"qos": "debug", "nodes": 9}, 1, 1, "site.nodes is 9"),
        ("perlmutter-cpu", {"qos": "debug"}, 1025, 1, "takes 9 nodes"),
        ("perlmutter-cpu", {"qos": "debug"}, 384, 3, "site.nodes = 6"),
        ("perlmutter-cpu", {"qos": "shared"}, 65, 1, "room for 64"),
        ("perlmutter-cpu", {"nodes": 1}, 129, 1, "room for only 128"),
        ("perlmutter-cpu", {"gpus_per_rank": 1}, 1, 1, "no GPUs"),
        ("perlmutter-cpu", {"cores_per_rank": 129}, 1, 1, "can hold one rank"),
        ("perlmutter-cpu", {"time": 5, "warning": 300}, 1, 1, "no time to work"),
        ("perlmutter-cpu", {"mode": "local"}, 64, 3, "need 192 cores at once and a node has 128"),
        ("perlmutter-gpu", {"nodes": 1}, 5, 1, "room for only 4"),
        ("perlmutter-gpu", {"qos": "shared"}, 3, 1, "room for 2"),
    ],
)
def test_a_request_beyond_the_site_is_refused(name, keys, ranks, parallel, message):
    with pytest.raises(InputError, match=message):
        size_job(site(name, **keys), Demand(ranks, parallel))


@pytest.mark.parametrize(
    ("name", "keys", "demands", "options"),
    [
        ("perlmutter-cpu", {}, [Demand(4, 4), Demand(256, 4)], "--nodes=3 "),
        ("perlmutter-cpu", {}, [Demand(8, 3), Demand(100, 3)], "--nodes=1 "),
        ("perlmutter-cpu", {}, [Demand(4, 2, nodes=2)], "--nodes=4 "),
        ("perlmutter-gpu", {}, [Demand(1, 3), Demand(2, 3)], "--nodes=1 "),
        ("perlmutter-cpu", {"qos": "shared"}, [Demand(1, 3), Demand(4, 3)], "--ntasks=6 "),
        ("generic", {}, [Demand(1, 4), Demand(4, 4)], "--ntasks=7 "),
        ("generic", {}, [Demand(4, 2, nodes=2)], "--nodes=4 --ntasks-per-node=2 --ntasks=8 "),
    ],
)
def test_a_job_holds_one_of_the_largest_simulations_and_small_ones_in_the_other_slots(name, keys, demands, options):
    size = size_job(site(name, **keys), demands)
    assert options in " ".join(size.options)
    assert [step.demand for step in size.steps] == [demands[-1], *[demands[0]] * (demands[0].parallel - 1)]


@pytest.mark.parametrize(
    ("name", "keys", "nodes"), [("generic", {}, 1), ("perlmutter-cpu", {}, 1), ("generic", {"nodes": 2}, 2)]
)
def test_a_job_that_uses_mpiexec_has_all_its_cores_on_one_node_unless_the_user_says(name, keys, nodes):
    size = size_job(site(name, mode="local", **keys), Demand(2, 8))
    assert (size.options[0], len(size.steps)) == (f"--nodes={nodes}", 8)


def test_a_job_for_a_table_asks_for_one_core_whatever_its_ranks():
    assert "--ntasks=1" in size_job(site("generic"), Demand(256, 4, launches=False, nodes=2)).options


def test_the_warning_leaves_room_for_the_grace():
    assert size_job(site("perlmutter-cpu"), [Demand(1, 2), Demand(4, 2, grace=600)]).warning == 900
    for keys, message in [({"warning": 600}, "longer than simulator.grace"), ({"time": 12}, "no time to work")]:
        with pytest.raises(InputError, match=message):
            size_job(site("perlmutter-cpu", **keys), Demand(1, 1, grace=600))


def test_the_default_time_fits_the_queue():
    assert size_job(site("perlmutter-cpu", qos="debug"), Demand(1, 1)).time == 30 * 60


def test_site_keys_replace_a_profiles_and_lines_follow_its_own(tmp_path):
    (tmp_path / "ours.toml").write_text('qos = "low"\ntime = 02:00:00\nsetup = "a"\nenvironment = { A = 1, B = 2 }')
    chosen = site(str(tmp_path / "ours.toml"), qos="high", setup=["b"], environment={"B": "3"})
    assert (chosen.qos, chosen.time, chosen.setup) == ("high", "02:00:00", ["a", "b"])
    assert chosen.environment == {"A": "1", "B": "3"}


def test_slips_in_a_profile_or_a_flag_are_named(tmp_path):
    (tmp_path / "ours.toml").write_text("cores_per_nod = 4")
    with pytest.raises(InputError, match=r"ours.toml: cores_per_nod: .*cores_per_node"):
        site(str(tmp_path / "ours.toml"))
    with pytest.raises(InputError, match=r"--site: .*Did you mean perlmutter-cpu"):
        site_overrides({"name": "perlmuter-cpu"})


@pytest.mark.parametrize(
    "keys",
    [
        *({"account": text} for text in ("a b", "a'b", 'a"b', "$USER", "a%j", "a\nb", "a\n", "")),
        *({"time": text} for text in ("2:00", "0", "soon", "01:61:00")),
        {"sbatch_options": ["--comment=a\nb"]},
        {"sbatch_options": ["--time=5"]},
        {"sbatch_options": ["--job-name=mine"]},
        {"environment": {"A B": "c"}},
        {"launcher": ["aprun", "-n", "{rank}"]},
    ],
)
def test_what_cannot_stay_text_or_is_ambiguous_is_refused(keys):
    with pytest.raises(ValidationError):
        Site(**keys)


@pytest.mark.parametrize(
    ("folder", "setup", "message"), [("a\nb", "", "--dir"), ("a\\b", "", "--dir"), ("a", "echo 'open", "site.setup")]
)
def test_a_script_that_would_not_do_what_it_says_is_refused(tmp_path, folder, setup, message):
    chosen = site("perlmutter-cpu", setup=[setup])
    with pytest.raises(InputError, match=message):
        job_script(chosen, size_job(chosen, Demand(1, 1)), tmp_path / folder, "true", [])


def test_notes_stay_comments_and_set_up_lines_reach_the_command(tmp_path):
    chosen = site("perlmutter-cpu", setup=["A=set # a remark", "if true; then\n  B=up\nfi"])
    script = job_script(chosen, size_job(chosen, Demand(1, 1)), tmp_path, "echo $A $B", ["one\necho two"])
    assert subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout == "set up\n"


def test_a_campaign_has_one_job_name_however_it_is_reached(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "a")
    assert job_name(tmp_path / "link" / "out") == job_name(tmp_path / "a" / "out") != job_name(tmp_path / "b" / "out")


def test_a_dry_run_needs_no_slurm_leaves_nothing_and_says_that_cori_is_retired(tmp_path):
    campaign = Sleepers.write(tmp_path, {"PATH": ""})
    script = campaign.fewsim("submit", "--site", "cori-knl", "--account", "m1234", "--dry-run")
    assert script.startswith("#!/bin/bash\n#SBATCH")
    assert "#SBATCH --account=m1234\n" in script
    assert "retired" in script
    assert not campaign.out.exists()


@pytest.mark.xdist_group("slurm")
@pytest.mark.parametrize("qos", ["regular", "shared"])
@pytest.mark.parametrize("name", [name for name in shipped_sites() if name != "generic"])
def test_slurm_accepts_the_nersc_scripts(cluster, tmp_path, name, qos):
    chosen = site(name, account="m1234", qos=qos)
    ranks = 2 if qos == "shared" else chosen.gpus_per_node or chosen.cores_per_node
    parallel = 2 if qos == "regular" and name.startswith("perlmutter") else 1
    script = job_script(chosen, size_job(chosen, Demand(ranks, parallel)), tmp_path, "true", [])
    answer = cluster.run("sbatch", "--test-only", "--partition=nersc", input=script)
    assert answer.returncode == 0, answer.stderr
    assert re.search(rf"on nodes {chosen.constraint}{re.escape('[1-2]') if parallel == 2 else ''}", answer.stderr)


@pytest.mark.xdist_group("slurm")
def test_the_generic_site_keeps_to_the_partitions_limits(slurm):
    size = size_job(site("generic", partition="threaded"), Demand(2, 5))
    assert (size.time, len(size.steps)) == (30 * 60, 2)
    with pytest.raises(InputError, match="partition threaded allows 00:30:00"):
        size_job(site("generic", partition="threaded", time=31), Demand(1, 1))
    with pytest.raises(InputError, match="room for only 12"):
        size_job(site("generic"), Demand(13, 1))


@pytest.mark.parametrize("name", ["perlmutter-cpu", "perlmutter-gpu"])
def test_a_qos_has_its_limits_or_is_said_to_have_none(name):
    debug, premium, other = (resolve_site(Site(name=name, qos=qos)) for qos in ("debug_preempt", "premium", "overrun"))
    assert size_job(debug, Demand(1, 1)).time == 30 * 60
    with pytest.raises(InputError, match=r"premium at .* allows 48:00:00"):
        size_job(premium.model_copy(update={"time": "49:00:00"}), Demand(1, 1))
    assert not remarks_on(premium) and "limits of QOS overrun are not known" in remarks_on(other)[0]
