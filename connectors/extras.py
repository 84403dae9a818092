"""Turns the failed import of an optional dependency into advice on how to install it."""

from collections.abc import Iterator
from contextlib import contextmanager

from connectors.errors import SourceError


@contextmanager
def requires_extra(extra: str, what: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise SourceError(
            f'{what} needs the {extra} extra. In the project\'s folder: pip install ".[{extra}]"'
        ) from error
