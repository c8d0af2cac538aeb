"""A file's bytes, within a limit on size, and its text, however it was saved."""

import codecs
import contextlib
import errno
import gzip
import os
import re
import stat
import zlib
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.files import NO_SUCH_FILE
from simkernels.records import retry

MEGABYTE = 2**20
MAX_DATA_BYTES = 64 * MEGABYTE

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF file",
    b"{\\rtf": "a rich text file",
    b"PAR1": "a Parquet file",
}
# Bytes that are not UTF-8 are taken one by one as Windows-1252. Every legacy code page agrees on digits and signs.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


def read_bytes(path: Path, limit: int = MAX_DATA_BYTES) -> bytes:
    """The file's content, unpacked if it is gzipped. A failure of the file system is no fault of it, and is raised."""
    try:
        status = retry(path.stat)
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is {'a folder' if stat.S_ISDIR(status.st_mode) else 'not a regular file'}.")
        check_size(path, status.st_size, limit)
        content = retry(path.read_bytes)
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(path) as file:
                content = file.read(limit + 1)
            check_size(path, len(content), limit)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or truncated gzip file. Copy it again.") from None
    except OSError as error:
        if error.errno not in (*NO_SUCH_FILE, errno.EACCES, errno.EPERM):
            raise
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return content


def begins_with(path: Path, start: bytes) -> bool:
    """False also where it cannot be read, which `read_bytes` explains."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        if retry(path.is_file):
            with retry(lambda: path.open("rb")) as file:
                return retry(lambda: file.read(len(start))) == start
    return False


def check_size(path: Path, size: int, limit: int = MAX_DATA_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds more than the limit of {limit // MEGABYTE} MB. Check that it is the file you meant."
        )


def decode(content: bytes, path: Path, colours: bool = False) -> str:
    """The text, with every kind of line end turned into a newline, and without a terminal's `colours` unless asked."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"{path} is {kind}, which fewsim does not read. Save it as plain text or CSV.")
    if encoding := _wide_encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(f"{path} is binary, or {encoding.upper()} text that is cut short.") from None
    else:
        text = content.decode("utf-8", "surrogateescape")
        if not text.isascii():
            text = text.translate(_WESTERN)
    if "\0" in text:
        raise InputError(f"{path} is binary, in a format that fewsim does not read. Save it as plain text.")
    if "\x1b[" in text and not colours:
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    # Files that were joined carry a mark each, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def unfenced(text: str) -> str:
    """Blanks the fences of a code block that was pasted whole, and keeps the line numbers."""
    return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = content[0:200:2], content[1:200:2]
    if 0 not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None


def split_part(path: Path) -> tuple[Path, str | None]:
    """Separates the file from the extension or array in it: `desi.fits[COVARIANCE]`."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path.name)
    return (path.with_name(match[1]), match[2]) if match and not os.path.lexists(path) else (path, None)
