"""The texts that may hold placeholders, and how a template is read so that nothing else in it changes."""

import codecs
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

from orchestrator.errors import InputError
from orchestrator.settings.releases import Rules
from orchestrator.tables.text import check_size, decode, read_bytes
from simkernels.records import retry

_GZIP = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark begins with UTF-16's. These codecs keep the mark in the text.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@dataclass(frozen=True)
class Text:
    """A template, a word of the command or the output's name."""

    where: str  # the key, and the file if it is one
    content: str
    role: Literal["template", "argument", "output"] = "argument"
    encoding: str = "utf-8"  # it gives back the very bytes

    @property
    def saved(self) -> bytes:
        return self.content.encode(self.encoding)

    def at(self, position: int) -> str:
        line = len(re.findall(r"\r\n?|\n", self.content[:position])) + 1
        return f"{self.where}, line {line}" if self.role == "template" else self.where


def read_template(path: Path, rules: Rules) -> Text:
    status = retry(path.stat)
    check_size(path, status.st_size)
    return _read(path, rules.keeps_bytes, (status.st_mtime_ns, status.st_ctime_ns, status.st_size))


@lru_cache(maxsize=256)
def _read(path: Path, keeps_bytes: bool, version: object) -> Text:
    content, where = retry(path.read_bytes), f"simulator.templates: {path.name}"
    if not keeps_bytes or content.startswith(_GZIP):
        return Text(where, decode(read_bytes(path), path, colours=True), "template")
    encodings = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and b"\0" in content:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    # Latin-1 keeps every byte of any other code page as it is.
    for encoding in encodings or ["utf-8", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return Text(where, text, "template", encoding)
    raise InputError(f"simulator.templates: {path} is not plain text. List it in simulator.copy or simulator.files.")
