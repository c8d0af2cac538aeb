"""Problems with wide boxes, many parameters or two modes, which need nobody's data. Quantiles: made_up.json."""

from functools import cache

import numpy as np
from scipy.linalg import expm, solveh_banded

from tests.benchmarks.problems.problem import Problem, columns, flat, log, normal

STATIONS = np.array([np.linspace(-45, 45, 10), 0.075 * np.array([1, -2, 0, 3, -1, 2, -3, 0, 2, -1])])
REACTIONS = ("AB", "BA", "BC", "CB", "AD", "CD", "CE", "EC", "Dx")


def galaxy(points):
    """A synchrotron power law and the grey body of dust, from 1 GHz to 5 THz."""
    dust, temperature, beta, radio, slope = columns(points)
    ghz = np.geomspace(1, 5000, 24)
    planck = np.expm1(0.04799 * 350 / temperature) / np.expm1(0.04799 * ghz / temperature)
    return dust * (ghz / 350) ** (3 + beta) * planck + radio * (ghz / 1.4) ** slope


def quake(points):
    """Arrival times and amplitudes at ten stations that lie nearly on a line, so the source has a mirror image."""
    east, north, origin, speed, strength, damping = columns(points)
    distance = np.sqrt((east - STATIONS[0]) ** 2 + (north - STATIONS[1]) ** 2 + 5**2)
    return np.hstack([origin + distance / speed, strength / distance * np.exp(-damping * distance)])


def peaks(points):
    """Two Lorentzian lines on a continuum. Each centre's prior is 7 to 10 full widths of the true line."""
    values, x = columns(points), np.linspace(0, 1, 80)
    lines = [area * width / np.pi / ((x - centre) ** 2 + width**2) for area, centre, width in (values[:3], values[3:6])]
    return values[6] + sum(lines)


def kinetics(points):
    """First-order reactions, starting from A. Only C, D and E are seen, at ten times, each twice the last."""
    rates = np.zeros((len(points), 6, 6))
    for rate, reaction in zip(points.T, REACTIONS, strict=True):
        source, product = map("ABCDEx".index, reaction)
        rates[:, product, source] += rate
        rates[:, source, source] -= rate
    flow, seen = expm(0.05 * rates), []
    for _ in range(10):
        seen.append(flow[:, 2:5, 0])
        flow = flow @ flow
    return np.stack(seen, axis=-1).reshape(len(points), -1)


@cache
def _darcy_grid(count):
    """Karhunen–Loève modes of (9 − ∇²)⁻² on both sets of faces of 16² cells, and the source. The field's sd is 1."""
    waves = np.array([(i, j) for i in range(40) for j in range(40)][1:])
    waves = waves[np.argsort((waves**2).sum(axis=1), kind="stable")]
    sd = 1 / (np.pi**2 * (waves**2).sum(axis=1) + 9)
    sd = sd / np.linalg.norm(sd) * 2 ** ((waves > 0).sum(axis=1) / 2)
    i, j = waves[:count].T[:, :, None, None]
    faces, nodes = (np.arange(16) + 0.5) / 16, np.arange(1, 16) / 16

    def modes(x, y):
        return sd[:count, None, None] * np.cos(np.pi * i * x[:, None]) * np.cos(np.pi * j * y)

    source = np.tile(np.select([nodes <= 4 / 6, nodes <= 5 / 6], [1.0, 2.0], 3.0), 15) * 1000 / 16**2
    return modes(faces, nodes), modes(nodes, faces), source


def darcy(points):
    """−∇·(exp(field) ∇p) = f on the unit square, with p = 0 on its edge, at 7 × 7 wells (after Huang et al. 2022)."""
    across, along, source = _darcy_grid(points.shape[1])
    pressures = []
    for point in points:
        a, b = np.exp(np.tensordot(point, across, 1)), np.exp(np.tensordot(point, along, 1))
        band = np.zeros((16, 15, 15))
        band[0] = a[1:] + a[:-1] + b[:, 1:] + b[:, :-1]
        band[1, :, :-1], band[15, :-1] = -b[:, 1:-1], -a[1:-1]
        pressures.append(solveh_banded(band.reshape(16, -1), source, lower=True).reshape(15, 15)[1::2, 1::2].ravel())
    return np.array(pressures)


def _darcy_problem(count):
    parameters = {f"kl{i}": normal(-5, 5, 0, 1) for i in range(count)}
    return Problem.made_up(parameters, darcy, np.random.default_rng(1).standard_normal(count), lambda y: 0.02 * y)


def _line(i, low, high):
    return {f"area{i}": log(0.03, 3), f"centre{i}": flat(low, high), f"width{i}": log(0.01, 0.1)}


PROBLEMS = {
    "sed5": Problem.made_up(
        {"dust": log(0.01, 1e3), "temperature": log(8, 120), "beta": flat(0.5, 3), "radio": log(1e-3, 100),
         "slope": flat(-1.6, 0.2)},
        galaxy, (25, 22, 1.9, 1.5, -0.8), lambda y: 0.03 * y,
    ),
    "quake6": Problem.made_up(
        {"east": flat(-60, 60), "north": flat(-60, 60), "origin": flat(-10, 10), "speed": flat(2, 8),
         "strength": log(1, 1e3), "damping": flat(0, 0.05)},
        quake, (13, 22, 2.5, 5.8, 90, 0.012), lambda y: np.r_[np.full(10, 0.08), 0.05 * y[10:]],
    ),
    "peaks7": Problem.made_up(
        {**_line(1, 0.05, 0.5), **_line(2, 0.5, 0.95), "continuum": log(0.1, 10)},
        peaks, (0.6, 0.39, 0.022, 0.25, 0.61, 0.032, 1.7), lambda y: 0.08 * np.sqrt(y),
    ),
    "kinetics9": Problem.made_up(
        {f"k{reaction}": log(0.02, 20) for reaction in REACTIONS},
        kinetics, (6, 4, 1.5, 0.15, 0.25, 0.12, 2, 0.7, 0.08), lambda y: 0.005 + 0.02 * y,
    ),
    **{f"darcy{count}": _darcy_problem(count) for count in (12, 20, 40)},
}  # fmt: skip
