class UsageError(Exception):
    """The command or its configuration is wrong. Exit code 2."""


class RunError(Exception):
    """The work could not be done. Exit code 1."""
