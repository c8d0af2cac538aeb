"""Where things are in a campaign's folder, and how to read and write files on a file system that may falter."""

import contextlib
import errno
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simkernels.records import retry

JOURNAL = "journal.jsonl"
SIMULATIONS = "simulations"

NO_SUCH_FILE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def simulation_folder(directory: Path, number: int) -> Path:
    return directory / SIMULATIONS / f"{number:04}"


def split_path(value: object) -> tuple[str, object]:
    """A setting as an absolute path, if it has one, and the rest: "/a/model.py:f" is "/a/model.py" and "f"."""
    if not isinstance(value, str) or not value.startswith("/"):
        return "", value
    file, _, name = value.rpartition(":")
    return (file, name) if file and name.isidentifier() else (value, "")


def unplaced(value: Any) -> Any:
    """What is left of a setting when its files may be anywhere."""
    return [unplaced(item) for item in value] if isinstance(value, list) else split_path(value)[1]


def status_of(path: Path) -> os.stat_result | None:
    """None only if there is no such file. `Path.exists` may say the same of a file system that failed to answer."""
    try:
        return retry(path.stat)
    except OSError as error:
        if error.errno in NO_SUCH_FILE:
            return None
        raise


def is_file(path: Path) -> bool:
    return (found := status_of(path)) is not None and stat.S_ISREG(found.st_mode)


def is_folder(path: Path) -> bool:
    return (found := status_of(path)) is not None and stat.S_ISDIR(found.st_mode)


def entries_of(folder: Path, ignoring: type[OSError] = FileNotFoundError) -> list[Path]:
    try:
        return retry(lambda: sorted(folder.iterdir()))
    except (ignoring, NotADirectoryError):
        return []


def read_pieces(path: Path, starts: list[int], size: int) -> bytes:
    def read() -> bytes:
        with path.open("rb") as file:
            return b"".join(os.pread(file.fileno(), size, start) for start in starts)

    return retry(read)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put an `OSError` down to this file. That of a write, as on a full disk, names none by itself."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextlib.contextmanager
def shared_like(directory: Path) -> Iterator[None]:
    """Whoever may write to this folder gets its rights to what is made meanwhile, also by jobs that are submitted."""
    mode = retry(directory.stat).st_mode
    shared = mode & ((stat.S_IRWXG if mode & stat.S_IWGRP else 0) | (stat.S_IRWXO if mode & stat.S_IWOTH else 0))
    if not shared or mode & stat.S_ISVTX:
        yield
        return
    before = os.umask(0o077)
    os.umask(before & ~shared)
    try:
        yield
    finally:
        os.umask(before)


def write_synced(path: Path, content: bytes) -> None:
    """Write a file that the journal is about to rely on. It is on disk when this returns."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def replace_synced(path: Path, content: bytes, writer: str = "") -> None:
    """The same, in one step: a crash leaves the file as it was, or as it is to be. Rivals each give a `writer`."""
    partial = path.with_name(f".{path.name.lstrip('.')}{writer}.partial")
    try:
        with naming(path):
            write_synced(partial, content)
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
            partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut. Some network file systems refuse, and need no such step."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
