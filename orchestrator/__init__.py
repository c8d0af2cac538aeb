"""fewsim: the posterior of an expensive simulator's parameters, from few simulations.

These names are the public interface. They are imported on first use, so that commands and launches start quickly.
"""

import importlib
from typing import TYPE_CHECKING

from orchestrator import field, lya

if TYPE_CHECKING:
    from orchestrator.api import run
    from orchestrator.campaign.results.result import load
    from orchestrator.errors import CampaignStopped, InputError
    from orchestrator.inference.learner import Learner

# This alone names the field. It runs before any other module of the package, whichever is imported first.
field.FIELD.register(lya.PARTS)

__version__ = "0.3.0"
__all__ = ["CampaignStopped", "InputError", "Learner", "load", "run"]

_HOMES = {
    "CampaignStopped": "errors",
    "InputError": "errors",
    "Learner": "inference.learner",
    "load": "campaign.results.result",
    "run": "api",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
