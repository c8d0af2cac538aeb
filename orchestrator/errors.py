"""The errors that users are meant to see."""

from typing import Literal


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cure; the command line prints it and exits 2."""


class CampaignStopped(RuntimeError):
    """A campaign ended without a posterior. `state` is "paused", which running it again continues, or "failed"."""

    def __init__(self, state: Literal["paused", "failed"], message: str) -> None:
        super().__init__(message)
        self.state = state
