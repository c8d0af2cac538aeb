"""Problems with other people's data, which are read from a folder. Quantiles: published.json. The folder holds:

data/Bruno_JExpBot2016.tsv, data/Boehm_JProteomeRes2014.tsv
    The measurement tables of those two models in github.com/Benchmarking-Initiative/Benchmark-Models-PEtab (4d208508).
data/hymod_input.csv
    From the example hymod_python of github.com/thouska/spotpy (47dd43fa; Houska et al. 2015).
data/BoxBOD.dat, Eckerle4.dat, MGH09.dat, Rat43.dat, MGH17.dat, Thurber.dat, ENSO.dat
    NIST's Statistical Reference Datasets, as in NIST_STRD/ of github.com/lmfit/lmfit-py (fe389bbb).
lynx_hare.py, with the lines `HARE = [...]` and `LYNX = [...]`
    Thousands of pelts in 1900 to 1920 (Hewitt 1921): hudson_lynx_hare in github.com/stan-dev/posteriordb (28f8d3d6).
cholera.py, with the lines `CASES = [...]` and `BACTERIA = [...]`
    Twenty simulated weeks: the data of sir-sir in posteriordb. Neither of these two files is executed.
"""

import csv
import re
from functools import partial

import numpy as np
from numba import njit

from tests.benchmarks.problems.problem import Problem, columns, flat, log, normal


def _table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def _numbers(rows, *names):
    return np.array([[float(row[name]) for row in rows] for name in names])


def _listed(path, name):
    return np.array(re.search(rf"^{name} = [^\[]*\[([^\]]*)\]", path.read_text(), re.MULTILINE)[1].split(","), float)


def _runge_kutta(rates, state, interval, count, steps):
    """The state (k, n) at the start and after each of `count` intervals: (k, n, count + 1)."""
    states, h = [state], interval / steps
    for _ in range(count):
        for _ in range(steps):
            a = rates(state)
            b = rates(state + h / 2 * a)
            c = rates(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c))
        states.append(state)
    return np.stack(states, axis=-1)


def _product(made, source_decay, own_decay, t):
    """The amount of a product of first-order reactions, for each unit of its source at the start."""
    gap = abs(source_decay - own_decay) * t + 1e-300
    return made * t * np.exp(-np.minimum(source_decay, own_decay) * t) * -np.expm1(-gap) / gap


def bruno(folder, amounts=(1e-5, 1e3), rates=(1e-5, 1e3), scale=(1e-5, 1e3)):
    """Cleavage of carotenoids by an enzyme (Bruno et al. 2016, J. Exp. Bot. 67, 5993), by default in their bounds."""
    rows = _table(folder / "data/Bruno_JExpBot2016.tsv")
    data, errors, t = _numbers(rows, "measurement", "noiseParameters", "time")
    series = np.array([row["simulationConditionId"][-1] + row["observableId"][1:] for row in rows])

    def model(points):
        b10, bcar1, bcar2, bcry, ohb10, zea, k5, kb1, kb2, kc1, kc2, kc4, s = columns(points)
        curves = {
            "1b10": b10 * np.exp(-kb2 * t),
            "2bcar": bcar1 * np.exp(-kb1 * t),
            "2b10": bcar1 * _product(kb1, kb1, kb2, t),
            "3bcar": bcar2 * np.exp(-s * kb1 * t),
            "3b10": bcar2 * _product(kb1, kb1, kb2, s * t),
            "4bcry": bcry * np.exp(-(kc1 + kc2) * t),
            "4b10": bcry * _product(kc1, kc1 + kc2, kb2, t),
            "4ohb10": bcry * _product(kc2, kc1 + kc2, kc4, t),
            "5ohb10": ohb10 * np.exp(-kc4 * t),
            "6ohb10": zea * _product(k5, k5, kc4, s * t),
            "6zea": zea * np.exp(-s * k5 * t),
        }
        return np.select([series == name for name in curves], list(curves.values()), np.nan)

    parameters = {name: log(*amounts) for name in ("b10", "bcar1", "bcar2", "bcry", "ohb10", "zea")}
    parameters |= {name: log(*rates) for name in ("k5", "kb1", "kb2", "kc1", "kc2", "kc4")}
    return Problem.measured({**parameters, "szea": log(*scale)}, model, data, errors)


def lynx(folder, bounds=((0.05, 2), (0.002, 0.15), (0.05, 2), (0.002, 0.15), (0.3, 4.3), (0.3, 4.3))):
    """Lotka–Volterra in logarithms, with the priors of Carpenter's case study cut at 2 sd, and its median error."""

    def model(points):
        alpha, beta, gamma, delta = points.T[:4]

        def rates(state):
            return np.array([alpha - beta * np.exp(state[1]), delta * np.exp(state[0]) - gamma])

        return np.hstack(_runge_kutta(rates, points.T[4:], 1, 20, steps=20))

    names = ("alpha", "beta", "gamma", "delta", "log_hare0", "log_lynx0")
    priors = [(1, 0.5), (0.05, 0.05)] * 2 + [(float(np.log(10)), 1)] * 2
    parameters = {name: normal(*ends, *prior) for name, ends, prior in zip(names, bounds, priors, strict=True)}
    pelts = np.concatenate([_listed(folder / "lynx_hare.py", name) for name in ("HARE", "LYNX")])
    return Problem.measured(parameters, model, np.log(pelts), 0.245)


def cholera(folder):
    """SIR with a reservoir of bacteria. It fits the counts' roots; the quantiles have the Poisson likelihood."""

    def model(points):
        contact, recovery, shedding, removal = points.T

        def rates(state):
            healthy, ill, bacteria = state
            new = contact * healthy * bacteria / (bacteria + 1e6)
            return np.array([-new, new - recovery * ill, shedding * ill - removal * bacteria])

        healthy, _, bacteria = _runge_kutta(rates, np.outer([1e4, 0, 1e4], np.ones(len(points))), 7, 20, steps=14)
        return np.hstack([np.sqrt(-np.diff(healthy)), np.log(bacteria[:, 1:])])

    cases, bacteria = (_listed(folder / "cholera.py", name) for name in ("CASES", "BACTERIA"))
    parameters = {"beta": log(0.1, 3), "gamma": log(0.02, 2), "xi": log(1, 100), "delta": log(0.02, 2)}
    data = np.r_[np.sqrt(cases + 0.25), np.log(bacteria)]
    return Problem.measured(parameters, model, data, np.repeat([0.5, 0.15], 20))


@njit
def _discharge(point, rain, demand):
    deepest, shape, quick_share, slow_rate, quick_rate = point
    capacity, soil, slow = deepest / (1 + shape), 0.0, 0.0
    quick, flow = np.zeros(3), np.empty(len(rain))
    for day in range(len(rain)):
        wet = soil
        if rain[day] > 0:  # Stores of Pareto-distributed depth fill, and the full ones spill.
            level = 1 - abs(1 - soil / capacity) ** (1 / (1 + shape))
            wet = capacity * (1 - (1 - min(level + rain[day] / deepest, 1.0)) ** (1 + shape))
        spill = max(rain[day] - (wet - soil), 0.0)
        soil = max(wet * (1 - demand[day] / capacity), 0.0)
        slow += (1 - quick_share) * spill
        passed = quick_share * spill
        for tank in range(3):
            quick[tank] += passed
            passed = quick_rate * quick[tank]
            quick[tank] -= passed
        flow[day] = passed + slow_rate * slow
        slow *= 1 - slow_rate
    return flow


def hymod(folder):
    """Rainfall and runoff (Boyle 2001) on 1,461 days. The model is wrong; the error is the best fit's RMS residual."""
    table = np.genfromtxt(folder / "data/hymod_input.csv", delimiter=";", skip_header=1, usecols=(1, 2, 3))
    rain, demand, flow = table.T
    warm_up, litres = 366, 1.783e6 / 86400

    def model(points):
        return litres * np.array([_discharge(point, rain, demand)[warm_up:] for point in points])

    bounds = {"cmax": (1, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99), "Ks": (0.001, 0.1), "Kq": (0.1, 0.99)}
    return Problem.measured({name: flat(*ends) for name, ends in bounds.items()}, model, flow[warm_up:], 7.505)


@njit
def _dimers(point, times, steps):
    """A, B, AA, AB, BB in the cytoplasm. Only the linear transport is stiff, so implicit Euler needs no iteration."""
    decay, out_mixed, out_pure, in_mixed, in_pure, phosphorylation = point
    inward, outward = np.array([in_pure, in_mixed, in_pure]), np.array([out_pure, out_mixed, out_pure])
    a, b, t = 207.6 * 0.693, 207.6 * 0.307, 0.0
    cytoplasm, nucleus, seen = np.zeros(3), np.zeros(3), np.empty((5, len(times)))
    for j, time in enumerate(times):
        h = (time - t) / steps
        for step in range(steps):
            k = 1.25e-7 * phosphorylation * np.exp(-decay * (t + step * h)) * -np.expm1(-decay * h) / decay
            keep_a, keep_b = 1 / (1 + k * (2 * a + b)), 1 / (1 + k * (2 * b + a))
            new = (k * a * a * keep_a, k * a * b * min(keep_a, keep_b), k * b * b * keep_b)
            for i in range(3):
                cytoplasm[i] = (cytoplasm[i] + new[i]) / (1 + h * inward[i])
                nucleus[i] = (nucleus[i] + h * inward[i] * cytoplasm[i]) / (1 + h * outward[i])
            a += h * (2 * out_pure * nucleus[0] + out_mixed * nucleus[1]) - 2 * new[0] - new[1]
            b += h * (2 * out_pure * nucleus[2] + out_mixed * nucleus[1]) - 2 * new[2] - new[1]
        t = time
        seen[:, j] = a, b, cytoplasm[0], cytoplasm[1], cytoplasm[2]
    return seen


def boehm(folder):
    """Dimers of STAT5 (Boehm et al. 2014, J. Proteome Res. 13, 5685), with the errors of the published best fit."""
    data, times = _numbers(_table(folder / "data/Boehm_JProteomeRes2014.tsv"), "measurement", "time")

    def model(points):
        richardson = [2 * _dimers(point, times[:16], 80) - _dimers(point, times[:16], 40) for point in points]
        a, b, aa, ab, bb = np.swapaxes(richardson, 0, 1)
        share = 0.107
        marked_a, marked_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
        all_a, all_b = marked_a + share * a, marked_b + (1 - share) * b
        return 100 * np.hstack([marked_a / all_a, marked_b / all_b, all_a / (all_a + all_b)])

    names = ("Epo_degradation", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos")
    errors = np.repeat([3.8526, 6.5915, 3.1527], 16)
    return Problem.measured({name: log(1e-5, 1e5) for name in names}, model, data, errors)


def nist(name, formula, *priors):
    """NIST gives no errors or bounds: these are the certified residual, and what a look at the data suggests."""

    def read(folder):
        text = (folder / f"data/{name}.dat").read_text()
        y, x = np.loadtxt(text.splitlines()[60:]).T
        error = float(re.search(r"Residual Standard Deviation:\s+(\S+)", text)[1])
        parameters = {f"b{i}": prior for i, prior in enumerate(priors, 1)}
        return Problem.measured(parameters, lambda points: formula(x, *columns(points)), y, error)

    return read


def _thurber(x, a, b, c, d, e, f, g):
    return (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3)


def _enso(x, level, *waves):
    cycles = [(12, *waves[:2]), waves[2:5], waves[5:]]
    return level + sum(
        c * np.cos(2 * np.pi * x / period) + s * np.sin(2 * np.pi * x / period) for period, c, s in cycles
    )


# Each takes the folder. The narrow boxes need the answer in advance.
READERS = {
    "bruno": bruno,
    "lynx": lynx,
    "hymod": hymod,
    "thurber": nist(
        "Thurber", _thurber,
        flat(1000, 1500), flat(1000, 2000), flat(300, 800), flat(30, 120), flat(0.6, 1.2), flat(0.25, 0.5),
        flat(0.01, 0.08),
    ),
    "boehm": boehm,
    "bruno_narrow": partial(bruno, amounts=(1, 10), rates=(5e-4, 5e-2), scale=(0.1, 2)),
    "lynx_narrow": partial(
        lynx, bounds=((0.3, 0.9), (0.01, 0.05), (0.45, 1.3), (0.01, 0.045), (3.1, 3.95), (1.35, 2.2))
    ),
    "cholera": cholera,
    "boxbod": nist("BoxBOD", lambda x, a, b: a * (1 - np.exp(-b * x)), log(1, 1000), log(0.01, 100)),
    "eckerle4": nist(
        "Eckerle4", lambda x, a, w, c: a / w * np.exp(-0.5 * ((x - c) / w) ** 2),
        flat(0.5, 5), flat(1, 20), flat(400, 500),
    ),
    "mgh09": nist(
        "MGH09", lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
        flat(0.01, 1), log(0.01, 10), log(0.01, 10), log(0.01, 10),
    ),
    "rat43": nist(
        "Rat43", lambda x, a, b, c, d: a / (1 + np.exp(b - c * x)) ** (1 / d),
        flat(100, 1000), flat(0, 20), flat(0.1, 3), log(0.1, 10),
    ),
    "mgh17": nist(
        "MGH17", lambda x, a, b, c, r, s: a + b * np.exp(-x * r) + c * np.exp(-x * s),
        flat(0, 1), flat(-3, 3), flat(-3, 3), log(0.003, 0.1), log(0.003, 0.1),
    ),
    "enso": nist(
        "ENSO", _enso,
        flat(8, 13), flat(0, 5), flat(-3, 3), flat(33, 60), flat(-3, 3), flat(-3, 3), flat(18, 33), flat(-3, 3),
        flat(-3, 3),
    ),
}  # fmt: skip
