"""The warm-up, in which the walkers learn each mode's surface, its metric, and how far to go."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.sampling.hmc.diagnostics import drift
from orchestrator.inference.sampling.hmc.kernel import Mode, Step, log_jacobian, step
from orchestrator.inference.sampling.hmc.surface import ResponseSurface
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


class _Adaptation:
    """One `mode` as it is known so far. It begins as the Laplace approximation at a peak."""

    def __init__(self, target: Target, peak: Array, count: int, rng: np.random.Generator) -> None:
        descent, curvature = target.linearise(peak[None])[1][0], target.metric(peak[None])[0]
        # Where the peak presses on a bound, the slope there sets the width.
        pressed = np.abs(peak - 0.5) > 0.5 - Tuning.pressed_within
        precision = curvature + (target.space.confinement + np.diag(descent**2 * pressed))
        inset = Tuning.start_inset / np.sqrt(np.diag(precision))
        inside = np.clip(peak, inset, 1 - inset)
        start = ndtri(inside if target.space.contains(inside[None])[0] else np.clip(peak, 1e-10, 1 - 1e-10))
        unit_by_z = np.exp(-0.5 * ndtri(inside) ** 2) / np.sqrt(2 * np.pi)
        root = _root(np.linalg.inv(precision * np.outer(unit_by_z, unit_by_z) + np.eye(len(peak))))

        unit = ndtr(start + rng.standard_normal((count, len(peak))) @ root.T)
        slope_change = np.ptp(target.jacobians(unit[: Tuning.curvature_probes])[2], axis=0)
        curviness = np.linalg.norm(slope_change, axis=1) * unit.std(axis=0)
        curved = min(Tuning.most_curved, np.count_nonzero(curviness > Tuning.least_curviness))
        self._curved = np.argsort(-curviness)[:curved]
        self._seen: list[tuple[Array, ...]] = [(unit, *target.unconstrained(unit))]
        self._walled = target.space.sliver
        self._longest = Tuning.walled_leap if self._walled else Tuning.longest_leap
        leap = min(Tuning.first_leap, self._longest)
        self.mode = Mode(self._surface(), start, root, root, leap, Tuning.first_duration)

    def _surface(self) -> ResponseSurface:
        unit, residuals, density = (np.concatenate(part)[-Tuning.memory :] for part in zip(*self._seen, strict=True))
        self._seen = [(unit, residuals, density)]
        return ResponseSurface.fit(unit, residuals, density, self._curved)

    def tune(self, last: Step, rows: Mask) -> None:
        """From these walkers' trajectories: shorter leaps if they lose energy, and fewer if the surface misleads."""
        self._seen.append(tuple(part[rows[last.sound]] for part in last.seen))
        by_surface = np.exp(np.minimum(np.nan_to_num(last.surface_odds[rows], nan=-np.inf), 0)).mean()
        by_target = last.accepted[rows].mean() / (by_surface + 0.01)
        leap = self.mode.leap * np.exp(Tuning.adaptation_rate * (by_surface - Tuning.surface_acceptance))
        duration = self.mode.duration * np.exp(Tuning.adaptation_rate * (by_target - Tuning.target_acceptance))
        leap, duration = min(leap, self._longest), float(np.clip(duration, *Tuning.durations))
        self.mode = replace(self.mode, leap=leap, duration=duration)

    def refit(self, z: Array) -> None:
        """A new surface, and a metric half way between the spread of these walkers and that of their gradients."""
        self.mode = old = replace(self.mode, surface=self._surface())
        n, p = z.shape
        if n < 2 * p:
            return
        mean, prior = z.mean(axis=0), np.eye(p) * p / (Tuning.metric_trust * n)
        # Both are measured in the old metric.
        places = solve_triangular(old.metric, (z - mean).T, lower=True)
        slopes = old.metric.T @ old.guide(z)[1].T
        of_places = np.linalg.cholesky(np.cov(places) + prior)
        sizes, axes = np.linalg.eigh(of_places.T @ (np.cov(slopes) + prior) @ of_places)
        spread = old.metric @ of_places
        # Gradients know nothing of the walls that shape a sliver.
        between = spread if self._walled else spread @ axes / np.maximum(sizes, 1e-12) ** 0.25
        self.mode = replace(old, mean=mean, spread=spread, metric=_root(between @ between.T))


def _root(covariance: Array) -> Array:
    return np.linalg.cholesky((covariance + covariance.T) / 2 + 1e-12 * np.diag(np.diag(covariance)))


def warm_up(
    target: Target, peaks: Array, count: int, final: bool, rng: np.random.Generator
) -> tuple[list[Mode], Array, Array]:
    """With `count` walkers a peak: the modes, and the last window's places (steps, n, p) and log densities."""
    adaptations = [_Adaptation(target, peak, count, rng) for peak in peaks]

    def window(z: Array, density: Array, length: int, jumping: bool) -> tuple[Array, Array]:
        states = []
        with np.errstate(all="ignore"):
            for _ in range(length):
                last = step(target, [one.mode for one in adaptations], z, density, rng, jumping)
                z, density = last.z, last.density
                states.append((z, density, np.where(last.accepted, last.goal, last.own)))
                for i in np.unique(last.own[last.own == last.goal]):
                    adaptations[i].tune(last, (last.own == i) & (last.goal == i))
        places, densities, labels = map(np.array, zip(*states, strict=True))
        for i, adaptation in enumerate(adaptations):
            adaptation.refit(places[length // 2 :][labels[length // 2 :] == i][-Tuning.memory :])
        return places, densities

    start = np.repeat([one.mode.mean for one in adaptations], count, axis=0)
    z = start[None]
    density: Array = (target(ndtr(start)) + log_jacobian(start))[None]
    for length in Tuning.first_windows:
        z, density = window(z[-1], density[-1], length, jumping=False)
    for length in Tuning.final_windows if final else Tuning.rough_windows:
        before = z
        z, density = window(z[-1], density[-1], length, jumping=True)
        if drift(before, z) < (Tuning.final_drift if final else Tuning.rough_drift):
            break
    return [one.mode for one in adaptations], z, density
