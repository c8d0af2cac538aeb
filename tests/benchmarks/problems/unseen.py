"""Ten problems from other fields, written without regard to how any search fares. Never tune on them.

`python -m tests.benchmarks.problems.sampling` rebuilds their exact quantiles, unseen.json.
"""

import numpy as np
from scipy.special import exp1

from tests.benchmarks.problems.problem import Problem, columns, flat, log


def pump(points, distance=30):
    """Theis's drawdown, in metres, in a well at this distance from one that is pumped for a day."""
    transmissivity, storage = columns(points)
    days = np.geomspace(0.002, 1, 20)
    return 800 / (4 * np.pi * transmissivity) * exp1(distance**2 * storage / (4 * transmissivity * days))


def pump_near_river(points):
    """What really happens, and the model lacks: a river feeds the aquifer, as an image well would."""
    return pump(points) - pump(points, distance=900)


def dose(points):
    """A swallowed drug in the blood. Absorption and elimination can change places, so there are two modes."""
    absorption, elimination, volume = columns(points)
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])
    curve = (np.exp(-elimination * hours) - np.exp(-absorption * hours)) * absorption / (absorption - elimination)
    slow_limit = absorption * hours * np.exp(-absorption * hours)
    return 500 / volume * np.where(np.isclose(absorption, elimination), slow_limit, curve)


def toxin(points):
    """Hill's curve of surviving cells. It falls between two doses, so all steep slopes fit alike: a plateau."""
    top, bottom, half, slope = columns(points)
    doses = np.repeat(np.geomspace(0.01, 100, 9), 2)
    return bottom + (top - bottom) / (1 + (doses / half) ** slope)


def fishery(points):
    """Schaefer's stock under known catches, as the log of a survey's index. A run fails if the stock dies out."""
    growth, capacity, catchability, start = points.T
    stock, stocks = start * capacity, []
    for catch in np.interp(np.arange(25), [0, 10, 15, 24], [40, 170, 90, 60]):
        stocks.append(stock)
        stock = stock + growth * stock * (1 - stock / capacity) - catch
        stock = np.where(stock > 0, stock, np.nan)
    return np.log(catchability * np.array(stocks)).T


def film(points):
    """The reflectance of an absorbing film on silicon. Each order of its fringes is a local optimum."""
    thickness, index, dispersion, absorption = columns(points)
    microns = np.linspace(0.45, 0.9, 30)
    n = index + dispersion / microns**2 + 1j * absorption
    upper, lower = (1 - n) / (1 + n), (n - 3.9) / (n + 3.9)
    echo = lower * np.exp(4j * np.pi * n * thickness / microns)
    return np.abs((upper + echo) / (1 + upper * echo)) ** 2


def sounding(points):
    """Magnetotellurics over three layers. Of the thin conductor little but thickness / resistivity shows: a ridge."""
    upper, middle, lower, depth, thickness = columns(points)
    induction = 2 * np.pi * np.geomspace(0.01, 1000, 14) * 4e-7 * np.pi
    root = np.sqrt(1j * induction)
    impedance = root * np.sqrt(lower)
    for resistivity, height in ((middle, thickness), (upper, depth)):
        own = root * np.sqrt(resistivity)
        echo = (impedance - own) / (impedance + own) * np.exp(-2 * own / resistivity * height)
        impedance = own * (1 + echo) / (1 - echo)
    return np.hstack([np.log10(np.abs(impedance) ** 2 / induction), np.angle(impedance, deg=True)])


def climate(points):
    """Warming and heat uptake of a two-layer ocean over 150 years. Aerosols trade against the feedback."""
    feedback, exchange, shallow, deep, aerosol = points.T
    surface, abyss, seen = np.zeros(len(points)), np.zeros(len(points)), []
    for year in range(1, 151):
        forcing = 3.2 * (year / 150) ** 3 + aerosol * min(year / 115, 1) ** 3 - 2 * (year in (15, 95, 122))
        sinking = exchange * (surface - abyss)
        surface = surface + (forcing - feedback * surface - sinking) / (shallow + (feedback + exchange) / 2)
        abyss = abyss + sinking / deep
        if year % 6 == 0:
            seen.append(surface)
    return np.column_stack([*seen, forcing - feedback * surface])


NIGHTS = np.sort(np.random.default_rng(3).uniform(-60, 60, 24))


def orbit(points):
    """A star's velocity under a planet on an eccentric orbit, on scattered nights. The period has aliases."""
    period, amplitude, eccentricity, periastron, phase, drift = columns(points)
    mean = 2 * np.pi * (NIGHTS / period - phase)
    anomaly = mean + eccentricity * np.sin(mean)
    for _ in range(3):
        anomaly -= (anomaly - eccentricity * np.sin(anomaly) - mean) / (1 - eccentricity * np.cos(anomaly))
    cosine, squeeze = np.cos(anomaly), np.sqrt(1 - eccentricity**2)
    along = squeeze * cosine * np.cos(periastron) - np.sin(anomaly) * np.sin(periastron)
    return drift + amplitude * squeeze * along / (1 - eccentricity * cosine)


def battery(points):
    """The impedance of a cell: a resistor, two depressed arcs that can change places, and diffusion."""
    series, first, first_time, first_power, second, second_time, second_power, diffusion = columns(points)
    frequency = np.geomspace(0.1, 1e5, 18)

    def arc(resistance, time, power):
        return resistance / (1 + (frequency * time) ** power * 1j**power)

    arcs = arc(first, first_time, first_power) + arc(second, second_time, second_power)
    impedance = series + arcs + diffusion * (1 - 1j) / np.sqrt(frequency)
    return np.hstack([impedance.real, -impedance.imag])


def gravity(points):
    """The pull of three buried cylinders along a profile of 30 km, on a regional parabola."""
    km, values = np.linspace(0, 30, 46), columns(points)
    level, tilt, bend = values[9:]
    pull = level + tilt * (km / 15 - 1) + bend * (km / 15 - 1) ** 2
    for place, depth, mass in (values[:3], values[3:6], values[6:9]):
        pull = pull + mass * depth / ((km - place) ** 2 + depth**2)
    return pull


def _cylinder(i):
    return {f"place{i}": flat(10 * i, 10 * i + 10), f"depth{i}": log(0.3, 10), f"mass{i}": log(1, 300)}


def _arc(i):
    return {f"resistance{i}": log(0.1, 1e3), f"time{i}": log(1e-6, 10), f"power{i}": flat(0.5, 1)}


PROBLEMS = {
    "pump2": Problem.made_up(
        {"transmissivity": log(1, 1e4), "storage": log(1e-6, 0.1)},
        pump, (240, 3e-4), lambda y: 0.02, nature=pump_near_river,
    ),
    "dose3": Problem.made_up(
        {"absorption": log(0.02, 10), "elimination": log(0.01, 5), "volume": log(1, 500)},
        dose, (1.1, 0.17, 42), lambda y: 0.05 + 0.06 * y,
    ),
    "toxin4": Problem.made_up(
        {"top": flat(50, 150), "bottom": flat(-20, 50), "half": log(1e-3, 1e3), "slope": log(0.3, 20)},
        toxin, (98, 12, 1.7, 6), lambda y: 4.0,
    ),
    "fishery4": Problem.made_up(
        {"growth": log(0.05, 1.5), "capacity": log(300, 2e4), "catchability": log(1e-4, 0.1), "start": flat(0.4, 1)},
        fishery, (0.35, 1300, 0.004, 0.9), lambda y: 0.1,
    ),
    "film4": Problem.made_up(
        {"thickness": flat(0.05, 1), "index": flat(1.3, 2.4), "dispersion": flat(0, 0.05),
         "absorption": log(1e-4, 0.1)},
        film, (0.41, 1.93, 0.016, 0.008), lambda y: 0.004,
    ),
    "sounding5": Problem.made_up(
        {"upper": log(1, 1e4), "middle": log(0.1, 1e3), "lower": log(1, 1e4), "depth": log(30, 5e3),
         "thickness": log(10, 5e3)},
        sounding, (180, 4, 900, 650, 160), lambda y: np.repeat([0.02, 1.4], 14),
    ),
    "climate5": Problem.made_up(
        {"feedback": flat(0.3, 3), "exchange": flat(0.1, 2), "shallow": log(2, 30), "deep": log(20, 500),
         "aerosol": flat(-2.5, 0)},
        climate, (1.2, 0.7, 8, 110, -1), lambda y: np.r_[np.full(25, 0.05), 0.15],
    ),
    "orbit6": Problem.made_up(
        {"period": log(10, 200), "amplitude": log(1, 300), "eccentricity": flat(0, 0.8),
         "periastron": flat(0, 2 * np.pi), "phase": flat(0, 1), "drift": flat(-50, 50)},
        orbit, (37, 28, 0.35, 2.2, 0.62, 7), lambda y: 3.0,
    ),
    "battery8": Problem.made_up(
        {"series": log(0.1, 100), **_arc(1), **_arc(2), "diffusion": log(0.01, 100)},
        battery, (4, 11, 4e-4, 0.85, 26, 0.04, 0.78, 3), lambda y: np.tile(0.015 * np.hypot(y[:18], y[18:]), 2),
    ),
    "gravity12": Problem.made_up(
        {**_cylinder(0), **_cylinder(1), **_cylinder(2), "level": flat(-20, 20), "tilt": flat(-10, 10),
         "bend": flat(-10, 10)},
        gravity, (6.5, 1.6, 14, 13.2, 3.1, 40, 24, 1.1, 6, -4, 2.5, 1), lambda y: 0.15,
    ),
}  # fmt: skip
