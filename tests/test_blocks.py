import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.campaign.course.differences import matching_outputs


def random_covariance(size):
    factor = np.random.default_rng(size).normal(size=(size, size))
    return (product := factor @ factor.T) + product.T


MATRICES = {
    "diagonal": (np.diag([1e-300, 2.0, 3.0]), 0),
    "full": (random_covariance(7), 21),
    "blocks": (block_diag(random_covariance(3), [[1.0]], random_covariance(4)), 3 + 6),
    "banded": (np.eye(6) + 0.5 * (np.eye(6, k=1) + np.eye(6, k=-1)), 5),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_covariance_comes_back_exactly_and_its_zeros_take_no_room(name):
    matrix, entries = MATRICES[name]
    data = Dataset([Block("", {}, [0.0] * len(matrix))], Covariance.of(matrix))
    back = Dataset.from_json(json.loads(json.dumps(data.to_json()))).covariance
    assert back.rows() == matrix.tolist()
    assert back == Covariance.of(matrix.tolist()) != Covariance.of(2 * matrix)
    assert sum(back.widths) == entries


def spectra(*blocks):
    found = [Block(f"z = {z}", {"z": z, "k": k}, [1.0] * len(k)) for z, k in blocks]
    return Dataset(found, Covariance([1.0] * sum(len(k) for _, k in blocks)))


def test_outputs_are_matched_block_by_block_and_by_their_coordinates():
    old = spectra((3.0, [0.1, 0.2]), (4.0, [0.1, 0.2, 0.3]))
    assert (len(old), old.constants, old.axis) == (5, {}, [0.1, 0.2, 0.1, 0.2, 0.3])

    def matched(new):
        settings = SimpleNamespace(tables=[SimpleNamespace(name=None)])
        return matching_outputs(*(SimpleNamespace(data=data, settings=settings) for data in (old, new)))

    assert matched(old) == {"z = 3.0": [0, 1], "z = 4.0": [2, 3, 4]}
    assert matched(spectra((4.0, [0.3, 0.1]), (3.0, [0.2]))) == {"z = 4.0": [4, 2], "z = 3.0": [1]}
    assert matched(spectra((5.0, [0.1]), (3.0, [0.3]))) == {}
