"""Proof, before any budget is spent, that the launch line starts one MPI job of the right size."""

import contextlib
import json
import shlex
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from orchestrator.dispatch.backend import Backend, choose_backend
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.launchers import find_mpiexec, has_mpich_wheel, in_allocation, mpi_family
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.placement import Placement
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.dispatch.slurm.steps import Demand, Demands
from orchestrator.errors import InputError
from orchestrator.settings.site import Site
from simkernels.records import python_module, retry

TRIES = 3  # of a launch that is cut short or cannot start, as after killed ranks have left their shared memory behind
FEW = 16  # ranks that `check` starts on this machine, at the most
_QUEUEING = ("srun", "salloc", "aprun", "jsrun", "ibrun")  # outside a job, these would ask for one or refuse
_ELSEWHERE = ("pilot", "jobs")  # the back ends whose every launch needs a new job
_SILENT = ("timeout", "unstarted")
_MARK = "fewsim probe: "  # as in simkernels.probe, which only the ranks import

Answer = dict[str, Any]  # one process's host and, if it started MPI, its rank, size and library


def check_launch(site: Site, demands: Demands) -> tuple[Backend, list[str]]:
    """The back end, after trying its launcher if that can start at once, and otherwise a note that says so."""
    within = Path.cwd() if in_allocation() else None  # other nodes cannot see our /tmp
    with tempfile.TemporaryDirectory(prefix="fewsim-", dir=within) as name:
        folder = Path(name)
        backend = tried = choose_backend(site, demands, folder)
        if not (demands := [demand for demand in backend.demands if demand.launches]):
            return backend, []
        if not _starts_at_once(resolve_site(site), backend, demands):
            return backend, ["The launcher was not tried, since it needs a job. `run` tries it before any simulation."]
        if backend.name != "custom":
            few = [replace(demand, ranks=min(demand.ranks, FEW), nodes=None) for demand in demands]
            # A campaign may be running in this allocation, and holding its cores.
            beside = site.model_copy(update={"srun_options": [*site.srun_options, "--overlap"]})
            tried = choose_backend(beside, few, folder)
        with Dispatcher(tried, folder) as dispatcher:
            prove_launch(dispatcher, tried, folder / "probe")
    return backend, []


def _starts_at_once(site: Site, backend: Backend, demands: list[Demand]) -> bool:
    """Whether a launch would start from here, without a new job. Raises `InputError` if it would start nowhere."""
    if site.parsl or not site.launcher:
        return not site.parsl and backend.name not in _ELSEWHERE
    if site.setup and not in_allocation():
        return False  # the launcher may come with a module that the job loads
    if not shutil.which(program := site.launcher[0], path=site.environment.get("PATH")):
        raise InputError(f"site.launcher: there is no program {program} here. Correct it, or load its module.")
    queues = any(Path(word).name in _QUEUEING for word in site.launcher)
    small = max(demand.ranks for demand in demands) <= FEW
    return backend.name not in _ELSEWHERE and (in_allocation() or (small and not queues))


def prove_launch(dispatcher: Dispatcher, backend: Backend, folder: Path) -> None:
    """Launch the probe as each kind of simulation would be. Raises `InputError` with the likely cause if it fails."""
    kinds = {}
    for demand in backend.demands:
        if demand.launches:
            placement = backend.placer.alone(demand)
            # One that takes the cores which others leave has a line of another form, which srun may refuse.
            uneven = [one for one in backend.placer.crowded(demand) if one.step and one.step.dictated]
            for one in [placement, *uneven[:1]]:
                kinds[(*one.launcher, demand.mpi4py, demand.mpi)] = demand, one
    for demand, placement in kinds.values():
        _prove(dispatcher, backend, demand, placement, folder)


def _prove(dispatcher: Dispatcher, backend: Backend, demand: Demand, placement: Placement, folder: Path) -> None:
    ranks = demand.ranks
    # A program with an MPI of its own says nothing about mpi4py's, so its launcher need only start the processes.
    program = [*python_module("simkernels.probe"), *([] if _shares_our_mpi(demand, placement) else ["--no-mpi"])]
    patience = backend.trial_timeout
    for _ in range(TRIES):
        ended, answers = _probe(dispatcher, placement, [*placement.launcher, *program], folder, patience)
        if _one_job(answers, ranks):
            return
        could_not_start = ended.ending == "exited" and not answers
        if not (could_not_start or ended.ending == "interrupted" or backend.ending()):
            break
    errors = guard.tail(folder / guard.STDERR, 8)
    problem = _problem(ended, answers, ranks, patience)
    plugin = _other_plugin(dispatcher, placement, program, ranks, folder, patience / 5)
    cure = plugin or _cure(backend, ended, answers, errors)
    details = "".join(f"\n  {text}" for text in (shlex.join([*placement.launcher, *program]), *errors.splitlines()))
    raise InputError(f"No simulation was started, because a trial launch {problem}. {cure}{details}")


def _shares_our_mpi(demand: Demand, placement: Placement) -> bool:
    """Whether mpi4py can stand for the ranks. For another program it does under our own srun line, to try --mpi."""
    if demand.mpi4py or not placement.step or demand.ranks == 1:
        return demand.mpi4py
    return demand.mpi is None or demand.mpi == (mpi_family(mpiexec) if (mpiexec := find_mpiexec()) else None)


def _probe(
    dispatcher: Dispatcher, placement: Placement, line: list[str], folder: Path, patience: float
) -> tuple[guard.Exit, list[Answer]]:
    ended = dispatcher.run(folder, line, patience, placement)
    log = folder / guard.STDOUT
    output = retry(lambda: log.read_text(encoding="utf-8", errors="replace") if log.exists() else "")
    answers = []
    # Launchers may label lines or cut them off, and MPI libraries write warnings among them.
    for text in output.split(_MARK)[1:]:
        with contextlib.suppress(ValueError):
            answers.append(json.JSONDecoder().raw_decode(text)[0])
    return ended, answers


def _one_job(answers: list[Answer], ranks: int) -> bool:
    if answers and "size" not in answers[0]:
        return len(answers) == ranks
    return sorted((answer["rank"], answer["size"]) for answer in answers) == [(rank, ranks) for rank in range(ranks)]


def _separate(answers: list[Answer]) -> bool:
    return len(answers) > 1 and all(answer.get("size") == 1 for answer in answers)


def _problem(ended: guard.Exit, answers: list[Answer], ranks: int, patience: float) -> str:
    if _separate(answers):
        return f"gave {len(answers)} separate processes, each rank 0 of 1, instead of one MPI job of {ranks} ranks"
    if answers and "size" not in answers[0]:
        return f"started {len(answers)} process(es), where simulator.ranks is {ranks}"
    if answers:
        return f"gave an MPI job of {answers[0]['size']} rank(s), where simulator.ranks is {ranks}"
    if ended.ending == "exited":
        return f"ended with exit code {ended.code} before MPI had started"
    return f"did not answer within {patience:g} s" if ended.ending in _SILENT else f"was cut short {TRIES} times"


def _other_plugin(
    dispatcher: Dispatcher, placement: Placement, program: list[str], ranks: int, folder: Path, patience: float
) -> str | None:
    """Try srun's other MPI plugins, so that the advice is known to work."""
    if not placement.step and Path(placement.launcher[0]).name != "srun":
        return None
    for plugin in scheduler.mpi_plugins():
        if (option := f"--mpi={plugin}") not in placement.launcher:
            line = [*placement.launcher, option, *program]
            _, answers = _probe(dispatcher, placement, line, folder / plugin, patience)
            if _one_job(answers, ranks):
                cure = f'Set site.mpi = "{plugin}"' if placement.step else "Put that last in site.launcher"
                return f"The cause is the wrong --mpi plugin: with {option} it works. {cure}."
    return None


def _cure(backend: Backend, ended: guard.Exit, answers: list[Answer], errors: str) -> str:
    if "cannot load MPI library" in errors or "libmpi" in errors or "No module named 'mpi4py" in errors:
        return "mpi4py cannot load an MPI library. Load yours (under Slurm, in site.setup), or `pip install mpich`."
    if "Invalid MPI type" in errors or "PMI support" in errors:
        return (
            "Slurm has no working --mpi plugin for this MPI (on Debian, pmix needs libpmix-dev). "
            'Ask which MPI goes with srun here, or on one node set site.mode = "local" to use mpiexec.'
        )
    if _separate(answers):
        wheel = " The mpich wheel shadows any other MPI: `pip uninstall mpich` to use the machine's."
        return (
            f"The launcher does not belong to the MPI that mpi4py loads, which is {answers[0]['library']}. "
            f"Use that one's launcher, or rebuild mpi4py.{wheel if has_mpich_wheel() else ''}"
        )
    if answers:
        return "Give site.launcher the number of ranks as {ranks}, and keep it out of site.srun_options."
    if ended.ending in _SILENT:
        held = " Or other steps may be holding the allocation's cores." if backend.job else ""
        return (
            "Many ranks import Python slowly from a home folder: install fewsim on the file system that the cluster "
            f"has for software, or raise site.trial_timeout.{held}"
        )
    return "The launch line and the end of its errors:"
