"""The kinds of simulator. Listing a class here is all that makes it known."""

from orchestrator.field import FIELD
from orchestrator.settings.simulator import Simulator
from orchestrator.simulators.command import Command
from orchestrator.simulators.manual import Manual
from orchestrator.simulators.python import Python
from orchestrator.simulators.table import Lookup

KINDS: list[type[Simulator]] = [*FIELD.kinds, Python, Command, Lookup, Manual]
