"""The examples in launch/, copied and run as a user would."""

import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest

from tests.project import FEWSIM
from tests.simkernels.nyx import problem


def fewsim(folder, *arguments):
    # As when the environment is not activated.
    path = os.pathsep.join(part for part in os.environ["PATH"].split(os.pathsep) if not part.startswith(sys.prefix))
    environment = os.environ | {"PATH": f"{path}{os.pathsep}{sys.base_prefix}/bin"}
    return subprocess.run([FEWSIM, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("example", "truth"),
    [("command", {"R0": 1.8, "days": 5, "reported": 0.3}), ("insitu", {"diffusivity": 1.1, "loss": 0.012})],
)
def test_an_example_runs_as_it_stands_and_recovers_what_made_its_data(tmp_path, example, truth):
    assert fewsim(tmp_path, "init", example, "my example").returncode == 0
    run = fewsim(tmp_path, "run", "my example/campaign.toml", "--dir", "out")
    assert run.returncode == 0, run.stderr
    with h5py.File(tmp_path / "out/posterior.h5") as file:
        low, high = np.quantile(file["samples"], [0.025, 0.975], axis=0)
    values = np.array(list(truth.values()))
    assert ((low < values) & (values < high)).all()
    assert ((high - low) / values < 0.4).all()


def test_the_nyx_example_lacks_only_the_files_that_come_with_nyx(tmp_path):
    fewsim(tmp_path, "init", "nyx", ".")
    refused = fewsim(tmp_path, "check", "campaign.toml")
    assert refused.returncode == 2
    assert all(name in refused.stderr for name in ("nyx does not exist", "32.nyx", "TREECOOL_middle"))

    (tmp_path / "nyx").symlink_to(sys.executable)  # stand-ins, which `check` does not run
    (tmp_path / "32.nyx").touch()
    np.savetxt(tmp_path / "TREECOOL_middle", problem.uvb_table())
    checked = fewsim(tmp_path, "check", "campaign.toml", "--json")
    assert checked.returncode == 0, checked.stderr
    assert len(json.loads(checked.stdout)["data"]["k"]) == 8
