"""The parameter space: its prior, and the unit cube in which designs, searches and samplers work."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from orchestrator.errors import InputError
from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.region import close_in, likely_places, walk
from orchestrator.inference.settings import Gaussian, Parameter
from orchestrator.inference.tuning import Tuning

# Lets a point on a bound or a facet survive rounding.
_SLACK = 1e-9

BOX_PRECISION = 12.0  # that of a flat prior on the unit interval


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
    """A `box`, and the prior over its unit cube.

    Each whole number has a cell of the cube, from half below it to half above. A periodic axis joins 1 to 0.
    """

    def __init__(self, parameters: Mapping[str, Parameter], hull: Mapping[str, Array] | None = None) -> None:
        self.names = tuple(parameters)
        self.size = len(parameters)
        self.low = np.array([p.low for p in parameters.values()])
        self.high = np.array([p.high for p in parameters.values()])
        self.cheap = np.array([p.cheap for p in parameters.values()])
        self.logarithmic = np.array([p.prior == "log-uniform" for p in parameters.values()])
        self.integer = np.array([p.integer for p in parameters.values()])
        self.periodic = np.array([p.periodic for p in parameters.values()])
        self.box = Box(self.names, self.low - self.integer / 2, self.high + self.integer / 2, self.logarithmic)
        self.to_unit = self.box.to_unit
        # The precision of a Gaussian that is as wide as the box, or as the sliver of it that constraints leave.
        self.confinement = BOX_PRECISION * np.eye(self.size)
        self.sliver = False
        # A Gaussian prior in unit coordinates; a flat one has no precision.
        self.centre, self.precision = np.full(self.size, 0.5), np.zeros(self.size)
        for i, p in enumerate(parameters.values()):
            if isinstance(p.prior, Gaussian):
                self.centre[i] = (p.prior.mean - self.box.low[i]) / self.box.width[i]
                self.precision[i] = (self.box.width[i] / p.prior.sd) ** 2
        self.deviations = 1 / np.sqrt(np.maximum(self.precision, BOX_PRECISION))  # the prior's, or about so
        self._facets = np.empty((0, self.size + 1))
        self.interior: Array = np.empty((0, self.size))
        self._excess: Callable[[Array], Array] | None = None
        if hull is not None:
            self._truncate(hull)

    def from_unit(self, unit: Array) -> Array:
        """The parameters' values, which are whole where they must be."""
        points = self.box.from_unit(self.wrap(unit))
        if not self.integer.any():
            return points
        whole = np.floor(points + 0.5)
        whole = np.where(np.abs(unit - 0.5) <= 0.5 + _SLACK, np.clip(whole, self.low, self.high), whole)
        return np.where(self.integer, whole, points)

    def relaxed(self, unit: Array) -> Array:
        """The same without steps between whole numbers, so that what is computed from them has a slope."""
        points = self.box.from_unit(unit)
        if not self.integer.any():
            return points
        whole = self.integer & np.isclose(points, points.round(), rtol=1e-12, atol=_SLACK)
        return np.where(whole, points.round(), points)

    def wrap(self, unit: Array) -> Array:
        return np.where(self.periodic, unit % 1, unit) if self.periodic.any() else unit

    def offsets(self, unit: Array, origin: Array) -> Array:
        """Their differences, the shorter way round a periodic axis."""
        return unit - origin - self.periodic * np.round(unit - origin)

    def held(self, unit: Array, uphill: Array) -> Mask:
        """The coordinates that lie on a bound, and that a step this way would carry over it."""
        return np.asarray((((unit <= 0) & (uphill < 0)) | ((unit >= 1) & (uphill > 0))) & ~self.periodic)

    def confine(self, unit: Array) -> Array:
        """The nearest points of the cube, where a periodic axis has no end."""
        return np.clip(self.wrap(unit), 0, 1)

    def snap(self, unit: Array) -> Array:
        """The unit coordinates of `from_unit`'s values."""
        if not self.integer.any():
            return self.wrap(unit)
        return np.where(self.integer, self.to_unit(self.from_unit(unit)), self.wrap(unit))

    def steps(self, unit: Array) -> Array:
        """The width of each whole number's cell at these points, and 0 on the other axes: (n, p)."""
        return self.integer / (self.box.width * np.where(self.logarithmic, self.box.from_unit(unit), 1.0))

    def smeared(self, unit: Array) -> Array:
        """A sample (n, p) with its whole numbers spread evenly over their cells, which leaves no steps."""
        if not self.integer.any():
            return unit
        # Multiples of an irrational number fill the interval evenly, and each axis has another.
        offsets = np.outer(np.arange(len(unit)), np.exp(1 / np.arange(1, self.size + 1))) % 1 - 0.5
        return np.where(self.integer, self.to_unit(self.from_unit(unit) + offsets), unit)

    def unwrapped(self, points: Array, weights: Array | None = None) -> Array:
        """A sample's values (n, p), with periodic ones moved by whole periods to lie together about their median."""
        points = points.copy()
        for i in np.flatnonzero(self.periodic):
            turns = _turns((points[:, i] - self.low[i]) / self.box.width[i], weights)
            points[:, i] += turns * self.box.width[i]
        return points

    def turned(self, seam: Array) -> "Space":
        """The same prior, with periodic coordinates that are counted from `seam`."""
        other = copy(self)
        other._facets, other.interior = self._facets[:0], self.wrap(self.interior - seam)
        other._excess = lambda unit: np.column_stack(
            [self._broken(unit + seam), ~self._in_hull(self.wrap(unit + seam))]
        )
        return other

    @cached_property
    def lattice(self) -> Array:
        """If all are whole numbers, the points that are allowed: every one, or of too many those that can be found."""
        if not self.integer.all():
            return np.empty((0, self.size))
        if np.log(self.high - self.low + 1).sum() > np.log(Tuning.listed_lattice):
            return self.snap(np.vstack([self.interior, self.more_interior(np.random.default_rng(0))]))
        axes = np.meshgrid(*map(np.arange, self.low, self.high + 1), indexing="ij")
        unit = self.to_unit(np.stack(axes, axis=-1, dtype=float).reshape(-1, self.size))
        return unit[self.meets_constraints(unit)]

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

    def constrain(self, excess: Callable[[Array], Array], hints: Array) -> None:
        """Cut the prior to where `excess` is 0: by how much points (n, p) break each constraint, (n, constraints).

        `hints` are points that are likely to break none.
        """
        self._excess, rng = excess, np.random.default_rng(0)
        for count in (2**11, 2**17):
            tries = np.vstack([self.interior, hints, self.spread(rng.random((count, self.size)))])
            if len(found := tries[self.contains(tries)]) > Tuning.least_interior:
                self.interior = found[: Tuning.interior_points]
                return
        start = tries[-Tuning.interior_points :]
        closer = close_in(start, self._broken, self.log_weight, rng)
        found = np.vstack([found, closer[self.contains(closer)]])
        if not len(found):  # a constraint that is a function may say only whether it holds
            guesses = likely_places(rng.random((Tuning.interior_points, self.size)), rng)
            found = guesses[self.contains(guesses)]
        self._fill(found, rng)

    def _fill(self, found: Array, rng: np.random.Generator) -> None:
        """Take the `interior` and the `confinement` from a few allowed points."""
        if not len(found):
            raise InputError(
                "no point of the prior was found that meets them all, with every law and formula inside its bounds.",
                key="constraints",
                cure="Check them, and the bounds.",
            )
        self.interior = np.resize(found, (Tuning.interior_points, self.size))
        self.interior = self.more_interior(rng)
        offsets = (self.interior - self.interior.mean(axis=0)) / np.sqrt(len(self.interior))
        _, widths, axes = np.linalg.svd(offsets, full_matrices=False)
        if widths[-1] < Tuning.thinnest_region:
            raise InputError(
                "they leave no volume, as an equation does.",
                key="constraints",
                cure='Compute one parameter from the others, as in rest = { formula = "1 - a - b" }.',
            )
        self.confinement, self.sliver = axes.T / widths**2 @ axes, True

    def more_interior(self, rng: np.random.Generator) -> Array:
        """Other points that the prior allows, as many as are in `interior`."""
        each, more = Tuning.region_sweeps
        return walk(self.interior, self.contains, self.log_weight, each * self.size + more, rng)

    def cut(self, allows: Callable[[Array], Mask]) -> "Space":
        """A copy with only the points that `allows` accepts too."""
        part = copy(self)
        part._excess = lambda unit: np.column_stack([self._broken(unit), ~allows(unit)])
        part.interior = self.interior[allows(self.interior)] if len(self.interior) else self.interior
        return part

    def in_box(self, unit: Array) -> Mask:
        return np.asarray((np.abs(unit - 0.5) <= 0.5 + _SLACK).all(axis=-1))

    def contains(self, unit: Array) -> Mask:
        """Whether the prior allows each point: (n, p) -> (n,)."""
        inside = self.in_box(unit)
        if len(self._facets):
            inside[inside] = self._in_hull(self.snap(unit[inside]))
        inside[inside] = self.meets_constraints(unit[inside])
        return inside

    def _in_hull(self, unit: Array) -> Mask:
        inside = np.ones(len(unit), dtype=bool)
        for start in range(0, len(self._facets), 256):
            facets = self._facets[start : start + 256]
            inside[inside] = (unit[inside] @ facets[:, :-1].T + facets[:, -1] <= _SLACK).all(axis=1)
        return inside

    def meets_constraints(self, unit: Array) -> Mask:
        return np.asarray(self._broken(unit).sum(axis=1) == 0)

    def _broken(self, unit: Array) -> Array:
        return self._excess(self.snap(unit)) if self._excess and len(unit) else np.zeros((len(unit), 0))

    def outward(self, unit: Array) -> Array:
        """The direction (n, p) in which points break the constraints more, or 0 where that cannot be told."""
        step = 1e-7 * np.eye(self.size + 1, self.size, -1)
        broken = self._broken((unit[:, None] + step).reshape(-1, self.size)).sum(axis=1).reshape(-1, self.size + 1)
        return np.nan_to_num(broken[:, 1:] - broken[:, :1], posinf=0, neginf=0)

    def log_prior(self, unit: Array) -> Array:
        """The log density over the unit cube, up to a constant: (n, p) -> (n,)."""
        return np.where(self.contains(unit), self.log_weight(self.snap(unit)), -np.inf)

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


def _turns(unit: Array, weights: Array | None) -> Array:
    """The whole turns to add to places on a circle (n,), which cut it where that leaves them the least variance."""
    order = np.argsort(unit)
    x, w = unit[order], np.full(len(unit), 1 / len(unit)) if weights is None else weights[order]
    # Carrying the mass below a cut one turn on changes the variance by this much.
    below, offsets = np.cumsum(w), x - w @ x
    changes = 2 * np.cumsum(w * offsets) + below * (1 - below)
    cut = changes.argmin()
    if changes[cut] > -Tuning.least_gathering * (w @ offsets**2):
        return np.zeros(len(unit))
    return np.asarray((unit <= x[cut]) - float(below[cut] > 0.5))
