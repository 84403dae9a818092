"""Commands that run the daemon, feed it, and look at what it has learned."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.arguments import AnyModel, ConfigPath, ModelName, configured, key_text, seconds

app = typer.Typer()


@app.command()
def demo(
    duration: Annotated[str | None, typer.Option(help="Stop after this long, such as 40s.")] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve HTTP.")
    ] = None,
) -> None:
    """Run the daemon on simulated traffic, with an embedded broker and store."""
    from streamer.demo.show import run_demo

    asyncio.run(run_demo(seconds("--duration", duration) if duration else None, listen))


@app.command()
def run(
    config: ConfigPath,
    until_idle: Annotated[
        bool, typer.Option("--until-idle", help="Exit once every source is caught up.")
    ] = False,
    skip_lost: Annotated[
        bool, typer.Option("--skip-lost", help="Go on if unread records have been deleted.")
    ] = False,
) -> None:
    """Run the daemon."""
    from streamer.daemon.run import run_daemon

    with configured(config) as loaded:
        asyncio.run(run_daemon(loaded, until_idle=until_idle, skip_lost=skip_lost))


@app.command()
def produce(
    config: ConfigPath,
    source: Annotated[str, typer.Argument(help="A source that has a topic.")],
    file: Annotated[Path, typer.Argument(help="CSV, JSON Lines or Parquet.")],
    speed: Annotated[
        float | None, typer.Option(help="Pace the rows at this many times real time.")
    ] = None,
) -> None:
    """Send a file's rows to a source's topic, in time order."""
    from streamer.commands.produce import produce_file

    with configured(config) as loaded:
        asyncio.run(produce_file(loaded, source, file, speed))


@app.command()
def get(
    config: ConfigPath,
    model: ModelName,
    key: Annotated[
        str | None, typer.Argument(help="The whole feed if omitted.", callback=key_text)
    ] = None,
    member: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Print this member's groups instead.", callback=key_text),
    ] = None,
) -> None:
    """Print one prediction, evaluated now."""
    from streamer.commands.get import print_member, print_prediction

    if key is not None and member is not None:
        raise typer.BadParameter("Give a key or --member, not both.")
    with configured(config) as loaded:
        if member is None:
            asyncio.run(print_prediction(loaded, model, key))
        else:
            asyncio.run(print_member(loaded, model, member))


@app.command()
def inspect(
    config: ConfigPath,
    model: ModelName,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it, as JSON.")] = False,
) -> None:
    """Show the parameters in use."""
    from streamer.commands.inspect import print_parameters

    with configured(config) as loaded:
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

    with configured(config) as loaded:
        span_s = seconds("--duration", duration)
        job = write_simulation(loaded, model, out, span_s, keys=keys, seed=seed, example=example)
        asyncio.run(job)


@app.command()
def refit(config: ConfigPath, model: AnyModel = None) -> None:
    """Refit now, from what is committed. A running daemon adopts the result."""
    from streamer.commands.refit import refit_now

    with configured(config) as loaded:
        asyncio.run(refit_now(loaded, model))


@app.command()
def learn(config: ConfigPath) -> None:
    """Run refits as a service, for workers that have refits.service set."""
    from streamer.commands.learn import run_service

    with configured(config) as loaded:
        asyncio.run(run_service(loaded))


@app.command()
def dead_letters(config: ConfigPath) -> None:
    """Print the newest refused records with their reasons, as JSON Lines."""
    from streamer.commands.dead_letters import print_dead_letters

    with configured(config) as loaded:
        asyncio.run(print_dead_letters(loaded))
