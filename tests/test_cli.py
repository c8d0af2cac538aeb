import subprocess
import sys

import pytest
from click.testing import CliRunner

from orchestrator.cli import main
from orchestrator.examples import example_names
from tests.project import Project, fewsim


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("init nothing", "demo"),
        ("init demo", "campaign.toml exists"),
        ("check absent.toml", "absent.toml"),
        ("check campaign.toml --set serch.parallel=2", "search"),
        ("check campaign.toml --set simulator.function=model.py:absent", "absent"),
        ("run campaign.toml --set parameters.a.min=2", "parameters.a"),
        ("run campaign.toml --dir model.py", "is a file"),
        ("run campaign.toml --set search.hull=true", "hull"),
        ("run campaign.toml --set search.max_simulations=1", "search.max_simulations"),
        ("run campaign.toml --set exclude=[0]", "new campaign"),
        ("status .", "holds no campaign"),
        ("status model.py", "not a fewsim journal"),
        ("stop absent", "holds no campaign"),
        ("replay absent", "holds no campaign"),
        ("report absent", "holds no campaign"),
        ("export absent --format csv", "holds no campaign"),
        ("p1d model.py --mean-flux 0.3", "model.py"),
        ("p1d model.py --mean-flux nan", "--mean-flux"),
        ("p1d model.py --mean-flux 0.3 --T0 1e4", "--gamma"),
        ("p1d model.py --mean-flux 0.3 --k 0.01,x", "--k"),
    ],
)
def test_bad_input_exits_2_names_its_cause_and_starts_nothing(tmp_path, monkeypatch, words, named):
    Project(tmp_path)
    before = set(tmp_path.iterdir())
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(main, words.split())
    assert (done.exit_code, done.stdout) == (2, "")
    assert named in done.stderr
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("table", "named"),
    [("value,error\n50,5\n", "wavenumbers"), ("k [s/km],P [Mpc/h],error\n0.01,0.5,0.1\n", "needs km/s")],
)
def test_data_that_are_not_a_flux_power_in_velocity_are_refused_for_skewers(tmp_path, table, named):
    fewsim("init", "demo", tmp_path)
    (tmp_path / "hires.csv").write_text(table)
    assert named in fewsim("check", tmp_path, expect=2).stderr


def test_every_commands_help_has_examples_and_init_names_every_example():
    for name in main.commands:
        assert f"\n    fewsim {name} " in CliRunner().invoke(main, [name, "--help"]).stdout
    assert all(name in main.commands["init"].help for name in example_names())


def test_help_imports_no_heavy_library():
    script = "import sys, orchestrator.cli; print(*{'numpy', 'pydantic', 'rich', 'parsl'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip() == b""


def test_the_coordinator_never_imports_mpi_and_run_returns_the_result(tmp_path):
    project = Project(tmp_path, budget=3)
    script = (
        "import sys; from orchestrator import run\n"
        "result = run('campaign.toml', directory='out')\n"
        "assert result.names == ['a', 'b'] and result.samples.shape[1] == 2\n"
        "assert result.log_posterior([[0.4, 0.55]]) > result.log_posterior([[2.0, 0.55]])\n"
        "assert 'mpi4py.MPI' not in sys.modules\n"
        "used = {x.split('.')[1] for x in sys.modules if x.startswith('simkernels.')}\n"
        "assert used <= {'records', 'placeholders', 'faults'}"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert "not running" in fewsim("stop", project.out).stdout
