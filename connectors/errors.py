class SourceError(Exception):
    """A topic or file cannot be read. The message names the cause and the way out."""


class UnavailableError(SourceError):
    """The broker is not answering, and may do so again."""


class MappingError(SourceError):
    """The configured fields do not fit the data."""


class BadValueError(ValueError):
    """One value cannot be read, which costs only its record."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail
