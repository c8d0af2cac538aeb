"""The journal file: one numbered, checksummed JSON line for each event, appended and synced."""

import codecs
import contextlib
import json
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.campaign.journal.encoding import UnknownError, decode, encode
from orchestrator.campaign.journal.events import Created, Event, Setup
from orchestrator.errors import InputError
from orchestrator.files import JOURNAL, replace_synced, status_of, sync_folder
from orchestrator.settings.releases import LATEST, Release
from simkernels.records import retry

FORMAT = 2
NAME = JOURNAL

_SEAL = b',"crc":"'


@dataclass(frozen=True)
class Journal:
    """What a journal file held when it was read."""

    path: Path
    events: list[Event]  # event i is on line i + 1
    altered: list[int]  # lines that can be read but do not match their checksums
    size: int  # bytes up to the end of the last whole record; anything after that was torn


def campaign_file(place: Path) -> Path | None:
    """The campaign file that a user means by `place`, or None if they mean a campaign folder or a journal."""
    if place.is_dir():
        return place / "campaign.toml" if (place / "campaign.toml").is_file() and not (place / NAME).exists() else None
    return None if place.suffix == ".jsonl" else place


def default_folder(file: Path) -> Path:
    return file.with_suffix(".run")


def locate(place: Path) -> Path:
    """The journal that a user means: itself, that of a campaign folder, or that of a campaign file's default folder."""
    if (file := campaign_file(place)) and file.suffix == ".toml":
        place = default_folder(file)
    path = place if place.is_file() else place / NAME
    if not path.is_file():
        raise InputError(f"{place} holds no campaign: there is no {NAME}. Start one with `fewsim run FILE --dir DIR`.")
    return path


def damage(path: Path, line: int, problem: str) -> InputError:
    cure = "Undo the edit, or restore the file from a backup"
    if line > 1:
        cure += f", or keep a copy and delete line {line} and all after it"
    return InputError(
        f"{path}, line {line}: {problem}. The file was left as it is. {cure}. "
        "Finished simulations that it then lacks are adopted from simulations/."
    )


def read(path: Path) -> Journal:
    """Read without a lock. Only the last line may be incomplete, as it is while a writer is at work."""
    content = retry(path.read_bytes)
    size = len(codecs.BOM_UTF8) if content.startswith(codecs.BOM_UTF8) else 0
    lines = content[size:].rstrip().split(b"\n")
    events: list[Event] = []
    altered, setup = [], None
    for number, line in enumerate(lines, start=1):
        try:
            fields = json.loads(line.decode())
        except (ValueError, RecursionError):
            if number == len(lines) and line.count(_SEAL) < 2 and _could_be_torn(line, number):
                break
            if number == 1:
                raise InputError(f"{path}, line 1: not a fewsim journal, which is UTF-8 JSON lines.") from None
            raise damage(path, number, "the record is damaged") from None
        intact = isinstance(fields, dict) and _intact(line, fields)
        events.append(event := _event(path, number, fields, intact, setup))
        setup = event if isinstance(event, Setup) else setup
        if not intact:
            altered.append(number)
        size += len(line) + 1
    return Journal(path, events, altered, min(size, len(content)))


def rules_of(directory: Path | None) -> Release:
    """Those that the campaign in a folder keeps, or that a new one gets."""
    if directory is None or not status_of(directory / NAME):
        return LATEST
    setups = [event for event in read(directory / NAME).events if isinstance(event, Setup)]
    return setups[-1].settings.simulator.rules if setups else LATEST


class Writer:
    """Appends to a journal. Whoever makes one holds the campaign's lease."""

    def __init__(self, journal: Journal) -> None:
        self._path, self._lines = journal.path, len(journal.events)
        self._setup = next((event for event in reversed(journal.events) if isinstance(event, Setup)), None)
        self._outdated = any(isinstance(event, Created) and event.format < FORMAT for event in journal.events[:1])
        self._file = journal.path.open("a+b", buffering=0)
        self._file.seek(max(journal.size - 1, 0))
        rest = self._file.read()
        ending, torn = (rest[:1], rest[1:]) if journal.size else (b"\n", rest)
        if torn.strip():
            with journal.path.with_suffix(".torn").open("ab") as keep:
                keep.write(torn + b"\n")
        if torn:
            self._file.truncate(journal.size)
        if ending != b"\n":
            self._write(b"\n")
        sync_folder(journal.path.parent)

    def append(self, event: Event) -> None:
        """The event is on disk when this returns, and not in the file at all if this raises."""
        if self._outdated:
            retry(self._raise_format)
        name = type(event).__name__.lower()
        self._write(_sealed({"event": name, "line": self._lines + 1, **encode(event, self._setup)}) + b"\n")
        self._lines += 1
        self._setup = event if isinstance(event, Setup) else self._setup

    def close(self) -> None:
        self._file.close()

    def _raise_format(self) -> None:
        """Put today's format on line 1, which is the one change that is ever made to a whole record.

        The first release would call what follows damage, and advise deleting it. Now it says to upgrade.
        """
        path = self._path.resolve()
        first, _, rest = path.read_bytes().partition(b"\n")
        fields = {key: value for key, value in json.loads(first).items() if key != "crc"}
        replace_synced(path, _sealed(fields | {"format": FORMAT}) + b"\n" + rest)
        replaced, self._file, self._outdated = self._file, path.open("a+b", buffering=0), False
        replaced.close()

    def _write(self, content: bytes) -> None:
        size = self._file.seek(0, os.SEEK_END)
        try:
            while content:
                content = content[self._file.write(content) :]
            os.fsync(self._file.fileno())
        except BaseException:
            with contextlib.suppress(OSError):
                self._file.truncate(size)
            raise


def _could_be_torn(line: bytes, number: int) -> bool:
    """Whether a cut-short write could have left this last line. A power cut can also leave zeros."""
    if _SEAL in line and len(line.rpartition(_SEAL)[2].rstrip(b"\0")) > len(b'01234567"}'):
        return False  # two records whose line break was lost
    return number > 1 or line[:1] in b"{\0"


def _event(path: Path, number: int, fields: Any, intact: bool, setup: Setup | None) -> Event:
    if number == 1:
        if not isinstance(fields, dict) or not isinstance(fields.get("format"), int):
            raise InputError(f"{path}, line 1: not a fewsim journal, which begins with its format version.")
        if fields["format"] > FORMAT:
            raise InputError(
                f"{path} has format version {fields['format']}, newer than the {FORMAT} that this fewsim reads. "
                "Upgrade fewsim to open it."
            )
    if not isinstance(fields, dict) or "line" not in fields or not isinstance(fields.get("event"), str):
        raise damage(path, number, "the record is not an event")
    if fields["line"] != number:
        raise damage(path, number, f"the record was written as line {fields['line']}, so lines were lost or added")
    try:
        event = decode(fields["event"], {k: v for k, v in fields.items() if k not in ("event", "line", "crc")}, setup)
    except UnknownError as unknown:
        if not intact:
            raise damage(path, number, "the record is not a known event, and does not match its checksum") from None
        raise InputError(
            f"{path}, line {number}: this fewsim does not know {unknown}. The record is intact, so a later release "
            "wrote it. Upgrade fewsim to open it, and leave the file as it is."
        ) from None
    if isinstance(event, Created) != (number == 1):
        raise damage(path, number, "a journal has one `created` event, at its start")
    return event


def _sealed(fields: dict[str, Any]) -> bytes:
    body = json.dumps(fields, separators=(",", ":")).encode()[:-1]
    return b'%s%s%08x"}' % (body, _SEAL, zlib.crc32(body))


def _intact(line: bytes, fields: dict[str, Any]) -> bool:
    body, _, crc = line.rpartition(_SEAL)
    if crc.rstrip() == b'%08x"}' % zlib.crc32(body):
        return True
    # The slow way forgives a tool that wrote the same values with other spacing.
    resealed = _sealed({key: value for key, value in fields.items() if key != "crc"})
    return resealed.endswith(f'"{fields.get("crc")}"}}'.encode())
