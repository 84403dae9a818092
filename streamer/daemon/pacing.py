"""When to stop reading in order to commit and publish."""

import time

_POLL_S = 0.1
_BACKLOG_RECORDS = 20_000
_BACKLOG_PATIENCE = 8
"""With a backlog, read for this many times as long as committing and publishing took."""
_LONG_ROUND_S = 10.0
"""Beyond this, for half as many times."""


class CommitPolicy:
    """Commits every `commit_every`, unless that would leave reading less than half of the time."""

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self.started_at = self.took_s = 0.0
        """When the last round of committing and publishing started, and how long it took."""

    def is_due(self, behind: int) -> bool:
        """`behind` is the number of unread records."""
        patient_s = _BACKLOG_PATIENCE * self.took_s
        patient_s = min(patient_s, max(_LONG_ROUND_S, patient_s / 2))
        reading_s = patient_s if behind > _BACKLOG_RECORDS else self.took_s
        return time.monotonic() - self.started_at >= max(self._every_s, self.took_s + reading_s)

    def poll_s(self) -> float:
        """How long to wait for records without passing the next commit."""
        left_s = self.started_at + self._every_s - time.monotonic()
        return min(_POLL_S, left_s if left_s > 0 else self._every_s)
