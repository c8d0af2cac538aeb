"""The errors that users are meant to see, and the hints in them."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Literal


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cure; the command line prints it and exits 2.

    `key` is the setting at fault, which leads the message. `sets` is one that the cure says to set.
    """

    def __init__(self, problem: object = "", *, key: str = "", cure: str = "", sets: str = "") -> None:
        super().__init__(" ".join(filter(None, [key and f"{key}:", str(problem), cure])))
        self.problem, self.key, self.cure, self.sets = problem, key, cure, sets

    def concerns(self, table: str) -> bool:
        """Whether it takes a key of this table to mend it."""
        return table in (self.key.partition(".")[0], self.sets.partition(".")[0])


class NoValuesError(InputError):
    """A file lacks values that it should have. If `stated`, it says so itself, with NaN or by being empty."""

    def __init__(self, problem: object = "", *, stated: bool = False, sets: str = "") -> None:
        super().__init__(problem, sets=sets)
        self.stated = stated


class CampaignStopped(RuntimeError):
    """A campaign ended without a posterior. `state` is "paused", which running it again continues, or "failed".

    `planned` says that a job which fewsim submitted has done all that it was meant to, and so has not failed.
    """

    def __init__(self, state: Literal["paused", "failed"], message: str, planned: bool = False) -> None:
        super().__init__(message)
        self.state, self.planned = state, planned


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a slip for."""
    by_folded = {name.casefold(): name for name in known}
    matches = get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def why_missing(path: Path) -> str:
    """Says that a path does not exist, with the likely reason."""
    message = f"{path} does not exist."
    if "$" in str(path):
        return f"{message} Environment variables are not expanded; write the path in full."
    if "\\" in str(path) or not str(path).isprintable():
        return f"{message} Separate folders with /."
    try:
        similar = nearest(path.name, (entry.name for entry in path.parent.iterdir()))
    except OSError:
        similar = None
    return f"{message} Did you mean {similar}?" if similar else message
