"""What the journal keeps of files. Nothing else knows their spelling, which docs/journal.md promises to programs."""

from typing import Literal, NamedTuple

Edit = Literal["code", "input"]


class Fingerprint(NamedTuple):
    """Of the contents alone, so it is the same wherever they are kept."""

    digest: str  # of a file, or of a sample of a folder's files
    inputs: str | None = None  # of all that is not code in a folder, with the names
    code: str | None = None  # and of the code; empty if there is none

    def edit_since(self, old: "Fingerprint", is_code: bool) -> Edit | None:
        """`is_code` says what it is if it is a file."""
        if self.inputs and old.inputs:
            if self.inputs != old.inputs:
                return "input"
            return "code" if self.code != old.code else None
        if self.digest == old.digest:
            return None
        if self.inputs or old.inputs:  # a sample does not say which of the folder's files differs
            is_code = bool(self.code or old.code)
        return "code" if is_code else "input"


class Mark(NamedTuple):
    """Changes with any write to an input, even where a fingerprint has only pieces of it."""

    size: int
    digest: str
    may_grow: bool = False  # a command's argument may be a log that every run adds to


Files = dict[str, Fingerprint]  # by path
Digests = dict[tuple[str | None, str], Files]  # by the fidelity that gives a key of [simulator], if any, and the key


def spell_digests(digests: Digests) -> dict[str, dict[str, str]]:
    return {
        f"{fidelity}/{key}" if fidelity else key: {
            path: "/".join(part for part in one if part is not None) for path, one in files.items()
        }
        for (fidelity, key), files in digests.items()
    }


def read_digests(spelt: dict[str, dict[str, str]]) -> Digests:
    digests: Digests = {}
    for name, files in spelt.items():
        fidelity, _, key = name.rpartition("/")
        digests[fidelity or None, key] = {path: Fingerprint(*text.split("/", 2)) for path, text in files.items()}
    return digests


def spell_mark(mark: Mark) -> str:
    return f"{'+' if mark.may_grow else ''}{mark.size}:{mark.digest}"


def read_mark(text: str) -> Mark:
    size, digest = text.split(":")
    return Mark(int(size), digest, may_grow=size.startswith("+"))
