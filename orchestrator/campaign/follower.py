"""Follows the results that a running simulation appends to its folder."""

import time
from dataclasses import dataclass
from pathlib import Path

from simkernels import records

UNTHROTTLED, INTERVAL = 100, 60.0  # after this many analyses, the journal gets one in this many seconds
LINGER = 30.0  # seconds that a launch may take to exit after its final result


@dataclass
class Follower:
    folder: Path
    _size: int = 0
    _seen: int = 0
    _last: float = 0.0
    _answered: float | None = None

    def news(self) -> list[records.Result]:
        """The analyses on the way that have appeared since the last call."""
        path, now = self.folder / records.RESULTS, time.monotonic()
        size = path.stat().st_size if path.exists() else 0
        if size == self._size or (self._seen >= UNTHROTTLED and now < self._last + INTERVAL):
            return []
        results = [record for record in records.read(self.folder) if isinstance(record, records.Result)]
        if any(result.final for result in results):
            self._answered = now
        fresh = [result for result in results[self._seen :] if not result.final]
        allowed = max(UNTHROTTLED - self._seen, 1)
        self._size, self._seen, self._last = size, len(results), now
        return fresh[-allowed:]

    @property
    def lingering(self) -> bool:
        """It has given its answer and still holds its slot."""
        return self._answered is not None and time.monotonic() > self._answered + LINGER
