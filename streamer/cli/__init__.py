"""The command line. Commands import what they need themselves, so that `--help` is quick."""

import io
import logging
import os
import sys

import typer

from connectors.errors import MappingError, SourceError
from state.errors import RefusedError, StateError
from streamer.cli import everyday, maintenance
from streamer.errors import RunError, UsageError
from streamer.monitoring.logs import logs_json, start_logging
from streamer.tuning import collect_garbage_rarely

app = typer.Typer(
    help="Online Hawkes and click-to-conversion forecasts, from Kafka to Redis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(everyday.app)
app.add_typer(maintenance.app)


def main() -> None:
    # The matrices here are small, and BLAS's idle threads would spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_garbage_rarely()
    start_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack the letters of a key.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except (UsageError, RunError, SourceError, StateError, RefusedError) as error:
        if logs_json():
            logging.getLogger(__name__).error("%s", error)
        else:
            print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError | MappingError) else 1)
