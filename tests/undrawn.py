"""The `fewsim` command with a stand-in for the report, whose figures take longer than a small campaign does."""

import threading

from orchestrator import cli
from orchestrator.report.html import page, refresh


def leave_out_the_report(replace=setattr):
    replace(page, "write_report", lambda directory: directory)
    replace(refresh, "FIRST", threading.TIMEOUT_MAX)


if __name__ == "__main__":
    leave_out_the_report()
    cli.main(prog_name="fewsim")
