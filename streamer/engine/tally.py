"""What has happened to records since the last commit."""

from collections import Counter, deque
from dataclasses import dataclass, field

from connectors.records import DeadLetter


@dataclass
class Tally:
    letters: deque[DeadLetter]
    taken: Counter[str] = field(default_factory=Counter)
    """By source: records that at least one model took."""
    rejected: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By source and reason: records that at least one model refused."""
    late: Counter[str] = field(default_factory=Counter)
    """By model."""
    strays: Counter[str] = field(default_factory=Counter)
    """By model: events whose time was a lone jump ahead."""
    duplicates: Counter[str] = field(default_factory=Counter)
    """By model."""
    ids_dropped: Counter[str] = field(default_factory=Counter)
    """By model: event ids that were forgotten before their time."""
    gaps: Counter[str] = field(default_factory=Counter)
    """By model: jumps in time that emptied the window."""
