"""The command line. Commands import what they need themselves, so that `--help` is quick."""

import asyncio
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import MappingError, SourceError
from state.errors import RefusedError, StateError
from streamer.errors import RunError, UsageError

if TYPE_CHECKING:
    from streamer.config import Config

app = typer.Typer(
    help="Online Hawkes and click-to-conversion forecasts, from Kafka to Redis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML configuration.")]
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model of the configuration.")]
AnyModel = Annotated[str | None, typer.Argument(metavar="[MODEL]", help="All models if omitted.")]


@app.command()
def demo(
    duration: Annotated[str | None, typer.Option(help="Stop after this long, such as 40s.")] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve HTTP.")
    ] = None,
) -> None:
    """Run the daemon on simulated traffic, with an embedded broker and store."""
    from streamer.demo.show import run_demo

    asyncio.run(run_demo(_seconds("--duration", duration) if duration else None, listen))


@app.command()
def run(
    config: ConfigPath,
    until_idle: Annotated[
        bool, typer.Option("--until-idle", help="Exit once every source is caught up.")
    ] = False,
) -> None:
    """Run the daemon."""
    from streamer.daemon import run_daemon

    with _configured(config) as loaded:
        asyncio.run(run_daemon(loaded, until_idle=until_idle))


@app.command()
def produce(
    config: ConfigPath,
    source: Annotated[str, typer.Argument(help="A source that has a topic.")],
    file: Annotated[Path, typer.Argument(help="CSV or JSON Lines, plain or gzip.")],
    speed: Annotated[
        float | None, typer.Option(help="Pace the rows at this many times real time.")
    ] = None,
) -> None:
    """Send a file's rows to a source's topic, in time order."""
    from streamer.commands.produce import produce_file

    with _configured(config) as loaded:
        asyncio.run(produce_file(loaded, source, file, speed))


@app.command()
def get(
    config: ConfigPath,
    model: ModelName,
    key: Annotated[str | None, typer.Argument(help="The whole feed if omitted.")] = None,
) -> None:
    """Print one prediction, evaluated now."""
    from streamer.commands.get import print_prediction

    with _configured(config) as loaded:
        asyncio.run(print_prediction(loaded, model, key))


@app.command()
def inspect(
    config: ConfigPath,
    model: ModelName,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it, as JSON.")] = False,
) -> None:
    """Show the parameters in use."""
    from streamer.commands.inspect import print_parameters

    with _configured(config) as loaded:
        asyncio.run(print_parameters(loaded, model, as_json=as_json))


@app.command()
def simulate(
    config: ConfigPath,
    model: ModelName,
    out: Annotated[
        Path, typer.Option(help="The folder for the files, one for each source.")
    ] = Path("simulated"),
    duration: Annotated[str, typer.Option(help="How much time to simulate. It ends now.")] = "1h",
    keys: Annotated[int, typer.Option(min=1, help="How many keys, if the model has keys.")] = 100,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    example: Annotated[
        bool, typer.Option("--example", help="Use built-in parameters, and no Redis.")
    ] = False,
) -> None:
    """Generate events from the parameters in use, as JSON Lines."""
    from streamer.commands.simulate import write_simulation

    with _configured(config) as loaded:
        seconds = _seconds("--duration", duration)
        asyncio.run(
            write_simulation(loaded, model, out, seconds, keys=keys, seed=seed, example=example)
        )


@app.command()
def refit(config: ConfigPath, model: AnyModel = None) -> None:
    """Refit now, from what is committed. A running daemon adopts the result."""
    from streamer.commands.refit import refit_now

    with _configured(config) as loaded:
        asyncio.run(refit_now(loaded, model))


@app.command()
def dead_letters(config: ConfigPath) -> None:
    """Print the newest refused records with their reasons, as JSON Lines."""
    from streamer.commands.dead_letters import print_dead_letters

    with _configured(config) as loaded:
        asyncio.run(print_dead_letters(loaded))


def main() -> None:
    # The matrices here are small, and BLAS's idle threads would spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    # aiokafka logs each retry. What matters of that reaches the user through our own messages.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        app()
    except (UsageError, RunError, SourceError, StateError, RefusedError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)


@contextmanager
def _configured(path: Path) -> Iterator["Config"]:
    from streamer.config_file import load_config

    try:
        yield load_config(path)
    except MappingError as error:
        raise UsageError(f"{path}: {error}") from error


def _seconds(option: str, text: str) -> float:
    from models.durations import parse_duration, positive

    try:
        return positive(parse_duration(text))
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from error
