"""Follows the results that a running simulation appends to its folder."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from orchestrator.dispatch.guard.lease import backing_off, rationed
from simkernels import records

UNTHROTTLED, INTERVAL = 100, 60.0  # after this many analyses, the journal gets one in this many seconds
LINGER = 30.0  # seconds that a launch may take to exit after its final result
LOOKS = 3.0  # in a second, for all simulations together, once they have run for a while
_PART = b'"partial": true'  # in the line of a partial result


@dataclass
class Follower:
    folder: Path
    _size: int = 0  # of the file, when it was last looked at
    _parsed: int = 0  # and when it was last read whole
    _seen: int = 0
    _analyses: int = 0
    _last: float = 0.0
    _answered: float | None = None
    _began: float = field(default_factory=time.monotonic)
    _next_look: float = 0.0

    def news(self, among: int, last: bool) -> list[records.Result]:
        """The results on the way that have appeared since the last look. It is one `among` so many that are followed.

        Looks are rationed, but for the `last`. What cannot be read now is left for a later one. Analyses that only
        show progress are thinned out, and partial results never.
        """
        now = time.monotonic()
        if now < self._next_look and not last:
            return []
        self._next_look = now + backing_off(self._began, rationed(among, among / LOOKS), among / LOOKS)
        resting = self._analyses >= UNTHROTTLED and now < self._last + INTERVAL
        try:
            size = (self.folder / records.RESULTS).stat().st_size
            if size == self._parsed or (resting and not self._has_new_part(size)):
                return []
            results = [record for record in records.read(self.folder) if isinstance(record, records.Result)]
        except OSError:
            return []
        if any(result.final and not result.partial for result in results):
            self._answered = now
        fresh = results[self._seen :]
        analyses = [i for i, result in enumerate(fresh) if not result.final and not result.partial]
        kept = [] if resting else analyses[-max(UNTHROTTLED - self._analyses, 1) :]
        self._size, self._parsed, self._seen = size, size, len(results)
        self._analyses, self._last = self._analyses + len(analyses), self._last if resting else now
        return [result for i, result in enumerate(fresh) if result.partial or i in kept]

    def _has_new_part(self, size: int) -> bool:
        if size == self._size:
            return False
        with (self.folder / records.RESULTS).open("rb") as file:
            file.seek(max(self._size - len(_PART) - 2, 0))
            found = _PART in file.read()
        self._size = self._size if found else size
        return found

    @property
    def lingering(self) -> bool:
        """It has given its answer and still holds its slot."""
        return self._answered is not None and time.monotonic() > self._answered + LINGER
