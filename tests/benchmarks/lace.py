"""LaCE: the emulator's error on whole runs that it was not shown, beside the error that it claims there."""

import csv

import numpy as np

from orchestrator.inference.learner import Learner, Trial
from tests.benchmarks.study import header, parse, row

NEEDS = "the folder that holds suites/lace_z4.25.csv, and for the snapshots suites/lace/"
FOLDS = 6  # set i leaves out the runs whose numbers have the remainder i
ERROR = 0.03  # of the mock data at one redshift


def columns(path):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(one[name]) for one in rows]) for name in rows[0]}


def spectra(table):
    names = [name for name in table if name.startswith("P_")]
    return np.array([float(name[2:]) for name in names]), np.column_stack([table[name] for name in names])


def one_redshift(data):
    """Each row's run, inputs and outputs; which of those a fit reads; and the data with their covariance."""
    table = columns(data / "suites/lace_z4.25.csv")
    inputs = {name: table[name] for name in ("mean_flux", "T0", "gamma", "kF_Mpc", "Delta2_p", "n_p")}
    power = spectra(table)[1]
    mock = np.median(power, axis=0)
    return table["sim"], inputs, power, np.ones(power.shape, bool), mock, np.diag((ERROR * mock) ** 2)


def snapshots(data):
    """The same for an eBOSS-like mock. Each snapshot gives the outputs of every redshift, and is judged at its own."""
    table, mock = columns(data / "suites/lace/snapshots.csv"), columns(data / "suites/lace/central.csv")
    inputs = {name: table[name] for name in ("Delta2_p", "n_p", "mF", "sigT_Mpc", "gamma", "kF_Mpc")}
    k, power = spectra(table)
    speed = 67 * np.sqrt(0.316 * (1 + mock["z"]) ** 3 + 0.684) / (1 + mock["z"])  # km/s in a comoving Mpc
    outputs = speed * np.exp([np.interp(np.log(mock["k"] * speed), np.log(k), one) for one in np.log(power)])
    covariance = np.load(data / "suites/lace/central_covariance.npy")
    return table["run"], inputs, outputs, table["z"][:, None] == mock["z"], mock["P"], covariance


def left_out(suite, fold):
    """The real and the claimed relative error, each as a root mean square, and the emulator's own check."""
    runs, inputs, outputs, read, mock, covariance = suite
    points, unseen = np.column_stack(list(inputs.values())), runs % FOLDS == fold
    learner = Learner({name: {"min": x.min(), "max": x.max()} for name, x in inputs.items()}, mock, covariance, fold)
    for run in np.unique(runs[~unseen]):
        learner.tell(Trial(int(run), points[runs == run]), outputs[runs == run])
    mean, sd = learner.predict(points[unseen])
    real, claimed = (np.sqrt(np.mean((x / outputs[unseen])[read[unseen]] ** 2)) for x in (mean - outputs[unseen], sd))
    return real, claimed, learner._surrogate.emulator.calibration


if __name__ == "__main__":
    suites = {"z = 4.25": one_redshift, "snapshots": snapshots}
    options = parse(__doc__, FOLDS, NEEDS, tuple(suites))
    header("Suite", "Runs left out", "Real error", "Claimed", "Real over claimed", "Its own ratio", "Correction")
    for name in options.only:
        suite = suites[name](options.data)
        for fold in range(min(options.seeds, FOLDS)):
            real, claimed, check = left_out(suite, fold)
            figures = (f"{figure:.2f}" for figure in (real / claimed, check.ratio, check.correction))
            row(name, f"{fold}, {fold + FOLDS}, …", f"{real:.2%}", f"{claimed:.2%}", *figures)
