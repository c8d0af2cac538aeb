import csv
import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.mathtext import MathTextParser

from orchestrator import InputError, load
from orchestrator.cli import main
from orchestrator.report.export import export
from tests.pages import blocks
from tests.report.journals import writing

MANUAL = "docs/report.md"


@pytest.fixture
def columns(finished):
    result = load(finished)
    return np.column_stack([result.samples, *result.derived.values()])


def check_log_posterior(exported, campaign):
    """It is the campaign's own, and but for the emulator's error the closed form, whose spread is 1."""
    result = load(campaign)
    assert np.array_equal(exported, result.log_posterior(result.samples))
    slope, offset = result.samples.T
    assert np.std(exported + 0.5 * (2.8 * (slope - 2) ** 2 + 6 * (offset + 1) ** 2) / 0.3**2) < 0.2


def test_csv_holds_every_digit(finished, columns, tmp_path):
    (path,) = export(finished, "csv", tmp_path / "new" / "samples.csv")
    names, *rows = csv.reader(path.read_text().splitlines())
    assert names == ["<script>", "b/c d", "<i>twice</i>", "b/c d_measured"]
    assert np.array_equal(np.array(rows, dtype=float), columns)


def test_csv_gives_a_spreadsheet_no_formula(tmp_path):
    formulas, plain = ["=A1", "+cmd|' /c x'!A0", "-2+3", "@SUM(A1)", " =1"], ["-logL", "a=b"]
    with writing(tmp_path) as author:
        author.scatter(4, derived=lambda point: dict.fromkeys(formulas + plain, 1.0))
        author.finish()
    (path,) = export(tmp_path, "csv")
    names = next(csv.reader(path.read_text().splitlines()))
    assert set(names) == {"slope", "offset", *plain, *(f"'{name}" for name in formulas)}


def test_getdist_loads_samples_bounds_and_labels(finished, columns, tmp_path):
    import getdist

    export(finished, "getdist", tmp_path / "chain.v2")
    chain = getdist.loadMCSamples(str(tmp_path / "chain.v2"), no_cache=True)
    assert np.array_equal(chain.samples, columns)
    check_log_posterior(-chain.loglikes, finished)
    assert (chain.getLower("b/c_d"), chain.getUpper("b/c_d")) == (-3, 3)
    found = chain.paramNames.names
    assert [one.isDerived for one in found] == [False, False, True, True]
    assert found[1].label == r"\Omega_\mathrm{m}"
    for one in found:
        assert MathTextParser("path").parse(one.latexLabel()).width > 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_loads_samples_and_their_log_posterior(finished, columns, tmp_path):
    import arviz

    (path,) = export(finished, "arviz", tmp_path)
    data = arviz.from_netcdf(path)
    assert list(data.posterior.data_vars) == ["<script>", "b_c d", "<i>twice<_i>", "b_c d_measured"]
    assert data.posterior["<script>"].dims == ("chain", "draw")
    assert np.array_equal(np.vstack([one.values for one in data.posterior.data_vars.values()]).T, columns)
    check_log_posterior(data.sample_stats["lp"].values[0], finished)
    assert arviz.summary(data, kind="stats")["mean"].tolist() == pytest.approx([2, -1, 4, 0], abs=0.03)


@pytest.mark.parametrize("name", ["journal.jsonl", "posterior.h5"])
def test_an_export_never_replaces_the_campaigns_own_files(finished, tmp_path, name):
    copy = shutil.copytree(finished, tmp_path / "copy")
    with pytest.raises(InputError, match="campaign's own"):
        export(copy, "csv", copy / name)
    assert (copy / name).read_bytes() == (finished / name).read_bytes()


def test_there_is_nothing_to_export_before_there_is_a_posterior(tmp_path):
    with writing(tmp_path), pytest.raises(InputError, match="too few finished simulations"):
        export(tmp_path, "csv")


@pytest.fixture(scope="module")
def like_the_demo(tmp_path_factory):
    """A stand-in with the demo's parameters, and a Gaussian posterior: 0.43 ± 0.02, 15000 ± 3000 and 1.5 ± 0.1."""
    folder = tmp_path_factory.mktemp("manual")
    bounds = {"mean_flux": (0.2, 0.5), "T0": (3e3, 3e4), "gamma": (1, 2)}
    parameters = {name: {"min": low, "max": high} for name, (low, high) in bounds.items()}

    def model(points):
        return (points - [0.43, 15000, 1.5]) / [0.02, 3000, 0.1]

    with writing(folder / "out", parameters=parameters, model=model, values=[0, 0, 0], error=1.0) as author:
        author.scatter(10)
        author.finish()
    return folder


def run_example(folder, start, question):
    """Run the manual's Python example that starts so, and give the value of an expression after it."""
    (code,) = [block for block in blocks(MANUAL, "python") if block.startswith(start)]
    script = f"import numpy; numpy.random.seed(0)\n{code}\nprint({question})"
    environment = os.environ | {"COBAYA_NOMPI": "1"}
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return float(done.stdout.split()[-1])


def test_the_manuals_exports_load(like_the_demo, monkeypatch):
    monkeypatch.chdir(like_the_demo)
    for line in blocks(MANUAL, "sh")[0].splitlines():
        assert CliRunner().invoke(main, shlex.split(line)[1:]).exit_code == 0
    assert run_example(like_the_demo, "import arviz", "chain.mean('T0')") == pytest.approx(15000, abs=300)


@pytest.mark.parametrize(
    ("start", "mean"), [("import emcee", "samples[:, 0].mean()"), ("import cobaya", "samples.mean('mean_flux')")]
)
def test_the_manuals_samplers_find_the_product_of_two_gaussians(like_the_demo, start, mean):
    weighted = np.average([0.43, 0.41], weights=[0.02**-2, 0.01**-2])
    assert run_example(like_the_demo, start, mean) == pytest.approx(weighted, abs=0.0025)
