"""Arguments that several commands take."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import MappingError
from streamer.errors import UsageError
from streamer.monitoring.logs import configure_logging

if TYPE_CHECKING:
    from streamer.config.pipeline import Config

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML configuration.")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model of the configuration.")]
AnyModel = Annotated[str | None, typer.Argument(metavar="[MODEL]", help="All models if omitted.")]
OnlyModel = Annotated[str | None, typer.Option("--model", help="This model alone.")]
Files = Annotated[
    list[str] | None,
    typer.Option("--file", metavar="SOURCE=FILE", help="Read a source from this file."),
]


@contextmanager
def configured(path: Path) -> Iterator["Config"]:
    """Load a configuration, set up logging, and name the file in any mapping error."""
    from streamer.config.file import load_config

    config = load_config(path)
    configure_logging(config.name, config.log.level, as_json=config.log.format == "json")
    try:
        yield config
    except MappingError as error:
        raise UsageError(f"{path}: {error}") from error


def seconds(option: str, text: str) -> float:
    from models.durations import parse_duration, positive

    try:
        return positive(parse_duration(text))
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from error


def moment(option: str, text: str, config: "Config") -> float:
    """Parse an epoch number, or ISO 8601 in the configured zone unless it has its own."""
    time_field = replace(config.time_field(next(iter(config.sources))), path=option, pattern=None)
    for unit in "auto", "s":
        column = replace(time_field, unit=unit).read([text], math.inf)
        if not column.problems:
            return float(column.values[0])
    raise UsageError(f"{column.problems[0].detail}.")


def past_moment(option: str, text: str, config: "Config") -> float:
    from connectors.times import MAX_AHEAD_S

    start = moment(option, text, config)
    if start > time.time() + MAX_AHEAD_S:
        raise UsageError(f"{option} is in the future, so every event until then would be skipped.")
    return start


def key_text(key: str | None) -> str | None:
    if key is not None and (not key or key != key.encode(errors="replace").decode()):
        raise UsageError("A key must be UTF-8 text, and not empty.")
    return key
