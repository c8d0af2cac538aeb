"""Campaign files become validated settings, and each mistake is named with its key and its cure."""

import subprocess
import sys
from pathlib import Path

import pytest

from orchestrator.campaign.definition.settings import Campaign, load_campaign, override
from orchestrator.errors import InputError

CAMPAIGN = """seed = 1
title = "Größe"

[parameters]
mean_flux = { min = 0.2, max = 0.5, cheap = true }
T0 = { min = 3e3, max = 3e4, prior = "log-uniform" }
gamma = { min = 1.0, max = 2.0, prior = { mean = 1.5, sd = 0.2 } }

[data]
file = "power.csv"
redshift = 4.2
columns = { z = 1, k = "k", value = 3, error = [4, 5] }

[simulator]
kind = "skewers"
ranks = 2

[search]
max_simulations = 30
"""
SKEWERS = 'kind = "skewers"'
COMMAND = 'kind = "command"\noutput = "pk.txt"\ncommand = ["./sim", "{mean_flux}", "{T0:.3e}", "{gamma}"]'


@pytest.fixture
def load(write):
    for name in ("power.csv", "model.py", "pk.txt"):
        write("", name)
    write("", "sim").chmod(0o755)
    write("T = {T0}; g = {gamma}; other = {braces}".encode("utf-16"), "input.txt")
    write("T = {t0}", "slip.txt")
    return lambda content=CAMPAIGN, *overrides: load_campaign(write(content, "campaign.toml"), overrides)


def test_paths_are_relative_to_the_file_and_parameters_keep_their_order(load, tmp_path):
    campaign = load()
    assert campaign.data.file == tmp_path / "power.csv"
    assert list(campaign.parameters) == ["mean_flux", "T0", "gamma"]
    assert (campaign.seed, campaign.simulator.ranks, campaign.search.max_simulations) == (1, 2, 30)


@pytest.mark.parametrize(
    "simulator",
    [SKEWERS, COMMAND, 'kind = "python"\nfunction = "model.py:predict"', 'kind = "table"\nfile = "power.csv"'],
)
def test_stored_settings_come_back_the_same_without_their_files(load, tmp_path, simulator):
    campaign = load(CAMPAIGN.replace(SKEWERS, simulator), "data.covariance=power.csv", "data.systematics=power.csv[A]")
    for path in tmp_path.iterdir():
        path.unlink()
    assert Campaign.model_validate(campaign.model_dump(mode="json")) == campaign
    assert override(campaign, ["search.parallel=3"]).simulator == campaign.simulator


@pytest.mark.parametrize(
    "content",
    [
        CAMPAIGN.encode("utf-8-sig"),
        CAMPAIGN.encode("utf-16"),
        CAMPAIGN.encode("cp1252"),
        "# 表 Температура\n".encode("cp932") + CAMPAIGN.encode(),
        CAMPAIGN.replace("\n", "\r\n"),
        CAMPAIGN.replace("\n", "\r"),
        CAMPAIGN.replace(" = ", "\xa0=\xa0"),
        f"```toml\n{CAMPAIGN}```\n",
    ],
    ids=["mark", "UTF-16", "Windows-1252", "comment in Shift JIS", "CRLF", "CR", "no-break spaces", "code fence"],
)
def test_how_the_file_was_saved_does_not_matter(load, content):
    assert load(content) == load()


def test_text_in_an_unknown_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match=r"code page.*UTF-8"):
        load(CAMPAIGN.replace("Größe", "Температура").encode("cp1251"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min = 3e3, max = 3e4", "min = 3e4, max = 3e3", "parameters.T0: min (30000) must be below max (3000)."),
        ("max_simulations", "max_simulation", "search.max_simulation: unknown key. Did you mean max_simulations?"),
        ("[simulator]", "[Simulator]", "Simulator: unknown key. Did you mean simulator?"),
        ("cheap", "chaep", "parameters.mean_flux.chaep: unknown key. Did you mean cheap?"),
        ("mean = 1.5", "maen = 1.5", "parameters.gamma.prior.maen: unknown key. Did you mean mean?"),
        ("value = 3", "values = 3", "data.columns.values: unknown key. Did you mean value?"),
        ("ranks", "rank", "simulator.rank: unknown key. Did you mean ranks?"),
        ("ranks = 2", "parallel = 2", "simulator.parallel: unknown key here. It belongs in [search]."),
        ("ranks = 2", "seed = 2", "simulator.seed: unknown key here. It belongs at the top of the file"),
        ("ranks = 2", 'output = "a"', 'It belongs to kind = "command" or "manual".'),
        ("ranks = 2", "ranks = 0", "simulator.ranks: must be at least 1, not 0."),
        ("ranks = 2", "ranks = 2.5", "simulator.ranks: must be a whole number, not 2.5."),
        ("max = 3e4", "max = inf", "parameters.T0.max: must be a finite number"),
        ('"skewers"', '"skewer"', 'Did you mean "skewers"?'),
        (SKEWERS, "", 'simulator: kind is missing. Set it to "skewers", "nyx"'),
        ("power.csv", "Power.csv", "Power.csv does not exist. Did you mean power.csv?"),
        ("power.csv", "$SCRATCH/power.csv", "Environment variables are not expanded"),
        ("power.csv", "..", "is a folder"),
        ("z = 1", "z = 0", "data.columns.z: a column is a name in quotes or a number, counting from 1"),
        ("redshift = 4.2", "values = [1]", "data: file and values both give the measurement."),
        ("redshift = 4.2", "k_min = 2\nk_max = 1", "data: k_min (2) must be below k_max (1)."),
        ("T0 =", "T_0 =", "parameters.T_0: skewers can vary only mean_flux, T0 and gamma. Did you mean T0?"),
        ("\ngamma", "\n#", "T0 and gamma set the temperature together"),
        ("\nmean_flux", "\n#", "the flux power needs a mean flux"),
        ("max = 0.5", "max = 1.5", "parameters.mean_flux: 0.2 to 1.5 must lie strictly between 0 and 1."),
        ("cheap = true", r'label = "$\tau$"', "Put LaTeX in single quotes."),
        ("max_simulations = 30", "hull = true", "search.hull: a hull is that of a table"),
        (SKEWERS, 'kind = "python"\nfunction = "model.py"', 'such as "model.py:predict"'),
        (SKEWERS, COMMAND.replace("{gamma}", "{gama}"), "{gama} is not a parameter. Did you mean {gamma}?"),
        (SKEWERS, COMMAND.replace("{gamma}", "1"), "parameters.gamma: it never reaches the program."),
        (SKEWERS, COMMAND.replace("{T0:.3e}", "1") + '\ntemplates = ["slip.txt"]', "{t0} is not a parameter"),
        (SKEWERS, COMMAND.replace('"]', '", ">", "a"]'), 'there is no shell to carry out ">"'),
        (SKEWERS, COMMAND.replace("./sim", "model.py"), "model.py is not executable"),
        (SKEWERS, COMMAND.replace("pk.txt", "../pk.txt"), "each simulation writes it in its own folder"),
        ("4.2", "4,2", "Write numbers with a decimal point"),
        ("0.2, max", ".2, max", "A decimal point needs a digit on each side"),
        ("3e3", "3d3", "Write exponents with e"),
        ("= true", "= True", "Write true or false."),
        ('"skewers"', "skewers", "Put text in quotes."),
        ('"skewers"', "“skewers”", "Use straight quotes."),
        ("power.csv", r"C:\Users\power.csv", "a backslash starts an escape"),
        ("ranks = 2", "ranks = 2\nranks = 3", "line 17 is not valid TOML: this key or table was already given."),
    ],
)
def test_a_mistake_is_named_once_with_its_cure(load, old, new, message):
    with pytest.raises(InputError) as error:
        load(CAMPAIGN.replace(old, new))
    assert message in str(error.value)
    assert str(error.value).count("campaign.toml: ") == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max = 3e4", "max = 3e4, cheap = true", "parameters.T0: .* varies only mean_flux"),
        ("\nmean_flux", "\n#", "needs a mean flux"),
        ("max = 0.5", "max = 1.5", "strictly between 0 and 1"),
    ],
)
def test_the_forest_analysis_of_a_users_gas_takes_only_parameters_that_it_can_apply(load, old, new, message):
    in_situ = CAMPAIGN.replace(SKEWERS, 'kind = "python"\nsimulation = "model.py:simulate"')
    load(in_situ)
    load(in_situ.replace(old, new), "simulator.analysis=model.py:analyse")
    with pytest.raises(InputError, match=message):
        load(in_situ.replace(old, new))


def test_a_parameter_that_a_suites_snapshots_fix_cannot_be_cheap(load, write):
    settings = ["simulator.suite=suite.csv", "parameters.T0.cheap=true"]
    write("snapshot,T0,gamma\npk.txt,8000,1.2\nsim,12000,1.2\n", "suite.csv")
    with pytest.raises(InputError, match=r"parameters\.T0: it is a column of suite\.csv"):
        load(CAMPAIGN, *settings)
    write("snapshot,lambda_P\npk.txt,60\nsim,90\n", "suite.csv")
    assert load(CAMPAIGN, *settings, "parameters.lambda_P={ min = 60, max = 90 }").parameters["T0"].cheap


def test_several_mistakes_are_reported_together(load):
    with pytest.raises(InputError, match=r"(?s)seed: must be.*search\.max_simulations: must be"):
        load(CAMPAIGN.replace("seed = 1", "seed = -1").replace("30", "0"))


def test_a_command_finds_its_program_and_scripts_from_any_folder(load, tmp_path):
    command = '["./sim", "model.py", "input.txt", "pk.txt", 3, "{mean_flux}"]'
    simulator = f'kind = "command"\noutput = "pk.txt"\ntemplates = ["input.txt"]\ncommand = {command}'
    found = load(CAMPAIGN.replace(SKEWERS, simulator)).simulator.command
    assert found == [str(tmp_path / "sim"), str(tmp_path / "model.py"), "input.txt", "pk.txt", "3", "{mean_flux}"]


def test_overrides_are_toml_or_else_text_and_nothing_restores_the_default(load):
    overrides = ["search.method=paper", "parameters.T0.max = 2e4", "exclude=[1, 2]", "simulator.box.cells=32"]
    campaign = load(CAMPAIGN, *overrides, "simulator.ranks=", "title=2024")
    assert (campaign.search.method, campaign.parameters["T0"].max, campaign.exclude) == ("paper", 2e4, [1, 2])
    assert (campaign.simulator.box.cells, campaign.simulator.ranks, campaign.title) == (32, 1, "2024")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("search.paralel=2", r"^--set: search\.paralel: unknown key\. Did you mean parallel\?"),
        ("search.parallel", "write KEY=VALUE"),
        ("seed.x=1", "seed is a value"),
    ],
)
def test_a_bad_override_is_blamed_rather_than_the_file(load, setting, message):
    with pytest.raises(InputError, match=message):
        load(CAMPAIGN, setting)
    with pytest.raises(InputError, match=message):
        override(load(), [setting])


def test_paths_set_on_a_stored_campaign_are_relative_to_the_working_directory(load, tmp_path, monkeypatch):
    campaign = load()
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    Path("new.csv").touch()
    assert override(campaign, ["data.file=new.csv"]).data.file == tmp_path / "elsewhere/new.csv"


def test_a_file_that_is_missing_empty_or_huge_is_named(load, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load_campaign(tmp_path / "absent.toml")
    with pytest.raises(InputError, match=r"the table \[parameters\] is missing"):
        load("")
    with pytest.raises(InputError, match="limit of 4 MB"):
        load(CAMPAIGN + "#" * 2**22)


def test_settings_load_no_numerical_library():
    script = "import sys, orchestrator.campaign.definition.settings; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
