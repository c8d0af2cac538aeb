import json

import numpy as np

from orchestrator import load
from tests.project import EXACT_SD, TRUTH, fewsim
from tests.simkernels.snapshot_files import random_fields, write_hdf5

SUITE = """
[parameters]
mean_flux = { min = 0.2, max = 0.5, cheap = true }
T0 = { min = 5e3, max = 2e4 }
lambda_P = { min = 40, max = 100, prior = "log-uniform" }

[data]
file = "data.csv"
redshift = 4.2

[simulator]
kind = "skewers"
suite = "suite.csv"

[search]
max_simulations = 3
hull = true
"""


def test_a_table_gives_its_own_rows_and_the_right_posterior(finished):
    table = np.loadtxt(finished.folder / "models.csv", delimiter=",", skiprows=1).tolist()
    for points, event in zip(finished.points(), finished.events("completed"), strict=True):
        assert points[0] + event["values"][0] in table
    assert np.all(np.abs(load(finished.out).samples.mean(axis=0) - TRUTH) < 0.15 * EXACT_SD)


def test_a_suites_snapshots_are_used_as_they_are_with_the_mean_flux_applied_afterwards(tmp_path):
    rows = {(6e3, 50.0): "a.h5", (18e3, 55.0): "b.h5", (7e3, 90.0): "c.h5", (17e3, 95.0): "d.h5"}
    for seed, name in enumerate(rows.values()):
        write_hdf5(tmp_path / name, random_fields(seed=seed))
    lines = [f"{name},{T0},{smoothing}\n" for (T0, smoothing), name in rows.items()]
    (tmp_path / "suite.csv").write_text("snapshot,T0,lambda_P\n" + "".join(lines))
    (tmp_path / "data.csv").write_text("z,k,P,sigma_P\n4.2,0.04,2,1\n4.2,0.08,0.5,0.3\n")
    (tmp_path / "campaign.toml").write_text(SUITE)
    fewsim("run", cwd=tmp_path, drawn=False)

    events = [json.loads(line) for line in (tmp_path / "campaign.run/journal.jsonl").read_text().splitlines()]
    points, values = ([x[key] for x in events if key in x][-1] for key in ("points", "values"))
    flux, *labels = points[0]
    alone = fewsim("p1d", rows[tuple(labels)], "--mean-flux", flux, "--k", "0.04,0.08", "--json", cwd=tmp_path)
    np.testing.assert_allclose(values[0], json.loads(alone.stdout)["P"], rtol=1e-4)
