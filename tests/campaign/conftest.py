import shutil

import pytest

from tests.project import TABLE, Project


@pytest.fixture(scope="session")
def _finished_table(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("table"), simulator=TABLE, budget=7)
    project.run()
    return project


@pytest.fixture
def finished(_finished_table, tmp_path):
    """A finished campaign of 7 rows from a table, which needs no MPI. It has been moved, with its inputs."""
    project = Project(tmp_path, simulator=TABLE, budget=7)
    shutil.copytree(_finished_table.out, project.out)
    return project
