"""The kinds of simulator that give a flux power."""

from orchestrator.lya.nyx import Nyx
from orchestrator.lya.skewers import Skewers

KINDS = [Skewers, Nyx]
