"""`kind = "nyx"`. It is run by a driver of its own, `python -m simkernels.nyx`, and not by the worker."""

import tempfile
from dataclasses import replace
from pathlib import Path

from simkernels.kinds.base import Kind
from simkernels.records import Forecast, Request


class Nyx(Kind):
    def check(self, request: Request) -> None:
        from simkernels.nyx.check import check
        from simkernels.nyx.rehearsal import rehearse

        check(request)
        with tempfile.TemporaryDirectory(prefix="fewsim-") as folder:
            rehearse(replace(request, launcher=[]), Path(folder), patience=15)

    def forecast(self, request: Request) -> Forecast:
        from simkernels.nyx.forecast import forecast

        return forecast(request)
