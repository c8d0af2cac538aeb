"""The parameter space: its prior, and the unit cube in which designs, searches and samplers work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from orchestrator.errors import InputError
from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.settings import Gaussian, Parameter
from orchestrator.inference.tuning import Tuning

# Lets a point on a bound or a facet survive rounding.
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Box:
    """Named bounds. A unit coordinate is linear in its parameter, or in the logarithm of a `logarithmic` one."""

    names: tuple[str, ...]
    low: Array
    high: Array
    logarithmic: Mask

    def straighten(self, points: Array) -> Array:
        straight = np.array(points, dtype=float)
        straight[..., self.logarithmic] = np.log(np.maximum(straight[..., self.logarithmic], 1e-300))
        return straight

    @cached_property
    def origin(self) -> Array:
        return self.straighten(self.low)

    @cached_property
    def width(self) -> Array:
        return self.straighten(self.high) - self.origin

    def to_unit(self, points: Array) -> Array:
        return (self.straighten(points) - self.origin) / self.width

    def from_unit(self, unit: Array) -> Array:
        points = self.origin + unit * self.width
        points[..., self.logarithmic] = np.exp(points[..., self.logarithmic])
        # Rounding must not carry a point of the cube over a bound.
        return np.where((unit >= 0) & (unit <= 1), np.clip(points, self.low, self.high), points)


class Space:
    """A `box`, and the prior over its unit cube."""

    def __init__(self, parameters: Mapping[str, Parameter], hull: Mapping[str, Array] | None = None) -> None:
        self.names = tuple(parameters)
        self.size = len(parameters)
        self.low = np.array([p.low for p in parameters.values()])
        self.high = np.array([p.high for p in parameters.values()])
        self.cheap = np.array([p.cheap for p in parameters.values()])
        self.logarithmic = np.array([p.prior == "log-uniform" for p in parameters.values()])
        self.box = Box(self.names, self.low, self.high, self.logarithmic)
        self.to_unit, self.from_unit = self.box.to_unit, self.box.from_unit
        # A Gaussian prior in unit coordinates; a flat one has no precision.
        self.centre, self.precision = np.full(self.size, 0.5), np.zeros(self.size)
        for i, p in enumerate(parameters.values()):
            if isinstance(p.prior, Gaussian):
                self.centre[i] = (p.prior.mean - p.low) / self.box.width[i]
                self.precision[i] = (self.box.width[i] / p.prior.sd) ** 2
        self._facets = np.empty((0, self.size + 1))
        self.interior = np.empty((0, self.size))
        self._allows: Callable[[Array], Mask] | None = None
        if hull is not None:
            self._truncate(hull)

    def _truncate(self, columns: Mapping[str, Array]) -> None:
        axes = [self.names.index(name) for name in columns]
        rows = np.tile(self.from_unit(np.full(self.size, 0.5)), (len(next(iter(columns.values()))), 1))
        rows[:, axes] = np.column_stack(list(columns.values()))
        rows = np.unique(self.to_unit(rows), axis=0)
        if len(axes) == 1:
            equations = np.array([[-1.0, rows[:, axes].min()], [1.0, -rows[:, axes].max()]])
        else:
            try:
                equations = np.unique(ConvexHull(rows[:, axes]).equations.round(12), axis=0)
            except QhullError:
                raise InputError(
                    f"the {len(rows)} distinct models span no volume in {', '.join(columns)}. "
                    "Add models, drop a parameter, or turn hull off.",
                    key="hull",
                ) from None
        # Neighbouring facets reject the same points, so shuffled ones reject sooner.
        equations = np.random.default_rng(0).permutation(equations)
        self._facets = np.zeros((len(equations), self.size + 1))
        self._facets[:, [*axes, self.size]] = equations
        # A hull can fill too little of the box to be found by chance.
        mixed = np.random.default_rng(0).dirichlet(np.full(len(rows), min(1.0, 4 / len(rows))), 512) @ rows
        self.interior = mixed[self.contains(mixed)]
        if not len(self.interior):
            raise InputError(
                "the models' convex hull lies outside the parameters' bounds. Widen the bounds.", key="hull"
            )

    def constrain(self, allows: Callable[[Array], Mask], hints: Array) -> None:
        """Cut the prior to the points (n, p) that `allows` accepts. `hints` are points that it is likely to."""
        self._allows, rng = allows, np.random.default_rng(0)
        for count in (2**11, 2**17):
            tries = np.vstack([self.interior, hints, self.spread(rng.random((count, self.size)))])
            if len(found := tries[self.contains(tries)]) > 64:
                break
        if not len(found):
            raise InputError(
                "no point of the prior meets them all, with every law inside its bounds. Check them, and the bounds.",
                key="constraints",
            )
        self.interior = found[:512]

    def in_box(self, unit: Array) -> Mask:
        return np.asarray((np.abs(unit - 0.5) <= 0.5 + _SLACK).all(axis=-1))

    def contains(self, unit: Array) -> Mask:
        """Whether the prior allows each point: (n, p) -> (n,)."""
        inside = self.in_box(unit)
        for start in range(0, len(self._facets), 256):
            facets = self._facets[start : start + 256]
            inside[inside] = (unit[inside] @ facets[:, :-1].T + facets[:, -1] <= _SLACK).all(axis=1)
        inside[inside] = self.meets_constraints(unit[inside])
        return inside

    def meets_constraints(self, unit: Array) -> Mask:
        return self._allows(unit) if self._allows and len(unit) else np.ones(len(unit), dtype=bool)

    def log_prior(self, unit: Array) -> Array:
        """The log density over the unit cube, up to a constant: (n, p) -> (n,)."""
        return np.where(self.contains(unit), self.log_weight(unit), -np.inf)

    def log_weight(self, unit: Array) -> Array:
        """The same, as if the prior had no edges."""
        return np.asarray(-0.5 * (unit - self.centre) ** 2 @ self.precision)

    def log_jacobian(self, points: Array) -> Array:
        """What turns a log density over the unit cube into one over the parameters, up to a constant."""
        return -self.box.straighten(points)[:, self.logarithmic].sum(axis=1)

    def spread(self, fractions: Array, axes: Sequence[int] | Mask | slice = slice(None)) -> Array:
        """Stretch points of the cube over what the prior favours: a few standard deviations of a Gaussian one."""
        reach = Tuning.prior_reach / np.sqrt(np.maximum(self.precision, 1e-12))
        centre = np.clip(self.centre, 0, 1)
        low, high = np.maximum(centre - reach, 0)[axes], np.minimum(centre + reach, 1)[axes]
        return low + fractions * (high - low)
