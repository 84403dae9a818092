"""Commands that change what is stored. All but `reshard` work while the daemon runs."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from streamer.cli import arguments
from streamer.cli.arguments import AnyModel, ConfigPath, ModelName, OnlyModel, configured, run_job

app = Typer()
command = partial(app.command, rich_help_panel="Maintenance")

_TIME = "ISO 8601 or epoch seconds."
_Since = Annotated[
    str | None, Option("--from", metavar="TIME", help=f"Skip earlier events. {_TIME}")
]


@command()
def reshard(config: ConfigPath) -> None:
    """Move stored state to the partitioning and the partition counts that there are now."""
    from streamer.commands.reshard import reshard

    run_job(config, reshard)


@command()
def warm(
    config: ConfigPath,
    model: ModelName,
    file: list[str] | None = Option(
        None, metavar="SOURCE=FILE", help="Read this file before the source's topic."
    ),
    since: _Since = None,
    offset: list[str] | None = Option(
        None, metavar="SOURCE[/PARTITION]=N", help="Start at this offset."
    ),
) -> None:
    """Bring a new model up to date before the daemon runs it, from history files or its topics."""
    from streamer.commands.warm import warm

    with configured(config) as loaded:
        start = arguments.past_moment(since, loaded)
        asyncio.run(warm(loaded, model, file or (), start, offset or ()))


@command()
def export(
    config: ConfigPath,
    model: ModelName,
    file: Path | None = Argument(None, help="Standard output if omitted."),
) -> None:
    """Write the parameters in use as JSON."""
    from streamer.commands.parameters import export_parameters

    run_job(config, export_parameters, model, file)


@command("import")
def import_(
    config: ConfigPath,
    model: ModelName,
    file: Path = Argument(help="From `streamer export`."),
    pin: bool = Option(False, "--pin", help="Also stop learning."),
) -> None:
    """Use exported parameters."""
    from streamer.commands.parameters import import_parameters

    run_job(config, import_parameters, model, file, pin=pin)


@command()
def pin(config: ConfigPath, model: ModelName) -> None:
    """Keep the parameters in use. Events are still counted and predicted from."""
    from streamer.commands.parameters import set_pinned

    run_job(config, set_pinned, model, pinned=True)


@command()
def unpin(config: ConfigPath, model: ModelName) -> None:
    """Learn again."""
    from streamer.commands.parameters import set_pinned

    run_job(config, set_pinned, model, pinned=False)


@command()
def rollback(
    config: ConfigPath,
    model: ModelName,
    version: int | None = Argument(None, help="The refit before the last if omitted."),
) -> None:
    """Go back to the parameters of an earlier refit, and pin them."""
    from streamer.commands.parameters import roll_back

    run_job(config, roll_back, model, version)


@command()
def ignore(
    config: ConfigPath,
    start: str = Argument(help=_TIME),
    end: str = Argument(help=_TIME),
    model: OnlyModel = None,
    undo: bool = Option(False, "--undo", help="Learn from it again."),
) -> None:
    """Do not learn from a period, such as an outage or a bot flood."""
    from streamer.commands.parameters import ignore_period

    with configured(config) as loaded:
        period = arguments.moment("START", start, loaded), arguments.moment("END", end, loaded)
        asyncio.run(ignore_period(loaded, model, period, undo=undo))


@command()
def replay(
    config: ConfigPath, file: Path | None = Argument(None, help="Mended output of `dead-letters`.")
) -> None:
    """Count dead letters after all: those of a file, or the stored ones as they are."""
    from streamer.commands import dead_letters

    run_job(config, dead_letters.replay, file)


@command()
def erase(
    config: ConfigPath, key: str = Argument(callback=arguments.key_text), model: OnlyModel = None
) -> None:
    """Remove one key's state, events, predictions and dead letters."""
    from streamer.commands import forget

    run_job(config, forget.erase, model, key)


@command()
def reset(config: ConfigPath, model: AnyModel = None, since: _Since = None) -> None:
    """Forget state, parameters and predictions. The sources are then read again."""
    from streamer.commands import forget

    with configured(config) as loaded:
        asyncio.run(forget.reset(loaded, model, arguments.past_moment(since, loaded)))
