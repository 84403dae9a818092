"""`inspect`: a model's parameters, as tables or as JSON."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from models.core.describing import Rows
from models.durations import format_duration
from streamer.config.pipeline import Config
from streamer.output.descriptions import describe_model
from streamer.services.servers import connected, model_store

_ROWS = 15


async def print_parameters(config: Config, model: str, *, as_json: bool) -> None:
    async with connected(config) as redis:
        store = model_store(redis, config, model)
        description = describe_model(model, store.settings, *await store.parameters.current())
    if as_json:
        print(json.dumps(description, indent=2))
        return
    console, values = Console(), Table(box=None, show_header=False, pad_edge=False)
    shown = store.settings.presentation
    apart = {"calendar", "diagnostics", *shown.json_only, *(each.field for each in shown.listings)}
    for label, value in _single_values(description, apart):
        values.add_row(label, Text(value))
    console.print(values)
    for field, headings, rows_of in shown.listings:
        if rows := field in description and rows_of(description[field], description):
            console.print(_listing(headings, rows))


def _single_values(
    data: dict[str, Any], apart: set[str], prefix: str = ""
) -> Iterator[tuple[str, str]]:
    for name, value in data.items():
        label = f"{prefix}{name}"
        if name in apart:
            continue
        if isinstance(value, list):
            entries = (entry if isinstance(entry, dict) else {"": entry} for entry in value)
            parts = (" ".join(_shown(*field) for field in entry.items()) for entry in entries)
            yield label, ", ".join(parts) or "none"
        elif not isinstance(value, dict):
            yield label, _shown(label, value)
        else:
            yield from _single_values(value, apart, f"{label}.")


def _listing(headings: tuple[str, ...], rows: Rows) -> Table:
    caption = f"the top {_ROWS} of {len(rows):,}" if len(rows) > _ROWS else None
    table = Table(*headings, caption=caption, caption_justify="left", box=box.SIMPLE_HEAD)
    for row in sorted(rows, key=lambda row: -row[-1])[:_ROWS]:
        table.add_row(*(Text(_shown("", cell)) for cell in row))
    return table


def _shown(label: str, value: Any) -> str:
    if not isinstance(value, float):
        text = "-" if value is None else str(value)
        return text if text.isprintable() else repr(text)
    if label in ("as_of", "start", "end"):
        return datetime.fromtimestamp(value, UTC).isoformat(timespec="seconds")
    if "seconds" in label:
        return format_duration(value)
    return f"{value:.0%}" if label == "share" else f"{value:.4g}"
