"""Shell scripts as ranks, placed and launched as simulations are but without a campaign, which is much cheaper."""

import contextlib

from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.settings.site import Site
from tests.project import wait_for

NOTE = 'echo "$SLURMD_NODENAME ${CUDA_VISIBLE_DEVICES:--}" >> "$0"'


def ranks_in(file):
    """The node and the GPUs of each rank that has run `NOTE`."""
    return sorted(tuple(line.split()) for line in file.read_text().splitlines()) if file.exists() else []


@contextlib.contextmanager
def running(folder, site, load):
    """Starts these simulations, and gives the dispatcher, their placements and their ranks once all run at once."""
    backend = choose_backend(Site(**site), list(dict.fromkeys(load)), folder)
    placements = [backend.placer.place(demand) for demand in load]
    notes = [folder / str(number) / "ranks" for number in range(len(load))]
    with Dispatcher(backend, folder) as dispatcher:
        for placement, file in zip(placements, notes, strict=True):
            line = [*placement.launcher, "sh", "-c", f"{NOTE}; exec sleep 600", file.name]
            dispatcher.start(file.parent, line, None, placement)

        def all_began():
            assert not (ended := dispatcher.wait(0.1)), guard.error_tail(ended[0])
            return [len(ranks_in(file)) for file in notes] == [demand.ranks for demand in load]

        wait_for(all_began, 120)
        yield dispatcher, placements, [ranks_in(file) for file in notes]


def saves_itself(folder, site, demand, seconds, grace=30, wrapper=()):
    """How many ranks got to the end of a checkpoint that takes so long, after the launch was halted."""
    save = f'trap "" TERM; sleep {seconds} && echo >> saved; exit'
    script = f"trap '{save}' TERM; echo >> began; while :; do sleep 0.1; done"
    backend, own = choose_backend(site, demand, folder), folder / "0"
    placement = backend.placer.place(demand)
    with Dispatcher(backend, folder) as dispatcher:
        dispatcher.start(own, [*wrapper, *placement.launcher, "sh", "-c", script], None, placement, grace)
        wait_for(lambda: len(ranks_in(own / "began")) == demand.ranks, 120)
    assert guard.read_exit(own).ending == "interrupted"  # so leaving the dispatcher waited for it
    return len(ranks_in(own / "saved"))
