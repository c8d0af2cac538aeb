"""The `fewsim` command with a stand-in for the report, whose figures take longer than a small campaign does."""

import sys
import threading
from types import ModuleType

from orchestrator import cli
from orchestrator.report.html import refresh


def leave_out_the_report():
    page = sys.modules["orchestrator.report.html.page"] = ModuleType("page")
    page.write_report = lambda directory: directory
    refresh.FIRST = threading.TIMEOUT_MAX


if __name__ == "__main__":
    leave_out_the_report()
    cli.main(prog_name="fewsim")
