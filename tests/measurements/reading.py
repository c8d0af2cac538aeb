"""Data as arrays, for comparing."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag

from orchestrator.measurements.data.measurement import read_dataset


def read_measurement(*tables):
    dataset, notes, doubts = read_dataset(tables)
    k = dataset.axes.get("k")
    return SimpleNamespace(
        dataset=dataset,
        k=k and np.array(k),
        values=np.array(dataset.values),
        covariance=block_diag(*dataset.covariance.blocks()),
        redshift=dataset.constants.get("z"),
        notes=notes,
        doubts=doubts,
    )


def text(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)
