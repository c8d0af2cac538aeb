"""Notes and warnings about how files were read."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Account:
    notes: list[str] = field(default_factory=list)  # shown by `fewsim check`
    doubts: list[str] = field(default_factory=list)  # shown there too, and among a run's warnings
    unused: list[str] = field(default_factory=list)  # those of the notes that name columns which may matter
