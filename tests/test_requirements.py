"""The stated requirements admit no release that is known not to install or to import."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def specifiers(platform="linux", machine="x86_64", python="3.11"):
    system = {"sys_platform": platform, "platform_machine": machine, "python_version": python}
    stated = map(Requirement, PROJECT["dependencies"])
    return {one.name: one.specifier for one in stated if not one.marker or one.marker.evaluate(system)}


@pytest.mark.parametrize(("name", "before_numpy_2"), [("h5py", "3.10.0"), ("matplotlib", "3.8.3")])
def test_releases_that_were_built_for_numpy_1_are_left_out(name, before_numpy_2):
    assert before_numpy_2 not in specifiers()[name]


def test_an_intel_mac_gets_only_an_llvmlite_that_has_a_wheel_for_it():
    intel = specifiers("darwin")
    assert "0.45.1" in intel["llvmlite"]
    assert "0.46.0" not in intel["llvmlite"]
    assert not {"numba", "llvmlite"} & specifiers("darwin", python="3.14").keys()
    assert "0.46.0" in specifiers("darwin", "arm64")["llvmlite"]


def test_numba_is_held_to_the_releases_whose_internals_were_tried():
    admitted = specifiers()["numba"]
    assert "0.68.1" in admitted and "0.69.0" not in admitted
