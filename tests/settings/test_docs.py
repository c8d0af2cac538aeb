"""The pages on the campaign file and on data files name every key, and their examples work."""

import re
import shlex
import tomllib
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import BaseModel

from orchestrator.blocks import Covariance, Dataset
from orchestrator.campaign.definition.settings import Campaign, load_campaign
from orchestrator.lya.suite import read_suite
from orchestrator.measurements.keys import Data
from orchestrator.measurements.models.models import read_models
from orchestrator.settings.base import Origin
from orchestrator.tables.headings import heading
from tests.measurements.reading import read_measurement
from tests.pages import blocks, text
from tests.spectra import spectrum_block

CAMPAIGN_PAGE, DATA_PAGE = "docs/campaign-file.md", "docs/data-files.md"
TABLES = ["parameters", "formulas", "data", "simulator", "fidelities", "search", "site"]


def keys(annotation):
    """Every key of the tables that a type may hold, however deep."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return set(annotation.model_fields).union(*(keys(f.annotation) for f in annotation.model_fields.values()))
    return set().union(*map(keys, get_args(annotation)))


def section(title):
    return text(CAMPAIGN_PAGE).split(f"\n## {title}\n")[1].split("\n## ")[0]


@pytest.mark.parametrize("table", ["Top level", *TABLES])
def test_the_page_names_every_key_and_no_other(table):
    if table in TABLES:
        part, known = section(f"`[{table}]`"), keys(Campaign.model_fields[table].annotation)
    else:
        part, known = section(table), set(Campaign.model_fields) - set(TABLES)
    assert known <= set(re.findall(r"`(\w+)`", part))
    key_cells = re.findall(r"(?m)^\|(?:[^`|]*\|)? (`[^|]*)\|", part)
    assert set(re.findall(r"`(\w+)`", " ".join(key_cells))) <= known


def test_the_page_gives_the_defaults_of_the_search():
    for key, default in re.findall(r'(?m)^\| `(\w+)` \| `?("\w+"|[\d.]+|true|false)`? \|', section("`[search]`")):
        assert getattr(Campaign.model_fields["search"].default, key) == tomllib.loads(f"x = {default}")["x"]


def test_the_example_campaign_loads_with_the_example_overrides(write):
    write("", "hires.csv")
    overrides = shlex.split(blocks(CAMPAIGN_PAGE, "sh")[0])[4::2]
    campaign = load_campaign(write(blocks(CAMPAIGN_PAGE, "toml")[0], "campaign.toml"), overrides)
    assert (campaign.search.max_simulations, campaign.search.method, campaign.simulator.ranks) == (40, "paper", 1)


def measured(block, folder):
    return read_measurement(Data.model_validate(tomllib.loads(block)["data"], context=Origin(folder)))


def test_the_two_general_examples_are_the_same_measurement(write, tmp_path):
    write(blocks(DATA_PAGE, "csv")[0], "heights.csv")
    inline, from_file = (measured(block, tmp_path) for block in blocks(DATA_PAGE, "toml")[:2])
    assert_allclose(from_file.values, inline.values)
    assert_allclose(from_file.covariance, inline.covariance)


def test_the_published_examples_load(reference_data):
    loaded = [measured(block, reference_data / "measurements") for block in blocks(DATA_PAGE, "toml")[2:7]]
    assert [len(measurement.k) for measurement in loaded] == [7, 13, 19, 35, 13]
    joint = tomllib.loads(blocks(DATA_PAGE, "toml")[7])["data"]
    tables = [Data.model_validate(table, context=Origin(reference_data)) for table in joint]
    assert len(read_measurement(*tables).values) == 11 * 35 + 7


def test_the_example_models_and_suite_load(write, tmp_path):
    _, models, suite = blocks(DATA_PAGE, "csv")
    measurement = Dataset([spectrum_block([1.0], [0.01])], Covariance([1.0]))
    halfway = np.sqrt([[118.2 * 47.1], [91.4 * 36.0]])
    assert_allclose(read_models([write(models)], ["mean_flux", "T0"], measurement).entries, halfway)
    for snapshot in ("cold/plt00301", "hot/plt00298"):
        (tmp_path / snapshot).mkdir(parents=True)
    assert read_suite(write(suite), ["mean_flux", "lambda_P"]).columns == {"lambda_P": [62, 95]}


@pytest.mark.parametrize("role", ["z", "k", "value", "error"])
def test_the_listed_names_are_recognised(role):
    names = re.findall("`(.*?)`", re.search(rf"(?m)^\| `{role}` \|(.*?)\|", text(DATA_PAGE))[1])
    assert {heading(name).role for name in names} == {role}
