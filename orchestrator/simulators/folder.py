"""What goes into a simulation's folder, and what is removed from it. Nothing here writes or deletes through a link."""

import os
import re
import shutil
import stat
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

from orchestrator.dispatch.guard import guard
from orchestrator.files import JOURNAL, status_of
from orchestrator.simulators.arguments import head
from simkernels import records

RECORDS = (records.REQUEST, records.RESULTS, records.RESERVE, guard.EXIT, guard.HALT, guard.STDOUT, guard.STDERR)

Key = Literal["templates", "files", "copy", "command"]


@dataclass(frozen=True)
class Input:
    """A file or folder of the user's, and where a simulation finds it."""

    key: Key  # `files` are linked, `templates` filled in, and the others copied
    source: Path
    place: Path
    alias: Path | None = None  # its bare name, at the top of the folder, if `place` is deeper


def is_record(name: str) -> bool:
    """Whether a name at the top of a simulation's folder is fewsim's own."""
    return name in RECORDS or bool(re.fullmatch(r"attempt-\d+|\.(stamp|lease|launch|fewsim).*", name))


def lay_out(sources: Sequence[tuple[Key, Path]], places: Sequence[str], output: Path) -> list[Input]:
    """Where each source goes. `places` are the ends of the paths that are kept, each after */."""
    names = Counter(source.name for _, source in sources)
    # Where a folder on the way has the name of an input, they cannot both be at the top, and the input comes first.
    taken = {source.name for key, source in sources if key in ("templates", "files")} | {str(output)}
    inputs: list[Input] = []
    for key, source in sorted(sources, key=lambda pair: len(pair[1].parts)):
        around = [one for one in inputs if one.key != "templates" and one.source in source.parents]
        place = place_of(source, places) or Path(source.name)
        if around:
            place = around[-1].place / source.relative_to(around[-1].source)
        elif place.parts[0] in taken and key in ("templates", "files"):
            place = Path(source.name)
        wanted = len(place.parts) > 1 and key != "command" and all(one.key == "files" for one in around)
        inputs.append(Input(key, source, place, Path(source.name) if wanted and names[source.name] == 1 else None))
    tops = {one.place.parts[0] for one in inputs} | {output.parts[0], *RECORDS}
    return [replace(one, alias=None) if str(one.alias) in tops else one for one in inputs]


def place_of(source: Path, places: Sequence[str]) -> Path | None:
    found = [Path(place[2:]) for place in places if str(source).endswith(place[1:])]
    return max(found, key=lambda place: len(place.parts), default=None)


def check_layout(inputs: Sequence[Input], output: Path) -> None:
    """Raise `ValueError` for inputs that would be in each other's way, or in the output's."""
    for one in inputs:
        if others := [other for other in inputs if other is not one and other.place == one.place]:
            raise ValueError(
                f"two of templates, files and copy ({one.source} and {others[0].source}) would both be {one.place} "
                "in a simulation's folder. Keep one, or rename it."
            )
        if is_record(top := one.place.parts[0]) and top != records.REQUEST:
            raise ValueError(f"fewsim keeps its own {top} in a simulation's folder. Rename {one.source}.")
        if one.place == output or output in one.place.parents:
            raise ValueError(f"{output} is both the output and one of the inputs. Give the output another name.")
    around = [one for one in inputs if one.place in output.parents]
    if around and around[-1].key != "copy":
        raise ValueError(
            f"all simulations share {around[-1].place}, so each would overwrite {output}. "
            "Write it elsewhere, or list the folder in simulator.copy."
        )


def place_inputs(
    folder: Path, inputs: Sequence[Input], outputs: Sequence[Path], filled: Callable[[Path], bytes], checkpoints: bool
) -> None:
    """Put the inputs into the folder, beside what earlier attempts added there.

    A copy that an attempt rewrote is restored, lest the next begin from half a run's state. It is kept if the program
    is known to write `checkpoints`, and within a copied folder if the attempt was only cut short.
    """
    places = [folder / one.place for one in inputs] + [folder / output for output in outputs]
    failed = _last_attempt_failed(folder)
    for one in inputs:
        target = folder / one.place
        within = {place for place in places if target in place.parents}
        _make_folders(folder, one.place.parent)
        if one.key == "templates":
            _delete(target)
            target.write_bytes(filled(one.source))
            shutil.copymode(one.source, target)
        elif one.key == "files":
            _link(one.source, target, within)
        elif one.key == "command" and not status_of(one.source):
            continue  # it was left by a run by hand, and has been tidied away
        elif target.is_symlink() or not status_of(target):
            _delete(unfinished := folder / ".fewsim-copy")
            _copy(one.source, unfinished, {unfinished / place.relative_to(target) for place in within})
            _delete(target)
            unfinished.rename(target)
        elif not checkpoints and (failed or not target.is_dir()):
            _copy(one.source, target, within)
        if one.alias:
            _delete(folder / one.alias)
            (folder / one.alias).symlink_to(one.place)
    for output in outputs:
        _make_folders(folder, output.parent)


def _last_attempt_failed(folder: Path) -> bool:
    attempts = [int(number) for path in folder.glob("attempt-*") if (number := path.name[8:]).isdecimal()]
    ended = guard.read_exit(folder / f"attempt-{max(attempts)}") if attempts else None
    return ended is not None and ended.ending == "exited"


def _make_folders(folder: Path, below: Path) -> None:
    for part in below.parts:
        if (folder := folder / part).is_symlink():
            folder.unlink()
        folder.mkdir(exist_ok=True)


def _link(source: Path, target: Path, within: Collection[Path]) -> None:
    """A folder that has other inputs `within` it is made anew, with a link to each of its other entries."""
    if not any(target in place.parents for place in within):
        _delete(target)
        target.symlink_to(source)
        return
    _make_folders(target.parent, Path(target.name))
    for entry in source.iterdir():
        if target / entry.name not in within:
            _link(entry, target / entry.name, within)


def _copy(source: Path, target: Path, skip: Collection[Path], above: tuple[Path, ...] = ()) -> None:
    """Make `target` hold what `source` does. A link that leaves the tree is followed, so that nothing stays shared."""
    if target in skip:
        return
    real, found = Path(os.path.realpath(source)), status_of(source)
    if above and source.is_symlink() and real.is_relative_to(above[0]) and above[-1].is_relative_to(above[0]):
        _delete(target)
        target.symlink_to(os.path.relpath(real, above[-1]))
    elif found and stat.S_ISDIR(found.st_mode):
        if real in above or (above and status_of(source / JOURNAL)):
            return  # a circle of links, or a campaign's own folder
        if target.is_symlink() or not target.is_dir():
            _delete(target)
            target.mkdir()
        for entry in source.iterdir():
            _copy(entry, target / entry.name, skip, (*above, real))
    elif found and stat.S_ISREG(found.st_mode) and not is_copy_of(target, source):
        _delete(target)
        shutil.copy2(source, target)
        target.chmod(stat.S_IMODE(found.st_mode) | stat.S_IWUSR)


def is_copy_of(target: Path, source: Path) -> bool:
    """Whether it was copied from there, and neither has been written since."""
    one, other = status_of(target), status_of(source)
    return bool(one and other and (one.st_size, one.st_mtime_ns) == (other.st_size, other.st_mtime_ns))


def was_appended_to(copy: Path, source: Path) -> bool:
    one, other = status_of(copy), status_of(source)
    return bool(one and other and one.st_size > other.st_size > 0) and head(copy).startswith(head(source))


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def check_pattern(pattern: str) -> str:
    parts = Path(pattern).parts
    if not parts or Path(pattern).is_absolute() or ".." in parts or pattern.startswith("~"):
        raise ValueError(f'"{pattern}" is not inside a simulation\'s folder. Give a pattern such as "dump.*".')
    if any("**" in part and part != "**" for part in parts):
        raise ValueError(f'in "{pattern}", ** must stand alone between slashes, as in "**/*.h5".')
    if re.search("[{}]", pattern):
        raise ValueError(f'braces are not filled in "{pattern}". Write * for the part that varies.')
    if is_record(parts[0]):
        raise ValueError(f"{parts[0]} is fewsim's own record of a simulation, and is never removed.")
    return pattern


def remove(folder: Path, patterns: Sequence[str], spared: Sequence[str] = ()) -> None:
    """Delete what the patterns match, but for fewsim's records and the files that match `spared`."""
    for pattern in patterns:
        for path in sorted(folder.glob(pattern)):
            place = path.relative_to(folder)
            if not any((folder / parent).is_symlink() for parent in place.parents[:-1]):
                _remove(folder, place, spared)


def _remove(folder: Path, place: Path, spared: Sequence[str]) -> None:
    path = folder / place
    if (place.parts and is_record(place.parts[0])) or any(fnmatchcase(str(place), pattern) for pattern in spared):
        return
    if place.parts and (path.is_symlink() or not path.is_dir()):
        path.unlink(missing_ok=True)
        return
    for entry in list(path.iterdir()):
        _remove(folder, place / entry.name, spared)
    if not any(path.iterdir()):
        path.rmdir()


def sync(path: Path) -> None:
    """See that a file and its name are on the disk, before anything relies on them."""
    for each in (path, path.parent):
        descriptor = os.open(each, os.O_RDONLY | os.O_NONBLOCK)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno in records.DISK_FULL + records.TRANSIENT:  # otherwise this file system has no such thing
                raise
        finally:
            os.close(descriptor)
