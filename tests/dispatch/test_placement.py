"""The account of room, without Slurm."""

import contextlib
import subprocess
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.dispatch import launchers
from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.slurm.allocation import Allocation
from orchestrator.dispatch.slurm.layout import Layout
from orchestrator.dispatch.slurm.steps import Demand, step_launcher, without_options
from orchestrator.errors import InputError
from orchestrator.settings.site import Site

pytestmark = pytest.mark.usefixtures("no_job")

demands = st.builds(Demand, st.integers(1, 9), st.just(6), st.integers(1, 2), nodes=st.none() | st.integers(1, 3))


@given(
    st.lists(demands, min_size=1, max_size=3),
    st.lists(st.tuples(st.integers(1, 12), st.integers(0, 4)), min_size=1, max_size=4),
    st.sampled_from([{}, {"gpus_per_rank": 1}, {"cores_per_node": 12, "steps_per_node": 3}, {"cores_per_rank": 2}]),
    st.lists(st.integers(0, 11), max_size=25),
)
def test_no_node_is_overbooked_whatever_starts_and_ends(kinds, nodes, keys, moves):
    site, (cores, gpus) = Site(**keys), map(list, zip(*nodes, strict=True))
    layout, running = Layout(site, kinds, Allocation(cores, gpus=gpus)), []
    with contextlib.suppress(InputError):
        layout.checked()
        assert all(layout.find(demand, []) for demand in kinds)
    for move in moves:
        if move > 7:
            del running[move - 8 : move - 7]
        elif step := layout.find(demand := kinds[move % len(kinds)], running):
            assert sum(step.ranks) == demand.ranks and min(step.ranks) > 0 and demand.nodes in (None, len(step.nodes))
            running.append(step)
        for node in range(len(nodes)):
            here = [(step, step.ranks[step.nodes.index(node)]) for step in running if node in step.nodes]
            assert sum(count * step.cores for step, count in here) <= cores[node]
            assert sum(step.demand.steps for step, _ in here) <= (site.steps_per_node or 100)
            own = (step.gpus or count * (site.gpus_per_rank or 0) for step, count in here if not step.overlap)
            assert sum(own) <= gpus[node]


@pytest.mark.parametrize(
    ("cores", "ranks", "spans"),
    [([4, 4], 2, [1] * 4), ([4, 4, 4, 4], 8, [2, 2]), ([4, 4, 1], 3, [1, 1, 3]), ([3, 1], 4, [2])],
)
def test_a_ragged_allocation_is_filled_and_a_tidy_one_splits_no_simulation_needlessly(cores, ranks, spans):
    demand = Demand(ranks, 10)
    assert [len(step.nodes) for step in Layout(Site(), [demand], Allocation(cores)).fill([demand] * 10)] == spans


def test_coarse_simulations_leave_a_whole_node_for_a_fine_one():
    coarse, fine = Demand(1, 5), Demand(4, 5)
    steps = Layout(Site(cores_per_node=4), [coarse, fine], Allocation([4, 4])).fill([coarse] * 4 + [fine])
    assert Counter(step.nodes for step in steps) == {(0,): 4, (1,): 1}


def test_on_a_small_machine_a_second_fine_simulation_waits_and_coarse_ones_do_not(tmp_path, monkeypatch):
    monkeypatch.setattr(launchers, "local_cores", lambda: 2)
    coarse, fine = Demand(1, 3), Demand(4, 3)
    placer = choose_backend(Site(), [coarse, fine], tmp_path).placer
    first = placer.place(fine)
    assert (first.launcher[-1], placer.fits(fine), placer.place(fine)) == ("4", False, None)
    assert [placer.place(coarse).launcher[-1] for _ in range(2)] == ["1", "1"]
    placer.release(first)
    assert placer.fits(fine)


@pytest.mark.parametrize(("nodes", "ranks"), [(200, 127 * 200 - 1), (14000, 14000)], ids=["uneven", "even"])
def test_linux_can_pass_the_launch_line_of_the_largest_simulations(nodes, ranks):
    names, demand = [f"nid{number:06}" for number in range(nodes)], Demand(ranks, 1, nodes=nodes)
    line = step_launcher(Site(), Layout(Site(), [demand], Allocation([128] * nodes)).find(demand, []), names)
    subprocess.run(["true", " ".join(line)], check=True)
    (file,) = (word.partition("=")[2] for word in line if word.startswith("--nodelist="))
    counts = dict(row.split("*") for row in Path(file).read_text().split())
    assert (list(counts), sum(map(int, counts.values()))) == (names, ranks)


def test_a_step_keeps_what_names_its_job_and_site_and_loses_what_would_shape_it():
    kept = "JOB_ID JOB_NODELIST JOB_GPUS ARRAY_TASK_ID CONF MPI_TYPE NETWORK STEPMGR THREADS_PER_CORE TASK_PROLOG"
    lost = "GPUS GPU_BIND TRES_PER_TASK CPUS_PER_TASK CPUS_PER_GPU MEM_PER_CPU NTASKS_PER_CORE HINT HOSTFILE STDOUTMODE"
    variables = {f"SLURM_{name}": "1" for name in f"{kept} {lost}".split()} | {"SRUN_CPUS_PER_TASK": "1", "PATH": ""}
    assert set(without_options(variables)) == {"PATH", *(f"SLURM_{name}" for name in kept.split())}
