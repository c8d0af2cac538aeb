"""Equally weighted posterior samples from emcee, run until the chain is many autocorrelation times long."""

from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.sampling.importance import WeightedSample, resample
from orchestrator.inference.sampling.seam import turned
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Chain:
    samples: Array  # (n, p), in the unit cube
    converged: bool


def run_chain(target: Target, sample: WeightedSample, rng: np.random.Generator) -> Chain:
    """Walkers start from the importance sample. Jumps drawn from its mixture carry them between modes."""
    import emcee

    space, mixture, target = target.space, sample.mixture, turned(target, sample.seam)
    assert mixture is not None

    def jump(points: Array, _: object) -> tuple[Array, Array]:
        proposals = mixture.draw(len(points) * (Tuning.sliver_draws if space.sliver else 1), rng)
        if space.sliver:  # preferring allowed draws scales their density by a constant, which cancels
            proposals = proposals[np.argsort(~target.space.contains(proposals), kind="stable")[: len(points)]]
        return proposals, mixture.log_density(points) - mixture.log_density(proposals)

    kinds = emcee.moves.MHMove(jump), emcee.moves.DEMove(), emcee.moves.StretchMove()
    moves, walkers = list(zip(kinds, Tuning.chain_moves, strict=True)), Tuning.chain_walkers
    sampler = emcee.EnsembleSampler(walkers, space.size, target, moves=moves, vectorize=True)
    start = space.wrap(sample.points[rng.permutation(resample(sample.weights, walkers, rng))] - sample.seam)
    state = emcee.State(start, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
    steps = Tuning.chain_steps
    while True:
        state = sampler.run_mcmc(state, steps - sampler.iteration, skip_initial_state_check=True)
        # A walker that never moved has no autocorrelation time.
        with np.errstate(invalid="ignore", divide="ignore"):
            time = float(np.nan_to_num(sampler.get_autocorr_time(tol=0), nan=steps).max())
        converged = steps >= Tuning.times_needed * time
        if converged or steps == Tuning.most_chain_steps:
            break
        steps = int(min(Tuning.times_margin * Tuning.times_needed * time, 2 * steps, Tuning.most_chain_steps))
    kept = sampler.get_chain(discard=int(min(Tuning.burn_in * max(time, 1), steps // 2)))
    chosen = np.linspace(0, len(kept) - 1, -(-Tuning.samples // walkers)).astype(int)
    return Chain(space.snap(kept[chosen].reshape(-1, space.size)[-Tuning.samples :] + sample.seam), converged)
