"""Writing to a standard stream, whatever its encoding, and for a running campaign whatever becomes of it."""

import contextlib
import io
import os
import sys
from typing import TextIO

_SPELT = str.maketrans(dict(zip("χ²αγλπσΔ±−…", "chi ^2 alpha gamma lambda pi sigma Delta +- - ~".split(), strict=True)))  # noqa: SIM905


class Output(io.TextIOBase):
    """Each write goes out at once. If `forgiving`, one that cannot is dropped."""

    def __init__(self, stream: TextIO | None, forgiving: bool = False) -> None:
        self._stream = stream or io.StringIO()
        self._ignored = (OSError, ValueError) if forgiving else ()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return getattr(self._stream, "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        with contextlib.suppress(ValueError):
            return self._stream.isatty()
        return False

    def write(self, text: str) -> int:
        try:
            content = text.encode(self.encoding)
        except UnicodeError:
            content = text.translate(_SPELT).encode(self.encoding, "replace")
        with contextlib.suppress(*self._ignored):
            if self._stream in (sys.__stdout__, sys.__stderr__):
                # Past the buffer, because Python changes the exit code if it finds one that it cannot flush.
                self._stream.flush()
                while content:
                    content = content[os.write(self._stream.fileno(), content) :]
            else:
                self._stream.write(content.decode(self.encoding))
                self._stream.flush()
        return len(text)
