"""The covariance function over the inputs, as a sum of terms that each own their hyperparameters and gradients."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, SupportsFloat

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array, Indices, Mask


def warp(coordinates: Array, exponents: Array) -> Array:
    """w = (e^{κs} − 1) / (e^κ − 1) − ½ on each axis. Where s is a scaled logarithm, this is Box and Cox's transform."""
    exponents = np.where(np.abs(exponents) < 1e-9, 1e-9, exponents)
    return np.expm1(coordinates * exponents) / np.expm1(exponents) - 0.5


class Pairs:
    """What the terms need to know of every pair of warped points, one from `a` (n, p) and one from `b` (m, p)."""

    def __init__(self, a: Array, b: Array, lengths: Array, simulations: Indices | None = None) -> None:
        self._a, self._b, self._lengths, self._simulations = a, b, lengths, simulations
        self.squared_distance = self.squared_distance_along(slice(None))

    def squared_distance_along(self, axes: Mask | slice) -> Array:
        a, b = (self._a / self._lengths)[:, axes], (self._b / self._lengths)[:, axes]
        if a.shape[1] < 4 or self._simulations is not None:
            return np.asarray(cdist(a, b, "sqeuclidean"))
        # One product of matrices is several times as fast, but too coarse for the training rows' own distances.
        left = np.column_stack([-2 * a, (a**2).sum(axis=1), np.ones(len(a))])
        squares = left @ np.column_stack([b, np.ones(len(b)), (b**2).sum(axis=1)]).T
        return np.asarray(np.abs(squares, out=squares))

    @cached_property
    def inner_product(self) -> Array:
        return self._a @ self._b.T

    @cached_property
    def gaussian(self) -> Array:
        return np.exp(-0.5 * self.squared_distance)

    @property
    def same_simulation(self) -> Array:
        """Of the training rows with themselves."""
        assert self._simulations is not None
        return self._simulations[:, None] == self._simulations


@dataclass(frozen=True)
class Derivatives:
    """Of a term's covariances: by the two things that they can depend on, and of f by the term's log variances."""

    by_squared_distance: Array | float = 0.0
    by_inner_product: Array | float = 0.0
    by_log_variances: Sequence[SupportsFloat] = ()
    along: tuple[Mask, Array] | None = None  # some of the axes, and the derivative by the squared distance along them


class Term(Protocol):
    def __call__(self, pairs: Pairs) -> Array:
        """The covariances, (n, m)."""

    def variance(self, squared_norm: Array) -> Array | float:
        """Each point's covariance with itself, from |w|²."""

    def derivatives(self, pairs: Pairs, slope: Array) -> Derivatives:
        """`slope` is ∂f/∂C, for the function f of the covariances C whose gradient is wanted."""


@dataclass(frozen=True)
class SquaredExponential:
    """exp(−r²/2). Its variance of 1 is the unit of the other terms. Alone, it is the paper's kernel."""

    def __call__(self, pairs: Pairs) -> Array:
        return pairs.gaussian

    def variance(self, squared_norm: Array) -> float:
        return 1.0

    def derivatives(self, pairs: Pairs, slope: Array) -> Derivatives:
        return Derivatives(by_squared_distance=-0.5 * pairs.gaussian)


@dataclass(frozen=True)
class MainEffect:
    """exp(−r_e²/2) + v·exp(−r²/2), where r_e is the distance along the `expensive` axes alone.

    It stands in for the squared exponential where there are cheap parameters. Most rows then differ only in those, and
    with one variance for both parts, a simple dependence on them would vouch for the few simulations' own.
    """

    expensive: Mask
    v: float

    def _main(self, pairs: Pairs) -> Array:
        return np.exp(-0.5 * pairs.squared_distance_along(self.expensive))

    def __call__(self, pairs: Pairs) -> Array:
        return self._main(pairs) + self.v * pairs.gaussian

    def variance(self, squared_norm: Array) -> float:
        return 1 + self.v

    def derivatives(self, pairs: Pairs, slope: Array) -> Derivatives:
        rest = self.v * pairs.gaussian
        return Derivatives(-0.5 * rest, 0.0, [np.vdot(slope, rest)], (self.expensive, -0.5 * self._main(pairs)))


@dataclass(frozen=True)
class Matern52:
    """v·(1 + √5r + 5r²/3)·exp(−√5r), for what is too rough for the squared exponential."""

    v: float

    def __call__(self, pairs: Pairs) -> Array:
        # In place, since this is where most of a decision's time goes.
        r = np.sqrt(5 * pairs.squared_distance)
        covariance = (5 * self.v / 3) * pairs.squared_distance
        covariance += self.v
        covariance += self.v * r
        covariance *= np.exp(np.negative(r, out=r), out=r)
        return covariance

    def variance(self, squared_norm: Array) -> float:
        return self.v

    def derivatives(self, pairs: Pairs, slope: Array) -> Derivatives:
        r = np.sqrt(5 * pairs.squared_distance)
        decay = self.v * np.exp(-r)
        return Derivatives(-5 / 6 * (1 + r) * decay, 0.0, [np.vdot(slope, (1 + r + r**2 / 3) * decay)])


@dataclass(frozen=True)
class Trend:
    """linear·(w·w′) + quadratic·(w·w′)²: a polynomial whose coefficients are integrated out."""

    linear: float
    quadratic: float

    def __call__(self, pairs: Pairs) -> Array:
        return self.variance(pairs.inner_product)

    def variance(self, squared_norm: Array) -> Array:
        return squared_norm * (self.linear + self.quadratic * squared_norm)

    def derivatives(self, pairs: Pairs, slope: Array) -> Derivatives:
        inner = pairs.inner_product
        by_variances = [self.linear * np.vdot(slope, inner), self.quadratic * np.vdot(slope, inner**2)]
        return Derivatives(0.0, self.linear + 2 * self.quadratic * inner, by_variances)


@dataclass(frozen=True)
class RunNoise:
    """Of the training rows alone: independent in each `row`, and smooth within a `simulation`, as from its seed."""

    row: float = 0.0
    simulation: float = 0.0

    def within_simulations(self, pairs: Pairs) -> Array:
        return self.simulation * pairs.same_simulation * pairs.gaussian

    def derivatives(self, pairs: Pairs, slope: Array) -> Derivatives:
        shared = self.within_simulations(pairs)
        return Derivatives(-0.5 * shared, 0.0, [self.row * slope.trace(), np.vdot(slope, shared)])


@dataclass(frozen=True)
class Kernel:
    """A sum of terms on warped inputs, which share one length for each input."""

    lengths: Array
    exponents: Array  # of the warps
    terms: Sequence[Term]
    noise: RunNoise
    blur: float = 0.0  # the variance that is added to a training row for each unit of its remoteness

    def warp(self, coordinates: Array) -> Array:
        """The points as the other methods take them."""
        return warp(coordinates, self.exponents)

    def __call__(self, a: Array, b: Array) -> Array:
        """Covariances without noise: (n, p), (m, p) -> (n, m)."""
        return self._sum(Pairs(a, b, self.lengths))

    def _sum(self, pairs: Pairs) -> Array:
        total = np.zeros_like(pairs.squared_distance)
        for term in self.terms:
            total += term(pairs)
        return total

    def diagonal(self, a: Array) -> Array:
        squared_norm = np.einsum("ij,ij->i", a, a)
        return np.zeros(len(a)) + sum(term.variance(squared_norm) for term in self.terms)

    def factor(self, a: Array, simulations: Indices, remoteness: Array | None = None) -> Array:
        """The Cholesky factor of the training covariance, with as little jitter as rounding allows."""
        covariance = self._sum(pairs := Pairs(a, a, self.lengths, simulations))
        if self.noise.simulation:
            covariance = covariance + self.noise.within_simulations(pairs)
        jitter = 2e-15 * covariance.trace()
        if remoteness is not None:
            covariance = covariance + np.diag(self.blur * remoteness)
        for _ in range(8):
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(covariance + (self.noise.row + jitter) * np.eye(len(a)))
            jitter *= 10
        raise np.linalg.LinAlgError("the emulator's training covariance is not positive definite")

    def gradient(self, coordinates: Array, simulations: Indices, slope: Array) -> Array:
        """Carry a symmetric ∂f/∂C back to the log lengths, the exponents, and the log variances of terms and noise."""
        a = self.warp(coordinates)
        pairs, scaled = Pairs(a, a, self.lengths, simulations), a / self.lengths
        terms, noise = [term.derivatives(pairs, slope) for term in self.terms], self.noise.derivatives(pairs, slope)

        def through_distance(by_squared: Array) -> Array:
            return 4 * (by_squared.sum(axis=1)[:, None] * scaled - by_squared @ scaled)

        by_scaled = through_distance(slope * sum(part.by_squared_distance for part in (noise, *terms)))
        for axes, by_squared in filter(None, (part.along for part in terms)):
            by_scaled += axes * through_distance(slope * by_squared)
        by_warped = by_scaled / self.lengths + 2 * (slope * sum(part.by_inner_product for part in terms)) @ a
        by_exponent = (warp(coordinates, self.exponents + 1e-5) - warp(coordinates, self.exponents - 1e-5)) / 2e-5
        variances = [part.by_log_variances for part in (*terms, noise)]
        return np.concatenate([-(by_scaled * scaled).sum(axis=0), (by_warped * by_exponent).sum(axis=0), *variances])
