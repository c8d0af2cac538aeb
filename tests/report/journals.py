"""Campaigns for the views to show. A function stands in for the simulator, and the times are made up."""

import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.journal.versions import versions
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.learning import learner_of
from orchestrator.inference.learner import Advice
from orchestrator.inference.posterior.density import Fit
from tests.spectra import spectrum_block

LINE = {"slope": {"min": 0.0, "max": 4.0, "unit": "m/s", "label": "$v$"}, "offset": {"min": -3.0, "max": 3.0}}
HOSTILE = {
    "<script>": {"min": 0.0, "max": 4.0, "unit": "<b>[red]%", "label": r"$\nonsense{$"},
    "b/c d": {"min": -3.0, "max": 3.0, "label": r"\Omega_\mathrm{m}"},
}
HOSTILE_REASON = "<img src=x onerror=alert(3)> [/bold] \x1b]0;title\x07\x1b[2J"
X = np.linspace(-1, 1, 6)


def line(points):
    """With the default data, the posterior is Gaussian: 2 ± 0.3 / |X| and −1 ± 0.3 / √6."""
    return points[:, :1] * X + points[:, 1:2]


class Author:
    """Writes a journal event by event, as a coordinator would."""

    def __init__(
        self,
        directory,
        parameters=LINE,
        model=line,
        values=2 * X - 1,
        error=0.3,
        k=None,
        title=None,
        joint=None,
        **search,
    ):
        """`joint` is a data set in place of the values, and keys of the campaign to go with it."""
        values = [float(value) for value in values]
        data, keys = joint or (Dataset([spectrum_block(values, k)], Covariance([error**2] * len(values))), {})
        campaign = Campaign.model_validate(
            {
                "title": title,
                "parameters": parameters,
                "data": {"values": values, "errors": [error], "k": k},
                "simulator": {"kind": "python", "function": "/nowhere/model.py:predict", "ranks": 4},
                "search": search,
                **keys,
            }
        )
        directory.mkdir(exist_ok=True)
        self.directory, self.model, self.clock, self.observer = directory, model, time.time() - 1e6, None
        self.state = State.blank(e.Setup(settings=campaign, data=data, pool=None, digests={}))
        self._writer = journal.Writer(journal.Journal(directory / journal.NAME, [], [], 0))
        self._writer.append(self.state.created)
        self.record(e.Opened, host="test", job=None, launcher=[], versions=versions())

    def close(self):
        self._writer.close()

    def record(self, kind, **fields):
        event = kind(time=self.clock, **fields)
        self._writer.append(event)
        self.state.apply(event)
        if self.observer:
            self.observer(event)

    def start(self, points, reason="initial", error=None, fidelity=None):
        number, rows = len(self.state.simulations), np.atleast_2d(points).tolist()
        decision = {"reason": reason, "score": None, "error": error, "best_misfit": None}
        self.record(e.Proposed, id=number, points=rows, fidelity=fidelity, **decision)
        self.record(e.Started, id=number)
        return number

    def end(self, kind, number, seconds=90.0, **fields):
        began = self.state.simulations[number].attempts[-1].began
        self.clock = max(self.clock, began + seconds)
        self.record(kind, id=number, began=began, seconds=seconds, **fields)

    def complete(self, number, seconds=90.0, derived=None, notes=()):
        points = np.array(self.state.simulations[number].points)
        measured = derived(points[0]) if derived else {}
        self.end(e.Completed, number, seconds, values=self.model(points).tolist(), derived=measured, notes=list(notes))

    def fail(self, number, reason, stderr="", retry=False):
        self.end(e.Failed, number, 30.0, reason=reason, stderr=stderr, retry=retry)

    def scatter(self, count, **options):
        """Finish this many simulations at random points."""
        bounds = np.array([[one.min, one.max] for one in self.state.campaign.parameters.values()])
        for point in np.random.default_rng(len(self.state.simulations)).uniform(*bounds.T, (count, len(bounds))):
            self.complete(self.start(point), **options)

    def finish(self, reason="converged"):
        self.record(e.Concluded, reason=reason, score=None, error=0.01, best_misfit=None)
        learner = learner_of(self.state)
        final = learner.posterior()
        posterior.save(self.directory, final, learner.log_posterior)
        self.record(e.Finished, **posterior.summary(final))


@contextmanager
def writing(directory, **options):
    with closing(Author(directory, **options)) as author:
        yield author


def joint_campaign(directory, redshifts=5, bins=4, simulated=2, nuisance=7, **more):
    """Spectra and T0(z), linear in the parameters, at two fidelities. The coarse one is 2σ low in every value.

    Its final event is made up around exact samples of a Gaussian, so that no chain is run.
    """
    rng, k = np.random.default_rng(0), np.geomspace(0.001, 0.02, bins)
    zs = [round(2.2 + 0.2 * i, 1) for i in range(redshifts)]
    spectra = [20 * (z / 2.2) ** 3 / (1 + k / 0.01) for z in zs]
    truth = np.concatenate([*spectra, [14000 - 900 * z for z in zs]])
    errors = 0.03 * truth
    values = np.split(truth + errors * rng.standard_normal(len(truth)), bins * np.arange(1, redshifts + 1))
    blocks = [Block(f"survey, z = {z}", {"z": z, "k": k.tolist()}, values[i].tolist()) for i, z in enumerate(zs)]
    blocks += [Block(f"heat, z = {z}", {"z": z}, [float(values[-1][i])], 1, "T0") for i, z in enumerate(zs)]
    slopes = errors * np.cos(np.outer(np.arange(1, simulated + 1), np.linspace(0, 3, len(truth))))
    parameters = {f"n{i}": {"min": -1, "max": 1, "nuisance": True} for i in range(nuisance)}
    model = f"y * (1 + 0.001 * ({' + '.join(parameters)}))"
    parameters |= {f"p{i}": {"min": -1, "max": 1} for i in range(simulated)}
    table = {"values": [1.0], "errors": [1.0]}
    keys = {
        "data": [table | {"name": "survey", "model": model}, table | {"name": "heat"}],
        "fidelities": {"coarse": {"cost": 0.1}, "fine": {"cost": 1}},
        **more,
    }
    data = Dataset(blocks, Covariance((errors**2).tolist()))
    with writing(directory, parameters=parameters, joint=(data, keys)) as author:
        for i, fidelity in enumerate(["coarse"] * (simulated + 8) + ["fine", "coarse"] * 4):
            author.model = lambda x, low=fidelity == "coarse": truth + x @ slopes - 2 * errors * low
            number = author.start(rng.uniform(-1, 1, simulated), "acquisition", 1 / (1 + i), fidelity)
            author.complete(number, seconds=90 if fidelity == "coarse" else 900)
        author.record(e.Concluded, reason="budget", score=None, error=0.04, best_misfit=None)
        misfits = [
            (((np.array(x.values) - truth[rows]) / errors[rows]) ** 2).sum()
            for x, rows in zip(blocks, data.slices, strict=True)
        ]
        final = SimpleNamespace(
            names=list(parameters),
            samples=0.15 * rng.standard_normal((2000, len(parameters))),
            unwrapped=None,
            derived={},
            error=0.04,
            best_fit=np.zeros(len(parameters)),
            best_misfit=sum(misfits),
            fit=Fit(sum(misfits), len(truth) - simulated),
            notices=[],
            misfits={x.label: (misfit, len(x.values)) for x, misfit in zip(blocks, misfits, strict=True)},
            advice=[Advice({f"p{i}": 0.125 for i in range(simulated)}, "fine", 0.75, [[0.125] * simulated])],
            calibration=None,
        )
        posterior.save(directory, final)
        author.record(e.Finished, **posterior.summary(final), differences={"coarse": {"rms": 2.0, "sd": 0.1}})
    return directory
