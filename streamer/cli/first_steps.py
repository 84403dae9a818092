"""Commands that make a configuration, and try it."""

import asyncio
import json
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from streamer.cli.arguments import ConfigPath, Files, configured

app = typer.Typer()

_Field = Annotated[str | None, Option(metavar="FIELD", help="In place of the guess.")]


@app.command()
def init(
    sample: Annotated[str, Argument(metavar="SAMPLE", help="A file, or with --kafka a topic.")],
    conversions: Annotated[
        str | None, Option(metavar="SAMPLE", help="The conversions of the first sample's clicks.")
    ] = None,
    kafka: Annotated[str | None, Option(metavar="HOST:PORT", help="Samples are topics.")] = None,
    schema_registry: Annotated[
        str | None, Option(metavar="URL", help="For Avro or Protobuf.")
    ] = None,
    time: _Field = None,
    key: _Field = None,
    type: _Field = None,
    encoding: Annotated[str | None, Option(help="Of a file, such as cp1251.")] = None,
    out: Annotated[Path, Option(help="Where to write it.")] = Path("streamer.toml"),
    force: Annotated[bool, Option("--force", help="Replace a file that is there.")] = False,
) -> None:
    """Write a configuration that fits sample records."""
    from streamer.commands.init import Hints, init

    hints = Hints(time, key, type, encoding, kafka, schema_registry)
    init(sample, conversions, hints, out, force)


@app.command()
def check(config: ConfigPath, file: Files = None) -> None:
    """Validate a configuration, try its servers, and show how records are read."""
    from streamer.commands.check import Checker
    from streamer.services.files import with_files

    with configured(config) as loaded:
        asyncio.run(Checker(with_files(loaded, file or ())).run())


@app.command()
def schema(of: Literal["config", "prediction"]) -> None:
    """Print the JSON Schema of the configuration, or of a prediction."""
    from streamer.config.schemas import config_schema, prediction_schema

    print(json.dumps(config_schema() if of == "config" else prediction_schema(), indent=1))
