import pytest

from tests.dispatch.campaigns import Sleepers
from tests.dispatch.conftest import cluster, clusters, no_job, slurm  # noqa: F401 (fixtures)


@pytest.fixture
def sleepers(cluster, tmp_path):  # noqa: F811
    """Writes a campaign, and afterwards ends whatever it has left running."""
    yield lambda **options: Sleepers.write(tmp_path / "campaign", cluster.environment, **options)
    cluster.cancel("--partition=main,nersc")
