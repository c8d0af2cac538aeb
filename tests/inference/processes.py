"""A process with fixed hyperparameters, and runs drawn from it, whose claimed error is right by construction."""

import numpy as np

from orchestrator.inference.emulator.kernels import Kernel, Matern52, RunNoise
from orchestrator.inference.emulator.process import condition
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.emulator.transforms import PowerTransform

KERNEL = Kernel(np.full(2, 0.5), np.zeros(2), [Matern52(1.0)], RunNoise())
Q = 6
SQUARE = {"a": {"min": 0, "max": 1}, "b": {"min": 0, "max": 1}}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def drawn(runs, rows=1):
    """Training rows and 200 others, all from one draw of the kernel's own process."""
    rng = np.random.default_rng(0)
    points = rng.random((runs * rows + 200, 2))
    values = KERNEL.factor(KERNEL.warp(points), np.arange(len(points))) @ rng.standard_normal((len(points), Q))
    return Training(points[200:], values[200:], np.arange(runs * rows) // rows), points[:200], values[:200]


def process_of(training, kernel=KERNEL):
    size = training.outputs.shape[1]
    return condition(training, kernel, PowerTransform.identity(size), np.zeros(size))
