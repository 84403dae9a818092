"""Commands that change what is stored. All but `reshard` work while the daemon runs."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.arguments import (
    AnyModel,
    ConfigPath,
    ModelName,
    OnlyModel,
    configured,
    key_text,
    moment,
    past_moment,
)

app = typer.Typer()
command = partial(app.command, rich_help_panel="Maintenance")

_TIME = "ISO 8601 or epoch seconds."
_Since = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help=f"Skip earlier events. {_TIME}")
]


@command()
def reshard(config: ConfigPath) -> None:
    """Move stored state to the partitioning and the partition counts that there are now."""
    from streamer.commands.reshard import reshard

    with configured(config) as loaded:
        asyncio.run(reshard(loaded))


@command()
def warm(
    config: ConfigPath,
    model: ModelName,
    file: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE=FILE", help="Read this file before the source's topic."),
    ] = None,
    since: _Since = None,
    offset: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE[/PARTITION]=N", help="Start at this offset."),
    ] = None,
) -> None:
    """Bring a new model up to date before the daemon runs it, from history files or its topics."""
    from streamer.commands.warm import warm

    with configured(config) as loaded:
        start = None if since is None else past_moment("--from", since, loaded)
        asyncio.run(warm(loaded, model, file or (), start, offset or ()))


@command()
def export(
    config: ConfigPath,
    model: ModelName,
    file: Annotated[Path | None, typer.Argument(help="Standard output if omitted.")] = None,
) -> None:
    """Write the parameters in use as JSON."""
    from streamer.commands.parameters import export_parameters

    with configured(config) as loaded:
        asyncio.run(export_parameters(loaded, model, file))


@command("import")
def import_(
    config: ConfigPath,
    model: ModelName,
    file: Annotated[Path, typer.Argument(help="From `streamer export`.")],
    pin: Annotated[bool, typer.Option("--pin", help="Also stop learning.")] = False,
) -> None:
    """Use exported parameters."""
    from streamer.commands.parameters import import_parameters

    with configured(config) as loaded:
        asyncio.run(import_parameters(loaded, model, file, pin=pin))


@command()
def pin(config: ConfigPath, model: ModelName) -> None:
    """Keep the parameters in use. Events are still counted and predicted from."""
    from streamer.commands.parameters import set_pinned

    with configured(config) as loaded:
        asyncio.run(set_pinned(loaded, model, pinned=True))


@command()
def unpin(config: ConfigPath, model: ModelName) -> None:
    """Learn again."""
    from streamer.commands.parameters import set_pinned

    with configured(config) as loaded:
        asyncio.run(set_pinned(loaded, model, pinned=False))


@command()
def rollback(
    config: ConfigPath,
    model: ModelName,
    version: Annotated[
        int | None, typer.Argument(help="The refit before the last if omitted.")
    ] = None,
) -> None:
    """Go back to the parameters of an earlier refit, and pin them."""
    from streamer.commands.parameters import roll_back

    with configured(config) as loaded:
        asyncio.run(roll_back(loaded, model, version))


@command()
def ignore(
    config: ConfigPath,
    start: Annotated[str, typer.Argument(help=_TIME)],
    end: Annotated[str, typer.Argument(help=_TIME)],
    model: OnlyModel = None,
    undo: Annotated[bool, typer.Option("--undo", help="Learn from it again.")] = False,
) -> None:
    """Do not learn from a period, such as an outage or a bot flood."""
    from streamer.commands.parameters import ignore_period

    with configured(config) as loaded:
        period = moment("START", start, loaded), moment("END", end, loaded)
        asyncio.run(ignore_period(loaded, model, period, undo=undo))


@command()
def replay(
    config: ConfigPath,
    file: Annotated[Path | None, typer.Argument(help="Mended output of `dead-letters`.")] = None,
) -> None:
    """Count dead letters after all: those of a file, or the stored ones as they are."""
    from streamer.commands import dead_letters

    with configured(config) as loaded:
        asyncio.run(dead_letters.replay(loaded, file))


@command()
def erase(
    config: ConfigPath,
    key: Annotated[str, typer.Argument(callback=key_text)],
    model: OnlyModel = None,
) -> None:
    """Remove one key's state, events, predictions and dead letters."""
    from streamer.commands import forget

    with configured(config) as loaded:
        asyncio.run(forget.erase(loaded, model, key))


@command()
def reset(config: ConfigPath, model: AnyModel = None, since: _Since = None) -> None:
    """Forget state, parameters and predictions. The sources are then read again."""
    from streamer.commands import forget

    with configured(config) as loaded:
        start = None if since is None else past_moment("--from", since, loaded)
        asyncio.run(forget.reset(loaded, model, start))
