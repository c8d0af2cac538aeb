import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.project import EXACT_SD, TRUTH, Project

SCRIPT = """
import sys
from orchestrator.simulators.kinds import KINDS
from tests.simulators.toy import Toy

KINDS.append(Toy)

import orchestrator.report.html.page
orchestrator.report.html.page._FIGURES.clear()  # for speed
orchestrator.run(*sys.argv[1:])
"""


def test_a_kind_of_simulator_is_one_file_and_one_registration(tmp_path):
    project = Project(tmp_path, simulator='kind = "toy"\nscale = 2', budget=5)
    subprocess.run([sys.executable, "-c", SCRIPT, project.file, project.out], cwd=Path(__file__).parents[2], check=True)
    medians = [levels["median"] for levels in project.events("finished")[0]["posterior"].values()]
    assert np.all(np.abs(medians - TRUTH / 2) < 0.3 * EXACT_SD / 2)
    assert "toy, 1 rank" in (project.out / "report.html").read_text()
