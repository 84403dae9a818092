class StateError(Exception):
    """Stored state cannot be used. The message names the cause and the way out."""


class RefusedError(Exception):
    """Redis no longer holds what a writer last saw, so its write was not made."""

    def __init__(self, message: str, *, by_worker: bool = False) -> None:
        super().__init__(message)
        self.by_worker = by_worker
